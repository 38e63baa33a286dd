import {fill, h} from './dom.js';
import {compact, count, number} from './format.js';

// roundUp gives the top of an axis: a round number whose half is whole.
function roundUp(most) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(most, 1)));
  return [10, 12, 16, 20, 30, 40, 50, 60, 80, 100].map(tenths => tenths * unit / 10).find(top => top >= most && top % 2 === 0);
}

const dateAndTime = {month: 'short', day: 'numeric', hour: 'numeric', minute: '2-digit'};
const spell = (time, options) => new Date(time).toLocaleString(undefined, options);

// chart draws events above the axis and failed attempts below it, each to its
// own scale, so that a few failures show beside many events.
export function chart(buckets) {
  const top = roundUp(Math.max(...buckets.map(b => b.events)));
  const bottom = roundUp(Math.max(...buckets.map(b => b.failures)));
  const bar = (kind, n, most) => h(`.${kind}`, n > 0 && h('.bar', {style: {height: `${100 * n / most}%`}}));
  const columns = buckets.map(b => h('.column', bar('above', b.events, top), bar('below', b.failures, bottom)));
  const tip = h('.tip', {'aria-live': 'polite'});
  const total = key => buckets.reduce((sum, b) => sum + b[key], 0);
  const plot = h('.plot', {
    tabindex: 0, role: 'group', 'data-key': 'chart',
    'aria-label': `${count(total('events'), 'event')} and ${count(total('failures'), 'failed attempt')}. The arrow keys step through time.`,
  }, h('.columns', columns), tip, total('events') + total('failures') === 0 && h('p.plot-empty', 'Nothing happened in this period'));
  explore(plot, columns, i => describe(tip, buckets, i));
  const line = (kind, n) => h(`.grid-line.${kind}`, h('span', compact(n)));
  return h('.chart', line('top', top), line('half', top / 2), line('zero', 0), line('bottom', bottom), plot, timeAxis(buckets));
}

function describe(tip, buckets, i) {
  const b = buckets[i];
  if (!b) return fill(tip);
  const row = (kind, label, n) => h('.tip-row', h(`span.swatch.${kind}`), label, h('b', number(n)));
  const place = (i + 0.5) / buckets.length;
  tip.style.setProperty('left', `${100 * place}%`);
  tip.classList.toggle('flipped', place > 0.5);
  return fill(tip, h('strong', spell(b.start, dateAndTime)),
    row('events', 'Events', b.events), row('successes', 'Delivered', b.successes), row('failures', 'Failed attempts', b.failures));
}

// explore lets the pointer or the arrow keys choose a column.
function explore(plot, columns, onChoose) {
  let chosen = -1;
  const choose = i => {
    columns[chosen]?.classList.remove('chosen');
    columns[chosen = i]?.classList.add('chosen');
    onChoose(i);
  };
  const last = columns.length - 1;
  const within = i => Math.max(0, Math.min(last, i));
  const point = event => {
    const box = plot.getBoundingClientRect();
    choose(within(Math.floor(columns.length * (event.clientX - box.left) / box.width)));
  };
  plot.addEventListener('pointermove', point);
  plot.addEventListener('pointerdown', point);
  plot.addEventListener('pointerleave', event => { if (event.pointerType === 'mouse') choose(-1); });
  plot.addEventListener('focus', () => { if (chosen < 0 && plot.matches(':focus-visible')) choose(last); });
  plot.addEventListener('blur', () => choose(-1));
  plot.addEventListener('keydown', event => {
    const next = {ArrowLeft: chosen - 1, ArrowRight: chosen + 1, Home: 0, End: last}[event.key];
    if (next === undefined) return;
    event.preventDefault();
    choose(within(next));
  });
}

// timeAxis labels the columns in which a round time of the viewer's own clock falls.
function timeAxis(buckets) {
  const minutes = b => new Date(b.start) / 60000 - new Date(b.start).getTimezoneOffset();
  const span = buckets.length > 1 ? minutes(buckets.at(-1)) - minutes(buckets[0]) : 0;
  const every = [10, 240, 1440, 7200].find(length => span / length <= 8) ?? 14400;
  const options = every < 1440 ? {hour: 'numeric', minute: '2-digit'} : {month: 'short', day: 'numeric'};
  return h('.time-axis', {'aria-hidden': 'true'}, buckets.map((b, i) => {
    const round = i > 0 && i < buckets.length - 1 && Math.floor(minutes(b) / every) > Math.floor(minutes(buckets[i - 1]) / every);
    return round && h('span', {style: {left: `${100 * (i + 0.5) / buckets.length}%`}}, spell(b.start, options));
  }));
}
