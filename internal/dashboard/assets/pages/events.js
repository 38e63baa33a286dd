import * as api from '../api.js';
import {code} from '../code.js';
import {fill, h, icon, path} from '../dom.js';
import * as format from '../format.js';
import {button, card, dialog, empty, field, header, input, rowLink, table, tag, toast, twoLines} from '../ui.js';
import {filterSelect, isFiltered, noMatch, pageSize, pager, periodSelect, pick} from './history.js';

export const eventLink = event => rowLink(path`#/events/${event.id}`, event.type);

const columns = [
  {label: 'Event', kind: 'main', cell: e => twoLines(eventLink(e), format.summary(e))},
  {label: 'Key', kind: 'wide clipped mono muted', cell: e => e.key},
  {label: 'Origin', kind: 'wide', cell: e => tag(e.origin)},
  {label: 'Time', kind: 'figure muted', cell: e => format.ago(e.time)},
];

export async function eventsPage(view) {
  const params = () => pick(view, 'search', 'type', 'key', 'origin', 'since', 'cursor');
  const load = async () => ({...await api.page('/events', params(), pageSize), filtered: isFiltered(params())});
  const [types, list] = await Promise.all([api.items('/event-types'), view.live(load, ({items, next, filtered}) => card({},
    items.length > 0 ? table(columns, items) : filtered ? noMatch(view, 'events', next) : noEvents(view), pager(view, next)))]);
  return [
    header({title: 'Events', about: 'Everything that happened, newest first.', actions: [liveSwitch(view), sendEventButton(view)]}),
    h('.filters', {role: 'search'},
      searchBox(view),
      filterSelect(view, 'type', 'Type', [['', 'All types'], ...typeChoices(types).map(type => [type, type])]),
      filterSelect(view, 'origin', 'Origin', [['', 'Any origin'], ['rule', 'Rules'], ['poll', 'Polls'], ['manual', 'Manual'], ['notice', 'Notices']]),
      periodSelect(view)),
    view.query.key && h('p.hint', 'Only events about ', h('code', view.query.key), '. ', h('a', {href: '#/events'}, 'Show all')),
    list,
  ];
}

// typeChoices offers each type, and a pattern for each group of them.
function typeChoices(types) {
  return [...new Set(types.flatMap(({type}) => [`${type.split('.')[0]}.*`, type]))].sort();
}

function searchBox(view) {
  let timer;
  const oninput = event => {
    clearTimeout(timer);
    timer = setTimeout(() => view.filter({search: event.target.value.trim()}), 250);
  };
  return h('.search', icon('search'),
    input('search', view.query.search, {type: 'search', placeholder: 'Search ids, keys and data', 'aria-label': 'Search events', oninput}), h('kbd', '/'));
}

function liveSwitch(view) {
  const toggle = h('button.button.live', {type: 'button', title: 'Pause or resume updates'});
  const draw = () => { fill(toggle, h('span.pulse'), view.paused ? 'Paused' : 'Live').ariaPressed = String(!view.paused); };
  toggle.addEventListener('click', () => {
    view.paused = !view.paused;
    draw();
  });
  draw();
  return toggle;
}

const noEvents = view => empty('event', 'No events yet',
  'Save something in the CMS through sidehook and it appears here at once. Scripts can send events too:',
  code('sidehook emit deployment.completed version=2.4.0', 'the command'), h('.actions', sendEventButton(view)));

function readData(text) {
  try {
    return api.parseJSON(text || '{}');
  } catch (error) {
    throw new Error(`data: ${error.message}`);
  }
}

export const sendEventButton = view => button('Send an event', () => dialog({
  title: 'Send an event', confirm: 'Send',
  about: 'It is stored and delivered like any other, to every webhook that asks for its type.',
  body: [
    field('Type', input('type', '', {required: true, placeholder: 'deployment.completed'})),
    field('Key', input('key', '', {placeholder: 'Optional'}), 'The item that it is about, for ordering and debounce.'),
    field('Data', h('textarea.mono', {name: 'data', rows: 5, spellcheck: 'false', placeholder: '{"version": "2.4.0"}'})),
  ],
  async submit({type, key, data}) {
    const {dropped} = await api.post('/events', {type: type.trim(), key, data: readData(data.trim())});
    toast(dropped ? `Event stored, without ${dropped.join(', ')}: dropped as secret.` : 'Event stored.');
    await view.refresh();
  },
}), {symbol: 'plus'});
