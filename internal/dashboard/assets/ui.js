import {fill, h, icon} from './dom.js';
import {prose, sentence} from './format.js';

export function toast(text, tone = 'good') {
  const note = h(`.toast.${tone}`, icon(tone === 'good' ? 'check' : 'alert'), h('span', text));
  document.getElementById('toasts').append(note);
  setTimeout(() => note.remove(), tone === 'good' ? 4000 : 9000);
}

// busy runs action unless element is still running one. It does not disable
// the element, which would take the keyboard's focus from it.
async function busy(element, action, onError = error => toast(sentence(error.message), 'bad')) {
  if (element.ariaBusy === 'true') return;
  element.ariaBusy = 'true';
  try {
    await action();
  } catch (error) {
    onError(error);
  } finally {
    element.ariaBusy = null;
  }
}

export function button(label, action, {kind = 'plain', symbol, key = label} = {}) {
  const onclick = event => busy(event.currentTarget, action);
  return h(`button.button.${kind}`, {type: 'button', 'data-key': key, onclick}, symbol && icon(symbol), label);
}

export const linkButton = (label, href, {kind = 'plain', symbol} = {}) => h(`a.button.${kind}`, {href}, symbol && icon(symbol), label);

// A badge's tone is good, warn, bad, info or quiet.
export const badge = (text, tone = 'quiet') => h(`span.badge.${tone}`, text);
export const tag = text => h('span.tag', text);

export function header({title, beside, about, back, actions}) {
  document.title = `${title} · sidehook`;
  return h('header.page-header',
    back && h('a.back', {href: back.href}, icon('left'), back.label),
    h('.page-title', h('.title-line', h('h1', title), beside), about && h('p', about)),
    actions && h('.actions', actions));
}

export const card = ({title, about, actions}, ...body) => h('section.card',
  title && h('header', h('div', h('h2', title), about && h('p', about)), actions && h('.actions', actions)), body);

export const empty = (symbol, title, text, ...more) =>
  h('.empty', h('.empty-icon', icon(symbol)), h('h2', title), h('p', text), more);

export const notice = (tone, title, text, ...actions) => h(`.notice.${tone}`,
  icon({info: 'info', good: 'check'}[tone] ?? 'alert'), h('.notice-text', h('strong', title), text && h('p', text)), actions.length > 0 && h('.actions', actions));

export const tiles = list => h('dl.tiles', list.map(({label, value, note, tone = 'quiet', href}) =>
  h(`.tile.${tone}`, h('dt', href ? h('a.cover', {href}, label) : label), h('dd.value', value), h('dd.note', note))));

// facts lists labels and values, without those that have no value.
export const facts = pairs => h('dl.facts', pairs.filter(([, value]) => value).map(([label, value]) => h('div', h('dt', label), h('dd', value))));

// table takes columns of {label, cell, kind}. A kind is a class: main takes the
// spare width, figure is a number, wide is left out on a phone.
export function table(columns, rows) {
  return h('table',
    h('thead', h('tr', columns.map(({label, kind}) => h('th', {scope: 'col', class: kind}, label)))),
    h('tbody', rows.map(row => h('tr', columns.map(({cell, kind}) => h('td', {class: kind}, cell(row)))))));
}

// twoLines is a cell with a quieter second line.
export const twoLines = (first, second) => [h('.first', first), second && h('.second', second)];

// rowLink makes the whole row open href.
export const rowLink = (href, text) => h('a.cover', {href}, text);

export function segments(label, choices, chosen, choose) {
  const group = h('.segments', {role: 'group', 'aria-label': label});
  return fill(group, choices.map(({value, text, title}) => h('button', {
    type: 'button', title, 'aria-label': title, 'aria-pressed': String(value === chosen), 'data-key': `${label} ${value}`,
    onclick: event => {
      for (const other of group.children) other.ariaPressed = String(other === event.currentTarget);
      choose(value);
    },
  }, text)));
}

export const select = (attributes, choices, chosen) =>
  h('select', attributes, choices.map(([value, text]) => h('option', {value, selected: value === chosen}, text)));

let fields = 0;

export function field(label, control, hint) {
  control.id = `field-${++fields}`;
  if (hint) control.setAttribute('aria-describedby', `${control.id}-hint`);
  return h('.field', h('label', {for: control.id}, label), control, hint && h('p.hint', {id: `${control.id}-hint`}, hint));
}

export const input = (name, value, attributes = {}) =>
  h('input', {name, value, autocomplete: 'off', autocapitalize: 'off', spellcheck: 'false', ...attributes});

export const checkbox = (name, label, checked) => h('label.check', h('input', {type: 'checkbox', name, checked}), h('span', label));

// form shows what submit throws: below the field that the message starts with, or else above the buttons.
export function form(body, buttons, submit) {
  const message = h('p.form-error', {role: 'alert'});
  const footer = h('.form-buttons', buttons);
  const element = h('form', body, footer);
  const complain = error => {
    const [, name, fault] = /^([\w.]+): (.*)/s.exec(error.message) ?? [];
    const control = name && element.elements[name];
    if (!(control instanceof Element) || control.closest('[hidden]')) {
      footer.before(fill(message, prose(error.message)));
      message.scrollIntoView({block: 'nearest'});
      return;
    }
    control.after(fill(message, prose(fault)));
    control.closest('details')?.setAttribute('open', '');
    control.ariaInvalid = 'true';
    control.focus();
  };
  element.addEventListener('submit', event => {
    event.preventDefault();
    message.remove();
    for (const control of element.elements) control.ariaInvalid = null;
    busy(element, () => submit(Object.fromEntries(new FormData(element))), complain);
  });
  return element;
}

export const submitButton = (label, kind = 'primary') => h(`button.button.${kind}`, {type: 'submit'}, label);

// dialog resolves when it closes, to what submit returned if it was sent.
// Without submit it only informs.
export function dialog({title, about, body, confirm = 'Done', kind, submit}) {
  return new Promise(resolve => {
    const opener = document.activeElement;
    let result;
    const buttons = [submit && button('Cancel', () => element.close()), submitButton(confirm, kind)];
    const content = form([about && h('p.about', about), body], buttons, async values => {
      result = (await submit?.(values)) ?? true;
      element.close();
    });
    const element = h('dialog', {'aria-label': title}, h('h2', title), content);
    element.addEventListener('close', () => {
      element.remove();
      if (!opener.isConnected) refocus(document, opener);
      resolve(result);
    });
    document.body.append(element);
    element.showModal();
  });
}

// refocus moves the focus to what took the place of an element that was redrawn.
export function refocus(root, old) {
  const name = element => element.dataset.key ?? element.getAttribute('href');
  const successor = name(old) && [...root.querySelectorAll('[data-key], [href]')].find(element => name(element) === name(old));
  (successor || document.querySelector('main'))?.focus({preventScroll: true});
}
