// h makes an element, as in h('a.button', {href}, 'Text'). Strings become text,
// never markup. Children may be nested in arrays, and false or missing ones are left out.
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split('.');
  const element = document.createElement(tag || 'div');
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith('on')) element.addEventListener(name.slice(2), value);
    else if (name === 'style') Object.entries(value).forEach(([key, v]) => element.style.setProperty(key, v));
    else if (value !== false && value != null) element.setAttribute(name, value === true ? '' : value);
  }
  if (classes.length) element.classList.add(...classes);
  return fill(element, rest);
}

// fill replaces an element's children.
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(child => child !== false && child != null && child !== ''));
  return element;
}

// path is a template tag that escapes its values, so that an id cannot change a route.
export const path = (parts, ...values) => String.raw({raw: parts}, ...values.map(encodeURIComponent));

// search spells a query string, without the parameters that are empty.
export function search(params) {
  const text = new URLSearchParams(Object.entries(params).filter(([, value]) => value)).toString();
  return text && `?${text}`;
}

const ring = 'M12 3a9 9 0 1 0 0 18a9 9 0 0 0 0-18';
const icons = {
  overview: 'M4 4h6v8H4zM14 4h6v4h-6zM14 12h6v8h-6zM4 16h6v4H4z',
  event: 'M13 3L5 13.5h6L10.5 21 19 10h-6.5z',
  webhook: 'M16 8v7.5a5 5 0 0 1-10 0V12l3 2.5M16 3a2.5 2.5 0 1 0 0 5a2.5 2.5 0 0 0 0-5',
  send: 'M20.5 3.5L3.5 10l7 3.5 3.5 7zM20.5 3.5l-10 10',
  rule: 'M4 5h16l-6 7.5V18l-4 2v-7.5z',
  check: 'M5 12.5l4.5 4.5L19 7.5',
  cross: 'M6 6l12 12M18 6L6 18',
  plus: 'M12 5v14M5 12h14',
  pause: 'M9 5v14M15 5v14',
  play: 'M7 4.5v15L19 12z',
  retry: 'M4 4.5V10h5.5M4.5 10a8 8 0 1 1 .5 5.5',
  alert: 'M12 4L2.5 20h19zM12 10v4.5M12 17.3v.2',
  info: `${ring}M12 11v5.5M12 7.7v.2`,
  search: 'M10.5 4a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13M15.5 15.5L20 20',
  copy: 'M9 9h11v11H9zM15 5V4H4v11h1',
  lock: 'M5 11h14v9.5H5zM8 11V7.5a4 4 0 0 1 8 0V11',
  edit: 'M4 20l1-4.5L16.5 4 20 7.5 8.5 19zM14 6.5l3.5 3.5',
  right: 'M9.5 6l6 6-6 6',
  left: 'M14.5 6l-6 6 6 6',
  exchange: 'M4 8h15M15.5 4.5L19 8l-3.5 3.5M20 16H5M8.5 12.5L5 16l3.5 3.5',
  exit: 'M10 4H5v16h5M10 12h10M16.5 8.5L20 12l-3.5 3.5',
  system: `${ring}v18M12 8l4-3.5M12 13l7.5-6M12 18l9-7`,
  light: 'M12 8a4 4 0 1 0 0 8a4 4 0 0 0 0-8M12 2.5v2M12 19.5v2M2.5 12h2M19.5 12h2M5.3 5.3l1.4 1.4M17.3 17.3l1.4 1.4M5.3 18.7l1.4-1.4M17.3 6.7l1.4-1.4',
  dark: 'M20 14.5A8.5 8.5 0 1 1 9.5 4a7 7 0 0 0 10.5 10.5',
};

export function icon(name) {
  const [svg, shape] = ['svg', 'path'].map(tag => document.createElementNS('http://www.w3.org/2000/svg', tag));
  svg.setAttribute('viewBox', '0 0 24 24');
  svg.setAttribute('aria-hidden', 'true');
  svg.classList.add('icon');
  shape.setAttribute('d', icons[name]);
  svg.append(shape);
  return svg;
}
