import * as api from '../api.js';
import {code, labelledCode} from '../code.js';
import {h, icon, path, search} from '../dom.js';
import * as format from '../format.js';
import {badge, button, card, dialog, facts, field, header, select, tag, toast} from '../ui.js';
import {retryButton, statusBadge} from './deliveries.js';
import {findWebhook, webhookName} from './webhooks.js';

const maxDeliveries = 20;

export async function eventPage(view, id) {
  const [event, webhooks] = await Promise.all([api.get(path`/events/${id}`), api.items('/webhooks')]);
  const load = async () => {
    const [{items, next}, current] = await Promise.all([api.page('/deliveries', {event: id}, maxDeliveries), api.items('/webhooks')]);
    const ids = new Set([view.query.delivery, ...items.map(d => d.id)].filter(Boolean));
    const deliveries = await Promise.all([...ids].map(one => api.get(path`/deliveries/${one}`)));
    const receiver = d => findWebhook(current, d.webhook);
    return {deliveries: deliveries.map(d => ({...d, name: webhookName(receiver(d)), paused: Boolean(receiver(d).paused)})), more: Boolean(next)};
  };
  const trail = await view.live(load, found => card({title: 'Trail'},
    h('ol.trail', originSteps(event), storedStep(event), deliverySteps(view, event, found))));
  return [
    header({title: event.type, about: format.headline(event), back: {href: '#/events', label: 'Events'}, actions: replayButton(view, event, webhooks)}),
    h('.split', trail, h('.stack',
      card({title: 'Data'}, h('.flush', code(JSON.stringify(event.data), 'the data'))),
      card({title: 'Details'}, facts([
        ['ID', h('code', event.id)],
        ['Time', format.exactTime(event.time)],
        ['Key', event.key && h('a.mono', {href: `#/events${search({key: event.key})}`}, event.key)],
        ['Origin', tag(event.origin)],
        ['Site', event.site],
        ['Trace', event.traceparent && h('code', event.traceparent)],
      ])))),
  ];
}

const step = (symbol, title, ...body) => h('li', h('span.step-mark', icon(symbol)), h('.step', h('h3', title), body));

function originSteps({origin, trail = {}}) {
  const rule = trail.rule && h('a.mono', {href: '#/rules'}, trail.rule);
  return [
    trail.method && step('exchange', 'Exchange',
      h('p', h('code', `${trail.method} ${trail.path}`), Boolean(trail.status) && ` was answered ${trail.status} by the CMS`)),
    origin === 'manual' && step('exchange', 'Sent by hand', h('p', 'It came through the API, the command line or this dashboard.')),
    origin === 'notice' && step('info', 'Notice', h('p', 'sidehook itself reported this', rule && [', about the rule ', rule], '.')),
    origin === 'poll' && step('retry', 'Poll', h('p', rule, ' found a change that did not pass through the proxy.')),
    origin === 'rule' && step('rule', 'Rule', h('p', rule, ' gave this event.')),
  ];
}

function storedStep({time, trail: {dropped = [], incomplete} = {}}) {
  return step('lock', 'Stored', h('p', 'On disk ', format.ago(time), dropped.length > 0 ? '. These fields were dropped as secret:' : '. No field was dropped as secret.'),
    dropped.length > 0 && h('.tags', dropped.map(tag)),
    incomplete && h('p', badge('Incomplete', 'warn'), ' A look-up or a body could not be read, so the data holds only what was known.'));
}

function deliverySteps(view, event, {deliveries, more}) {
  if (deliveries.length === 0) {
    return step('send', 'Not sent', h('p', 'No webhook asked for this event. ', h('a', {href: '#/new-webhook'}, 'Add one'), ', then replay the event to it.'));
  }
  return step('send', 'Deliveries', deliveries.map(d => delivery(view, d)),
    more && h('p', h('a', {href: `#/deliveries${search({event: event.id})}`}, 'All deliveries of this event')));
}

function delivery(view, d) {
  const history = d.history ?? [];
  return h('.delivery',
    h('header', h('a.strong', {href: path`#/webhooks/${d.webhook}`}, d.name), statusBadge(d), d.replay && tag('replay'), h('.actions', retryButton(view, d))),
    outlook(d),
    history.map((a, i) => attempt(a, d.id, i === history.length - 1 && (d.id === view.query.delivery || d.status === 'failed'))).reverse());
}

function outlook(d) {
  const waiting = d.status === 'pending' || d.status === 'retrying';
  const due = new Date(d.next_attempt) > Date.now() ? ['It is due ', format.ago(d.next_attempt), '. '] : 'It is waiting for its turn. ';
  const lines = [
    waiting && (d.paused ? 'It waits until the webhook is resumed. ' : due),
    d.status === 'skipped' && 'An operator skipped it. ',
    d.replaced_by && ['A ', h('a', {href: path`#/events/${d.replaced_by.split('-')[0]}?delivery=${d.replaced_by}`}, 'later event'), ' took its place. '],
    d.replaces > 0 && `It stands for ${format.count(d.replaces, 'earlier event')} too. `,
    d.attempts > (d.history?.length ?? 0) && `These are the latest of ${d.attempts} attempts.`,
  ].filter(Boolean);
  return lines.length > 0 && h('p', lines);
}

function attempt(a, deliveryID, open) {
  const accepted = a.status >= 200 && a.status < 300 && !a.error;
  return h('details.attempt', {open},
    h('summary', {'data-key': `${deliveryID} ${a.time}`},
      h(accepted ? 'span.result.good' : 'span.result.bad', icon(accepted ? 'check' : 'cross'), a.status ? `HTTP ${a.status}` : 'No answer'),
      h('span.muted', format.duration(a.duration_ns)), h('span.muted.when', format.ago(a.time)), icon('right')),
    h('.fold', a.error && h('p.error-text', format.prose(a.error)), labelledCode('Response', a.response_body), labelledCode('Request', a.request_body)));
}

const replayButton = (view, event, webhooks) => button('Replay', () => dialog({
  title: 'Replay this event', confirm: 'Replay',
  about: 'It is sent again with the same id, so a receiver that has seen it may ignore it.',
  body: field('Send it to', select({name: 'webhook'}, [['', 'Every webhook that asks for it'], ...webhooks.map(w => [w.id, webhookName(w)])], '')),
  async submit(values) {
    const queued = (await api.post(path`/events/${event.id}/replay`, values)).webhooks;
    if (queued.length === 0) throw new Error('no webhook asks for this event: choose one to send it to');
    toast(`Queued for ${format.count(queued.length, 'webhook')}.`);
    await view.refresh();
  },
}), {symbol: 'retry'});
