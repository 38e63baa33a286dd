import * as api from '../api.js';
import {h, path} from '../dom.js';
import * as format from '../format.js';
import {badge, button, card, empty, header, rowLink, table, toast, twoLines} from '../ui.js';
import {filterSelect, isFiltered, noMatch, pageSize, pager, periodSelect, pick} from './history.js';
import {findWebhook, newWebhookButton, webhookName} from './webhooks.js';

const statuses = {
  pending: ['Pending', 'info'], retrying: ['Retrying', 'warn'], success: ['Success', 'good'],
  failed: ['Failed', 'bad'], merged: ['Merged', 'quiet'], skipped: ['Skipped', 'quiet'],
};

export const statusBadge = delivery => badge(...statuses[delivery.status]);

export const retryButton = (view, delivery) => ['retrying', 'failed', 'skipped'].includes(delivery.status) && button('Retry', async () => {
  await api.post(path`/deliveries/${delivery.id}/retry`);
  toast('Queued for another attempt.');
  await view.refresh();
}, {kind: 'small', symbol: 'retry', key: `retry ${delivery.id}`});

// deliveryTable names each delivery's webhook if it is given the webhooks.
export function deliveryTable(view, deliveries, webhooks) {
  const name = d => webhookName(findWebhook(webhooks, d.webhook));
  const result = d => (d.attempts > 0 ? `${d.last_status ? `HTTP ${d.last_status}` : d.last_error} · ${format.count(d.attempts, 'attempt')}` : 'Not tried');
  return table([
    {label: 'Event', kind: 'main', cell: d => twoLines(rowLink(path`#/events/${d.event_id}?delivery=${d.id}`, d.event_type), [
      webhooks && h('span.slim', `${name(d)} · `), result(d),
    ])},
    webhooks && {label: 'Webhook', kind: 'wide clipped', cell: name},
    {label: 'Status', cell: statusBadge},
    {label: 'Created', kind: 'figure muted', cell: d => format.ago(d.created)},
    deliveries.some(d => retryButton(view, d)) && {label: h('span.unseen', 'Actions'), kind: 'figure wide', cell: d => retryButton(view, d)},
  ].filter(Boolean), deliveries);
}

export async function deliveriesPage(view) {
  const webhooks = await api.items('/webhooks');
  const params = () => pick(view, 'status', 'webhook', 'event', 'since', 'cursor');
  const load = async () => ({...await api.page('/deliveries', params(), pageSize), filtered: isFiltered(params())});
  const none = () => empty('send', 'Nothing has been sent yet', 'A delivery is one event on its way to one webhook. Each attempt is kept here with the answer it got.',
    webhooks.length === 0 && h('.actions', newWebhookButton()));
  return [
    header({title: 'Deliveries', about: 'Each event on its way to each webhook.'}),
    h('.filters', {role: 'search'},
      filterSelect(view, 'status', 'Status', [['', 'Any status'], ...Object.entries(statuses).map(([value, [text]]) => [value, text])]),
      filterSelect(view, 'webhook', 'Webhook', [['', 'All webhooks'], ...webhooks.map(w => [w.id, webhookName(w)])]),
      periodSelect(view)),
    await view.live(load, ({items, next, filtered}) => card({},
      items.length > 0 ? deliveryTable(view, items, webhooks) : filtered ? noMatch(view, 'deliveries', next) : none(), pager(view, next))),
  ];
}
