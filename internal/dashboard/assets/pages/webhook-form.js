import * as api from '../api.js';
import {h, icon, path} from '../dom.js';
import {card, checkbox, field, form, header, input, linkButton, select, submitButton, toast} from '../ui.js';
import {eventPicker} from './picker.js';
import {showSecret} from './webhook-actions.js';
import {webhookName} from './webhooks.js';

// How a setting is written in a text box, and read back.
const text = {show: String, read: String};
const list = {show: items => items.join(', ') || 'none', read: typed => (typed === 'none' ? [] : typed.split(/[\s,]+/).filter(Boolean))};
const json = {rows: 5, show: value => JSON.stringify(value, null, 2), read: api.parseJSON};
const pem = {...text, rows: 2};
const pairs = {
  rows: 2,
  show: object => Object.entries(object).map(([name, value]) => `${name}: ${value}`).join('\n'),
  read: typed => Object.fromEntries(typed.split('\n').filter(line => line.trim()).map(line => {
    const [, name, value] = /^([^:]+):(.*)$/.exec(line) ?? [];
    if (!name) throw new Error('write each line as name: value');
    return [name.trim(), value.trim()];
  })),
};

// Rows of [key, label, placeholder, hint, kind]. A key is the setting's name in the API.
const folds = [
  ['Filter and shape', 'Send fewer events, or a different body.', [
    [['filter', 'Filter', 'data.status == "publish"', 'An expression that must be true of the event.']],
    [['sites', 'Sites', 'All', 'In a cluster, only the events of these sites.', list]],
    [['rename', 'Rename types', 'content.*: article.*', 'One on each line.', pairs], ['params', 'Format parameters', 'name: value', 'One on each line.', pairs]],
    [['body', 'Body template', '{"text": "Published: {{ data.title }}"}', 'JSON that replaces the whole body.', json], ['data', 'Data template', '{"id": "{{ data.id }}"}', 'JSON that replaces the data only.', json]],
  ]],
  ['Retries and limits', 'Empty fields take the defaults of the format.', [
    [['retry', 'Waits between attempts', '5s, 5m, 30m', 'Write none for a single attempt.', list], ['attempts', 'Attempts in all'], ['timeout', 'Timeout', '15s']],
    [['concurrency', 'Requests at once', '16'], ['rate_limit', 'Rate limit', 'None', 'Such as 10/s or 100/h.'], ['breaker.drain', 'Pace after a pause', '100/s']],
    [['breaker.failures', 'Pause after failures', '10'], ['breaker.resume', 'Resume', 'auto', 'auto or manual.'], ['breaker.probe', 'Probe every', '1m']],
  ]],
  ['Bursts', 'Let fifty saves start one build.', [
    [['debounce.wait', 'Debounce: wait', '30s', 'Only the last event of a burst is sent.'], ['debounce.max_wait', 'At most', '5m'], ['debounce.by', 'Merge by', 'key']],
    [['batch.size', 'Batch: events in a request', '50'], ['batch.wait', 'Wait for others', '1s']],
  ]],
  ['Connection', 'Headers, certificates and a proxy.', [
    [['headers', 'Headers', 'Authorization: Bearer …', 'One on each line. Values are never shown again.', pairs]],
    [['proxy', 'Outbound proxy', 'http://proxy.internal:3128']],
    [['tls.ca', 'Certificate authority', 'PEM', '', pem], ['tls.cert', 'Client certificate', 'PEM', '', pem], ['tls.key', 'Client key', 'PEM', '', pem]],
  ]],
];

const lookUp = (webhook, key) => key.split('.').reduce((value, name) => value?.[name], webhook);

function setting(webhook, [key, label, placeholder, hint, kind = text]) {
  const value = lookUp(webhook, key);
  const shown = value === undefined ? '' : kind.show(value);
  return field(label, kind.rows ? h('textarea.mono', {name: key, rows: kind.rows, placeholder, spellcheck: 'false'}, shown) : input(key, shown, {placeholder}), hint);
}

function fold(webhook, [title, about, rows]) {
  const used = rows.flat().some(([key]) => lookUp(webhook, key) !== undefined);
  return h('details.section', {open: used},
    h('summary', h('div', h('h3', title), h('p', about)), icon('right')),
    h('.fold', rows.map(row => h('.field-row', row.map(one => setting(webhook, one))))));
}

// definition puts the form's values on top of the webhook as it was, masks included.
function definition(webhook, values, events) {
  const result = {...webhook, name: values.name.trim(), description: values.description.trim(), url: values.url.trim(), ordered: 'ordered' in values, events};
  if (values.format !== (webhook.format ?? 'standard')) result.format = values.format;
  if (!webhook.id) Object.assign(result, {secret: values.secret.trim(), signing: values.signing});
  for (const [key, , , , kind = text] of folds.flatMap(([, , rows]) => rows.flat())) {
    const [name, part] = key.split('.');
    const typed = values[key].trim();
    try {
      const value = typed ? kind.read(typed) : undefined;
      result[name] = part ? {...result[name], [part]: value} : value;
    } catch (error) {
      throw new Error(`${key}: ${error.message}`);
    }
  }
  return result;
}

async function save(webhook, changed) {
  const saved = webhook.id ? await api.request('PUT', path`/webhooks/${webhook.id}`, changed) : await api.post('/webhooks', changed);
  if (webhook.id) toast('Saved.');
  else await showSecret(saved);
  location.hash = path`/webhooks/${saved.id}`;
}

function destination(webhook, formats) {
  const masked = webhook.url?.includes('********') && 'Parts that may be secret are hidden. Leave it as it is, or type the whole URL again.';
  return card({title: 'Destination'}, h('.padded.stack',
    field('URL', input('url', webhook.url, {required: true, inputmode: 'url', placeholder: 'https://example.com/webhooks'}), masked),
    h('.field-row',
      field('Name', input('name', webhook.name, {placeholder: 'deploy'})),
      field('Format', select({name: 'format'}, formats.map(({name}) => [name, name]), webhook.format ?? 'standard'))),
    field('Description', input('description', webhook.description, {placeholder: 'Optional', spellcheck: 'true'})),
    !webhook.id && h('.field-row',
      field('Secret', input('secret', '', {placeholder: 'Generated for you'}), 'Give one only if the receiver has it already.'),
      field('Signature', select({name: 'signing'}, [['', 'Shared secret (HMAC)'], ['ed25519', 'Key pair (Ed25519)']], '')))));
}

export async function webhookFormPage(_, id) {
  const [webhook, catalogue, formats] = await Promise.all([id ? api.get(path`/webhooks/${id}`) : {}, api.items('/event-types'), api.items('/formats')]);
  if (webhook.source === 'file') throw new api.Problem(409, 'this webhook comes from the config file: edit it there');
  const back = id ? {href: path`#/webhooks/${id}`, label: webhookName(webhook)} : {href: '#/webhooks', label: 'Webhooks'};
  const picker = eventPicker(catalogue, webhook.events);
  return h('.stack.narrow',
    header({title: id ? 'Edit webhook' : 'New webhook', back}),
    form([
      destination(webhook, formats),
      card({title: 'Events'}, h('.padded.stack', picker.element, checkbox('ordered', 'Keep the events of each item in order, also across retries', webhook.ordered))),
      card({}, folds.map(one => fold(webhook, one))),
    ], [linkButton('Cancel', back.href), submitButton(id ? 'Save changes' : 'Create webhook')],
    values => save(webhook, definition(webhook, values, picker.value()))));
}
