import * as api from '../api.js';
import {h, path} from '../dom.js';
import * as format from '../format.js';
import {badge, card, empty, header, linkButton, rowLink, table, tag, twoLines} from '../ui.js';
import {orphanNotice} from './webhook-actions.js';

export const webhookName = webhook => webhook.name || webhook.id;
export const webhookLink = webhook => rowLink(path`#/webhooks/${webhook.id}`, webhookName(webhook));
export const newWebhookButton = () => linkButton('New webhook', '#/new-webhook', {kind: 'primary', symbol: 'plus'});

// A webhook that was removed has only its id left.
export const findWebhook = (webhooks, id) => webhooks.find(w => w.id === id) ?? {id};

export function stateBadge(webhook) {
  if (webhook.paused) return badge('Paused', 'warn');
  return webhook.failures > 0 ? badge('Failing', 'bad') : badge('Active', 'good');
}

function eventTags({events = ['*']}) {
  if (events.includes('*')) return h('span.muted', 'All events');
  return [tag(events[0]), events.length > 1 && h('span.muted', ` +${events.length - 1}`)];
}

function successMeter({stats: {success_rate: share}}) {
  return h('.rate', format.percent(share), h(share == null ? '.meter' : '.meter.used', h('span', {style: {width: `${100 * (share ?? 0)}%`}})));
}

const columns = [
  {label: 'Webhook', kind: 'main', cell: w => twoLines([webhookLink(w), w.source === 'file' && h('span.tag.wide', 'config file')], w.url)},
  {label: 'Events', kind: 'wide clipped', cell: eventTags},
  {label: 'Success', kind: 'figure wide', cell: successMeter},
  {label: 'Backlog', kind: 'figure', cell: w => h(w.stats.backlog ? 'span' : 'span.muted', format.compact(w.stats.backlog))},
  {label: 'State', kind: 'figure', cell: stateBadge},
];

export function webhooksPage(view) {
  const load = async () => {
    const {webhooks, orphans, problems} = await api.get('/status');
    if (webhooks.length === 0 && problems.length > 0) await api.get('/webhooks'); // fails with the cause, if that is why
    return {webhooks, orphans};
  };
  return view.live(load, ({webhooks, orphans}) => [
    header({title: 'Webhooks', about: 'The URLs that hear of your events.', actions: webhooks.length > 0 && newWebhookButton()}),
    orphans.map(orphan => orphanNotice(view, orphan, webhooks)),
    card({}, webhooks.length > 0 ? table(columns, webhooks) : empty('webhook', 'Add your first webhook',
      'Give a URL and choose its events. sidehook signs each request, retries when it fails, and keeps the history.', h('.actions', newWebhookButton()))),
  ]);
}
