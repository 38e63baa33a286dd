import * as api from '../api.js';
import {code, labelledCode} from '../code.js';
import {h, icon} from '../dom.js';
import * as format from '../format.js';
import {badge, button, card, empty, facts, header, table, tag, twoLines} from '../ui.js';

const shownMisses = 6;

export function rulesPage(view) {
  const load = () => Promise.all([api.items('/rules'), api.items('/missed-writes'), Boolean(view.query.all)]);
  return view.live(load, ([rules, misses, all]) => {
    const cards = [missesCard(view, misses, all), rulesCard(rules)];
    return [
      header({title: 'Rules', about: 'What turned into events on this node since it started, and what did not.'}),
      misses.length > 0 ? cards : cards.reverse(),
    ];
  });
}

function missesCard(view, misses, all) {
  const shown = all ? misses : misses.slice(0, shownMisses);
  return card({title: 'Writes that gave no event', about: 'Only the names of fields are kept, never their values.'},
    shown.map(miss),
    shown.length < misses.length && h('footer.pager', button(`Show all ${misses.length}`, () => view.filter({all: 'yes'}), {kind: 'small'})),
    misses.length === 0 && empty('check', 'None so far', 'When the CMS is asked to change something and no rule fires, it shows up here with the reason and a rule to start from.'));
}

function rulesCard(rules) {
  if (rules.length > 0) return card({title: format.count(rules.length, 'rule'), about: 'Those with errors first, then the busiest.'}, ruleTable(rules));
  return card({}, empty('rule', 'No rules yet',
    'For WordPress, MediaWiki or DokuWiki, one line in the config is enough. For another CMS, click through it and sidehook writes the rules.',
    code('presets: [wordpress]', 'the setting'), code('sidehook learn --upstream http://127.0.0.1:8081', 'the command')));
}

function ruleTable(rules) {
  const figure = (n, tone) => (n === 0 ? h('span.muted', '0') : tone ? badge(format.compact(n), tone) : format.compact(n));
  return table([
    {label: 'Rule', kind: 'main', cell: r => [
      twoLines([h('span.strong', {title: `${r.file}:${r.line}`}, r.name), r.poll && tag('poll'), h('span.muted.wide', r.description)],
        h('span.mono', {title: r.route}, r.route)),
      r.last_error && h('p.error-text', format.ago(r.last_error_at), ': ', format.prose(r.last_error)),
    ]},
    {label: 'Last hit', kind: 'figure muted wide', cell: r => format.ago(r.last_hit)},
    {label: 'Hits', kind: 'figure', cell: r => figure(r.hits)},
    {label: 'Capped', kind: 'figure wide', cell: r => figure(r.capped, 'warn')},
    {label: 'Errors', kind: 'figure', cell: r => figure(r.errors, 'bad')},
  ], rules.toSorted((a, b) => Math.sign(b.errors) - Math.sign(a.errors) || b.hits - a.hits));
}

function miss(m) {
  const names = list => list.length > 0 && h('.tags', list.map(tag));
  return h('details.section.miss',
    h('summary', {'data-key': JSON.stringify([m.method, m.path, m.rule, m.reason, m.status])},
      h('div', h('h3.mono', h('span.method', m.method), ' ', m.path), h('p', format.prose(m.reason))),
      h('span.muted.when', `${format.compact(m.count)}× · `, format.ago(m.last)), icon('right')),
    h('.fold',
      facts([['Answered', m.status], ['Closest rule', m.rule && h('code', m.rule)], ['Query', names(m.query)], ['Fields', names(m.fields)]]),
      labelledCode('Suggested rule', m.suggestion)));
}
