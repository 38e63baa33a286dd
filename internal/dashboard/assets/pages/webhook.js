import * as api from '../api.js';
import {h, icon, path, search} from '../dom.js';
import * as format from '../format.js';
import {card, empty, facts, header, linkButton, notice, tag, tiles} from '../ui.js';
import {deliveryTable} from './deliveries.js';
import * as actions from './webhook-actions.js';
import {stateBadge, webhookName} from './webhooks.js';

export function webhookPage(view, id) {
  const load = () => Promise.all([api.get(path`/webhooks/${id}`), api.page(path`/webhooks/${id}/deliveries`, {}, 15)]);
  return view.live(load, ([w, history]) => [
    header({
      title: webhookName(w), beside: stateBadge(w), about: w.description || w.url, back: {href: '#/webhooks', label: 'Webhooks'},
      actions: [
        actions.testButton(w),
        !w.paused && actions.pauseButton(view, w),
        w.source === 'api' && linkButton('Edit', path`#/webhooks/${w.id}/edit`, {symbol: 'edit'}),
      ],
    }),
    w.paused && actions.pauseNotice(view, w),
    w.secret_unseen && notice('info', 'A secret was generated for this webhook', 'Its receiver needs it to verify requests. It can be shown once.', actions.revealButton(view, w)),
    (w.warnings ?? []).map(text => notice('warn', 'Check this webhook', format.prose(text))),
    figures(w),
    h('.split', historyCard(view, w, history.items), h('.stack', settingsCard(w), manageCard(view, w))),
  ]);
}

const deliveriesOf = (w, status) => `#/deliveries${search({webhook: w.id, status})}`;

function figures(w) {
  const s = w.stats;
  return tiles([
    {label: 'Success rate', value: format.percent(s.success_rate), note: s.attempts ? `of ${format.count(s.attempts, 'attempt')}` : 'no attempts yet'},
    {label: 'Delivered', value: format.compact(s.success), note: s.last_success ? ['last ', format.ago(s.last_success), ` · ${format.duration(s.latency_ns)} mean`] : 'none yet', href: deliveriesOf(w, 'success')},
    {label: 'Backlog', value: format.compact(s.backlog), note: s.oldest ? ['oldest from ', format.ago(s.oldest)] : 'nothing is waiting'},
    {label: 'Failed deliveries', value: format.compact(s.failed), note: s.last_failure ? ['last failure ', format.ago(s.last_failure)] : 'no failures', tone: s.failed ? 'bad' : 'quiet', href: deliveriesOf(w, 'failed')},
  ]);
}

function historyCard(view, w, deliveries) {
  return card({title: 'History', actions: deliveries.length > 0 && h('a.more', {href: deliveriesOf(w)}, 'All deliveries', icon('right'))},
    deliveries.length > 0 ? deliveryTable(view, deliveries)
      : empty('send', 'Nothing has been sent yet', 'Send a test to check the receiver, or replay the events from before this webhook existed.'));
}

function settingsCard(w) {
  const tags = list => list?.length > 0 && h('.tags', list.map(tag));
  const pairs = (object, between) => Object.entries(object ?? {}).map(pair => pair.join(between));
  const mono = text => text && h('code', text);
  return card({title: 'Settings', about: w.source === 'file' && 'From the config file, and edited only there.'}, facts([
    ['URL', w.url],
    ['Events', tags(w.events) || 'All'],
    ['Sites', tags(w.sites)],
    ['Filter', mono(w.filter)],
    ['Format', [w.format ?? 'standard', (w.body || w.data) && ', reshaped']],
    ['Renames', tags(pairs(w.rename, ' → '))],
    ['Headers', tags(Object.keys(w.headers ?? {}))],
    ['Retries', w.retry && (w.retry.join(', ') || 'None')],
    ['Attempts', w.attempts],
    ['Timeout', w.timeout],
    ['Rate limit', w.rate_limit],
    ['At once', w.concurrency],
    ['Order', w.ordered && 'Kept for each key'],
    ['Debounce', tags(pairs(w.debounce, ': '))],
    ['Batch', tags(pairs(w.batch, ': '))],
    ['Breaker', tags(pairs(w.breaker, ': '))],
    ['TLS', tags(Object.keys(w.tls ?? {}))],
    ['Proxy', mono(w.proxy)],
    ['Public key', mono(w.public_key)],
    ['Old secret', w.rotating_until && ['Stops signing ', format.ago(w.rotating_until)]],
    ['ID', mono(w.id)],
  ]));
}

function manageCard(view, w) {
  const row = (title, text, action) => h('li', h('div', h('h3', title), h('p', text)), action);
  return card({title: 'Manage'}, h('ul.manage',
    row('Past events', 'Send a period again.', actions.replayButton(view, w)),
    row('Signing secret', 'Replace it with a new one.', actions.rotateButton(view, w)),
    w.stats.backlog > 0 && row('Backlog', 'Give up on what is waiting.', actions.skipButton(view, w.id, w.stats.backlog)),
    w.source === 'api' && row('This webhook', 'Its history stays.', actions.deleteButton(view, w))));
}
