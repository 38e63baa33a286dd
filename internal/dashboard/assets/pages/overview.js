import * as api from '../api.js';
import {chart} from '../chart.js';
import {h, icon} from '../dom.js';
import * as format from '../format.js';
import {badge, card, empty, header, linkButton, notice, segments, table, tiles, twoLines} from '../ui.js';
import {eventLink, sendEventButton} from './events.js';
import {orphanNotice, pauseNotice} from './webhook-actions.js';
import {newWebhookButton, stateBadge, webhookLink} from './webhooks.js';

const ranges = {
  '1h': {step: '1m', words: 'the last hour'},
  '24h': {step: '30m', words: 'the last 24 hours'},
  '7d': {step: '3h', words: 'the last 7 days'},
  '30d': {step: '12h', words: 'the last 30 days'},
};

const sum = (list, value) => list.reduce((total, item) => total + value(item), 0);

export function overviewPage(view) {
  const load = async () => {
    const range = Object.hasOwn(ranges, view.query.range) ? view.query.range : '24h';
    // The status says what is wrong when the store cannot be read.
    const unlessUnavailable = error => (error.status === 503 ? [] : Promise.reject(error));
    const [status, buckets, events] = await Promise.all([
      api.get('/status'),
      api.items('/activity', {since: range, step: ranges[range].step}).catch(unlessUnavailable),
      api.items('/events', {limit: 5}).catch(unlessUnavailable),
    ]);
    status.storage = storageText(status.storage); // free space changes by the second
    return {status, buckets, events, range};
  };
  return view.live(load, ({status, buckets, events, range}) => [
    header({
      title: 'Overview', beside: health(status),
      about: [status.site && `${status.site} · `, `Version ${status.version} · started `, format.ago(status.started), ` · ${status.storage}`],
      actions: segments('Period', Object.keys(ranges).map(value => ({value, text: value})), range, value => view.filter({range: value})),
    }),
    notices(view, status),
    status.problems.length === 0 && firstSteps(view, status, events),
    figures(status, buckets, ranges[range].words),
    card({title: 'Activity', actions: legend()}, chart(buckets)),
    h('.halves', latestEvents(events), webhookSummary(status.webhooks)),
  ]);
}

function storageText({size, max_size: cap, relaying}) {
  return `${format.bytes(size)}${cap ? ` of ${format.bytes(cap)}` : ''} stored${relaying ? ` · ${format.count(relaying, 'event')} on the way to the cluster` : ''}`;
}

function health(status) {
  if (!status.ready) return badge('Not ready', 'bad');
  const troubled = status.problems.length + status.orphans.length > 0 || status.webhooks.some(w => w.paused || w.failures > 0);
  return troubled ? badge('Needs attention', 'warn') : badge('Healthy', 'good');
}

function notices(view, status) {
  return [
    status.problems.map((text, i) => notice('bad', status.ready || i > 0 ? 'Some figures are missing' : 'Writes cannot be captured', format.prose(text))),
    status.webhooks.filter(w => w.paused).map(w => pauseNotice(view, w)),
    status.orphans.map(orphan => orphanNotice(view, orphan, status.webhooks)),
    status.warnings.map(text => notice('info', 'About the config', format.prose(text))),
  ];
}

function firstSteps(view, status, events) {
  const steps = [
    [status.rules > 0 || events.length > 0, 'Say what counts as an event', 'Name a preset in the config, or write a rule for your CMS.', linkButton('See rules', '#/rules')],
    [status.webhooks.length > 0, 'Add a webhook', 'Give the URL that should hear of changes, and choose its events.', newWebhookButton()],
    [events.length > 0, 'Make a change', 'Save something in the CMS through sidehook, or send an event by hand.', sendEventButton(view)],
  ];
  const done = steps.filter(([finished]) => finished).length;
  return done < steps.length && card({title: 'Get your first webhook', about: `${done} of ${steps.length} steps done`},
    h('ol.steps', steps.map(([finished, title, text, action], i) => h(finished ? 'li.done' : 'li',
      h('span.step-mark', finished ? icon('check') : String(i + 1)), h('h3', title), h('p', text), finished ? badge('Done', 'good') : action))));
}

function figures({webhooks, orphans}, buckets, period) {
  const [events, successes, failures] = ['events', 'successes', 'failures'].map(key => sum(buckets, b => b[key]));
  const backlog = sum(webhooks, w => w.stats.backlog) + sum(orphans, orphan => orphan.backlog);
  const failed = sum(webhooks, w => w.stats.failed);
  const oldest = webhooks.map(w => w.stats.oldest).filter(Boolean).sort((a, b) => new Date(a) - new Date(b))[0];
  const attempts = successes + failures;
  return tiles([
    {label: 'Events', value: format.compact(events), note: `in ${period}`, href: '#/events'},
    {label: 'Success rate', value: format.percent(attempts ? successes / attempts : null), note: attempts ? `of ${format.count(attempts, 'attempt')}` : 'no attempts', href: '#/deliveries'},
    {label: 'Backlog', value: format.compact(backlog), note: oldest ? ['oldest from ', format.ago(oldest)] : backlog ? 'for a removed webhook' : 'nothing is waiting', href: '#/webhooks'},
    {label: 'Failed deliveries', value: format.compact(failed), note: failed ? 'can be retried' : 'none ran out of attempts', tone: failed ? 'bad' : 'quiet', href: '#/deliveries?status=failed'},
  ]);
}

const legend = () => h('.legend', h('span', h('span.swatch.events'), 'Events'), h('span', h('span.swatch.failures'), 'Failed attempts'));

const seeAll = (label, href) => h('a.more', {href, 'data-key': label}, label, icon('right'));

function latestEvents(events) {
  return card({title: 'Latest events', actions: seeAll('All events', '#/events')}, events.length === 0
    ? empty('event', 'No events yet', 'They appear here the moment the CMS accepts a write.')
    : h('.headless', table([
      {label: 'Event', kind: 'main', cell: e => twoLines(eventLink(e), format.summary(e))},
      {label: 'Time', kind: 'figure muted', cell: e => format.ago(e.time)},
    ], events)));
}

function webhookSummary(webhooks) {
  const need = w => (w.paused ? 2 : Math.sign(w.failures));
  return card({title: 'Webhooks', actions: seeAll('All webhooks', '#/webhooks')}, webhooks.length === 0
    ? empty('webhook', 'No webhooks yet', 'Events are kept meanwhile, and can be replayed to a new webhook.')
    : h('.headless', table([
      {label: 'Webhook', kind: 'main', cell: w => twoLines(webhookLink(w), w.url)},
      {label: 'Success', kind: 'figure muted wide', cell: w => format.percent(w.stats.success_rate)},
      {label: 'State', kind: 'figure', cell: stateBadge},
    ], webhooks.toSorted((a, b) => need(b) - need(a)).slice(0, 5))));
}
