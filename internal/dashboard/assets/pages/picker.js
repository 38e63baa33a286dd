import {h} from '../dom.js';
import {field, input} from '../ui.js';

// groupsOf sorts the catalogue by the first name of each type: the largest group first, and the notices last.
function groupsOf(catalogue) {
  const groups = new Map();
  for (const {type, description} of catalogue) {
    const name = type.split('.')[0];
    if (name === '*') continue;
    const group = groups.get(name) ?? groups.set(name, new Map()).get(name);
    group.set(type, group.get(type) ?? description);
  }
  const weight = ([name, types]) => (name === 'sidehook' ? 0 : types.size);
  return [...groups].sort((a, b) => weight(b) - weight(a));
}

// A group that is ticked whole is saved as a pattern, so it also takes in types that are added later.
function group(name, types, chosen) {
  const pattern = `${name}.*`;
  const box = (value, checked) => h('input', {type: 'checkbox', value, checked});
  const all = box(pattern, chosen.includes(pattern));
  const boxes = [...types.keys()].map(type => box(type, all.checked || chosen.includes(type)));
  const ticked = () => boxes.filter(b => b.checked).map(b => b.value);
  const sync = () => {
    all.checked &&= ticked().length === boxes.length;
    all.indeterminate = !all.checked && ticked().length > 0;
  };
  all.addEventListener('change', () => boxes.forEach(b => { b.checked = all.checked; }));
  sync();
  const element = h('.group', {role: 'group', 'aria-label': name, onchange: sync},
    h('label.check.group-head', all, h('span.strong', name), h('span.muted', 'Select all')),
    boxes.map(b => h('label.check', b, h('span', h('span.mono', b.value), types.get(b.value) && h('span.hint', types.get(b.value))))));
  return {element, offers: [pattern, ...types.keys()], value: () => (all.checked ? [pattern] : ticked())};
}

// eventPicker returns its element, and a function that gives the chosen patterns: undefined for all events.
export function eventPicker(catalogue, chosen = ['*']) {
  const groups = groupsOf(catalogue).map(([name, types]) => group(name, types, chosen));
  const others = input('events', chosen.filter(p => p !== '*' && !groups.some(g => g.offers.includes(p))).join(', '), {placeholder: '*.deleted, order.*'});
  const choices = h('.stack', {hidden: chosen.includes('*')},
    h('.groups', groups.map(g => g.element)), field('Other types or patterns', others, 'For events that are not in the catalogue, such as undeclared manual ones.'));
  const mode = (value, title, text) => h('label.choice',
    h('input', {type: 'radio', name: 'scope', value, checked: choices.hidden === (value === 'all'), onchange: () => { choices.hidden = value === 'all'; }}),
    h('span', h('span.strong', title), h('span.hint', text)));
  const element = h('.stack',
    h('.field-row', {role: 'radiogroup', 'aria-label': 'Events to send'},
      mode('all', 'All events', 'Also types that are added later.'), mode('some', 'Chosen events', 'Pick types or whole groups.')),
    choices);
  return {
    element,
    value() {
      if (choices.hidden) return undefined;
      const patterns = [...groups.flatMap(g => g.value()), ...others.value.split(/[\s,]+/).filter(Boolean)];
      if (patterns.length === 0) throw new Error('choose at least one event');
      return patterns;
    },
  };
}
