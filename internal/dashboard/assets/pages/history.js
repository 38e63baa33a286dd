// What the lists of events and of deliveries share.
import {h, search} from '../dom.js';
import {button, empty, linkButton, select} from '../ui.js';

export const pageSize = 50;

export function filterSelect(view, name, label, choices) {
  const chosen = view.query[name] ?? '';
  const all = choices.some(([value]) => value === chosen) ? choices : [...choices, [chosen, chosen]];
  return select({name, 'aria-label': label, onchange: event => view.filter({[name]: event.target.value})}, all, chosen);
}

export const periodSelect = view => filterSelect(view, 'since', 'Period',
  [['', 'Any time'], ['1h', 'Last hour'], ['24h', 'Last 24 hours'], ['7d', 'Last 7 days'], ['30d', 'Last 30 days']]);

// pick returns those of the page's parameters that the API takes.
export const pick = (view, ...names) => Object.fromEntries(names.map(name => [name, view.query[name]]));

export const isFiltered = params => Object.values(params).some(Boolean);

export function pager(view, next) {
  const to = cursor => `#${view.route}${search({...view.query, cursor})}`;
  return Boolean(next || view.query.cursor) && h('footer.pager',
    view.query.cursor && linkButton('Newest', to(''), {symbol: 'left'}),
    next && linkButton('Older', to(next), {kind: 'after', symbol: 'right'}));
}

export const noMatch = (view, what, more) => empty('search', `No ${what} match`,
  more ? 'None so far. There is older history still to search.' : 'Try other words, or a longer period.',
  h('.actions', button('Clear the filters', () => { location.hash = view.route; })));
