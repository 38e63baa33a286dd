import {h} from './dom.js';

export const number = n => n.toLocaleString('en');
export const compact = n => n.toLocaleString('en', {notation: n < 100000 ? 'standard' : 'compact'});
export const count = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;
export const deliveries = n => count(n, 'delivery', 'deliveries');

// percent rounds down, so that only a clean record reads 100%.
export const percent = share => (share == null ? '–' : `${Math.floor(share * 1000) / 10}%`);

export function bytes(n) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return `${Number((n / 1024 ** power).toPrecision(3))} ${units[power]}`;
}

export function duration(nanoseconds) {
  const ms = nanoseconds / 1e6;
  return ms < 1000 ? `${ms.toFixed(ms < 10 ? 1 : 0)} ms` : `${(ms / 1000).toFixed(1)} s`;
}

// sentence makes one of the server's messages read as a sentence, unless it starts with a setting's name.
export function sentence(text) {
  const capital = /^([\w.-]+:|sidehook)/.test(text) ? text : text.charAt(0).toUpperCase() + text.slice(1);
  return /[.?!]$/.test(capital) ? capital : `${capital}.`;
}

// prose is sentence, with what stands between backticks set as code.
export const prose = text => sentence(text).split(/`([^`]+)`/).map((part, i) => (i % 2 ? h('code', part) : part));

export const exactTime = time => new Date(time).toLocaleString(undefined, {dateStyle: 'medium', timeStyle: 'medium'});

function relative(time) {
  const seconds = Math.round((Date.now() - new Date(time)) / 1000);
  if (seconds > -2 && seconds < 5) return 'just now';
  const size = Math.abs(seconds);
  const [unit, length] = [['d', 86400], ['h', 3600], ['m', 60]].find(([, length]) => size >= length) ?? ['s', 1];
  const text = `${Math.floor(size / length)}${unit}`;
  return seconds > 0 ? `${text} ago` : `in ${text}`;
}

// ago shows a time relative to now, and keeps doing so.
export const ago = time => (time ? h('time', {datetime: time, title: exactTime(time)}, relative(time)) : '–');

setInterval(() => {
  for (const element of document.querySelectorAll('time[datetime]')) {
    const text = relative(element.dateTime);
    if (element.textContent !== text) element.textContent = text;
  }
}, 1000);

// headline picks what a person would call an event's item.
export function headline(event) {
  const name = ['title', 'name', 'username', 'reason'].map(key => event.data?.[key]).find(value => value && typeof value === 'string');
  return name?.slice(0, 300);
}

// summary is the headline, or else the start of the data.
export const summary = event => headline(event) ?? JSON.stringify(event.data).slice(0, 200);
