import * as api from '../api.js';
import {labelledCode} from '../code.js';
import {h, path} from '../dom.js';
import * as format from '../format.js';
import {button, dialog, field, input, notice, select, toast} from '../ui.js';
import {webhookName} from './webhooks.js';

const act = (id, action, body) => api.post(path`/webhooks/${id}/${action}`, body);

// ask is a button that opens a dialog, and reloads the page's data if that was sent.
const ask = (view, label, options, describe) => button(label, async () => {
  if (await dialog(describe())) await view.refresh();
}, options);

export function showSecret(webhook) {
  return dialog({
    title: 'Copy the signing secret', confirm: 'I have copied it',
    about: `The receiver of ${webhookName(webhook)} needs it to verify requests. It is not shown again.`,
    body: [labelledCode('Secret', webhook.secret), labelledCode('Public key', webhook.public_key)],
  });
}

export const testButton = w => button('Send a test', async () => {
  const result = await act(w.id, 'test');
  const outcome = result.status ? `It answered ${result.status} in ${result.duration.replace(/(\.\d)\d+/, '$1')}.` : format.sentence(result.error);
  await dialog({
    title: 'Test result',
    body: [
      notice(result.ok ? 'good' : 'bad', result.ok ? 'The receiver accepted the test' : 'The test failed', outcome),
      labelledCode('Response', result.response_body), labelledCode('Request', result.request_body),
    ],
  });
}, {symbol: 'send'});

export const pauseButton = (view, w) => ask(view, 'Pause', {symbol: 'pause'}, () => ({
  title: `Pause ${webhookName(w)}`, confirm: 'Pause',
  about: 'Its events keep queueing and use up no attempts. They are sent when you resume it.',
  body: field('Reason', input('reason', '', {placeholder: 'Optional'}), 'Shown to whoever finds it paused.'),
  submit: values => act(w.id, 'pause', values),
}));

export function pauseNotice(view, w) {
  const {reason, since, auto} = w.paused;
  const waiting = w.stats.backlog;
  const resume = button('Resume', async () => {
    await act(w.id, 'resume');
    toast(`${webhookName(w)} was resumed.`);
    await view.refresh();
  }, {symbol: 'play', key: `resume ${w.id}`});
  return notice('warn', [h('a', {href: path`#/webhooks/${w.id}`}, webhookName(w)), ' was paused ', format.ago(since)],
    [h('bdi', format.sentence(reason)), waiting > 0 && ` ${format.deliveries(waiting)} ${waiting === 1 ? 'is' : 'are'} waiting.`, auto && ' It resumes by itself when the receiver is back.'], resume);
}

export const revealButton = (view, w) => button('Show the secret', async () => {
  await showSecret(await act(w.id, 'reveal-secret'));
  await view.refresh();
});

export const rotateButton = (view, w) => button('Rotate', async () => {
  const rotated = await dialog({
    title: 'Rotate the signing secret', confirm: 'Rotate',
    about: 'During an overlap both secrets sign each request, so the receiver can change over without losing one.',
    body: field('Overlap', select({name: 'overlap'}, [['', '24 hours, if the format allows it'], ['1h', '1 hour'], ['7d', '7 days'], ['0', 'None: the old secret has leaked']], '')),
    submit: ({overlap}) => act(w.id, 'rotate-secret', overlap ? {overlap} : {}),
  });
  if (rotated) await Promise.all([showSecret(rotated), view.refresh()]);
}, {kind: 'small'});

// dayAgo is in the viewer's own time, as a datetime-local input wants it.
const dayAgo = () => new Date(Date.now() - (24 * 60 + new Date().getTimezoneOffset()) * 60_000).toISOString().slice(0, 16);

export const replayButton = (view, w) => ask(view, 'Replay', {kind: 'small'}, () => ({
  title: 'Replay past events', confirm: 'Replay',
  about: 'Every stored event of the period that this webhook asks for is sent, whether or not it was sent before.',
  body: [
    h('.field-row',
      field('From', input('since', dayAgo(), {type: 'datetime-local', required: true})),
      field('Until', input('until', '', {type: 'datetime-local'}), 'Now, if left empty.')),
    field('Only these types', input('types', '', {placeholder: 'content.*, media.uploaded'})),
  ],
  async submit({since, until, types}) {
    const time = local => (local ? new Date(local).toISOString() : undefined);
    const queued = await act(w.id, 'replay', {since: time(since), until: time(until), types: types.split(/[\s,]+/).filter(Boolean)});
    toast(`Queued ${format.deliveries(queued.deliveries)}.`);
  },
}));

export const skipButton = (view, id, backlog) => ask(view, 'Skip', {kind: 'small', key: `skip ${id}`}, () => ({
  title: `Skip ${format.deliveries(backlog)}?`, confirm: 'Skip the backlog', kind: 'danger',
  about: 'What is waiting will not be sent. It stays in the history as skipped, and can be replayed while its events are kept.',
  async submit() { toast(`Skipped ${format.deliveries((await act(id, 'skip')).deliveries)}.`); },
}));

export const deleteButton = (view, w) => button('Delete', () => dialog({
  title: `Delete ${webhookName(w)}?`, confirm: 'Delete', kind: 'danger',
  about: ['Its settings and its secret are gone for good.', w.stats.backlog > 0 && ` Its backlog of ${format.deliveries(w.stats.backlog)} is skipped.`],
  async submit() {
    await api.request('DELETE', path`/webhooks/${w.id}?skip_backlog=${w.stats.backlog > 0}`);
    view.close();
    toast(`${webhookName(w)} was deleted.`);
    location.hash = '/webhooks';
  },
}), {kind: 'small.wary'});

export function orphanNotice(view, {webhook: from, backlog}, webhooks) {
  const move = ask(view, 'Move', {kind: 'small', key: `move ${from}`}, () => ({
    title: `Move the backlog of ${from}`, confirm: 'Move',
    body: field('Send it to', select({name: 'to'}, webhooks.map(w => [w.id, webhookName(w)]))),
    async submit({to}) { toast(`Moved ${format.deliveries((await act(to, 'adopt', {from})).deliveries)}.`); },
  }));
  return notice('warn', `${from} was removed with ${format.deliveries(backlog)} still waiting`,
    'Nothing is lost. Move the backlog to another webhook, skip it, or put the webhook back in the config.', webhooks.length > 0 && move, skipButton(view, from, backlog));
}
