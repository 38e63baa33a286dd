import {fill, h, search} from './dom.js';
import {refocus} from './ui.js';

const interval = 2000;

// Redrawing under a pressed pointer would swallow the click.
let pressed = false;
for (const name of ['pointerdown', 'pointerup', 'pointercancel']) addEventListener(name, () => { pressed = name === 'pointerdown'; });

// An age in nanoseconds differs on every load, and no page shows it.
const fingerprint = data => JSON.stringify(data, (key, value) => (key === 'backlog_age_ns' ? 0 : value));

// A View is one visit to a page. It keeps the page's live parts current until it is closed.
export class View {
  #updates = [];
  #closed = false;
  paused = false;

  // onLoad is told of each load in the background: its error, or undefined.
  constructor(route, query, onLoad) {
    this.route = route;
    this.query = query;
    this.onLoad = onLoad;
  }

  close() { this.#closed = true; }

  // refresh reloads every live part now, as after an action.
  refresh = () => Promise.all(this.#updates.map(update => update(true)));

  // filter changes the page's parameters, in the address too, without leaving it.
  filter(changes) {
    if (this.#closed) return undefined;
    this.query = {...this.query, cursor: '', ...changes};
    history.replaceState(null, '', `#${this.route}${search(this.query)}`);
    return this.refresh();
  }

  // live resolves to an element that shows render(await load()), and does so again whenever that changes.
  async live(load, render) {
    const first = await load();
    const element = h('.stack', render(first));
    let shown = fingerprint(first);
    let latest = 0;
    const update = async asked => {
      const turn = ++latest;
      try {
        const data = await load();
        if (this.#closed || turn !== latest) return;
        this.onLoad();
        if (fingerprint(data) === shown || (!asked && inUse(element))) return;
        shown = fingerprint(data);
        redraw(element, render(data));
      } catch (error) {
        if (!this.#closed) this.onLoad(error);
      }
    };
    this.#updates.push(update);
    this.#repeat(update);
    return element;
  }

  async #repeat(update) {
    // A slow load, such as a search through a long history, is repeated less often.
    for (let took = 0; ;) {
      await new Promise(resolve => setTimeout(resolve, Math.min(Math.max(interval, 10 * took), 30_000)));
      if (this.#closed) return;
      const start = Date.now();
      if (!document.hidden && !this.paused) await update(false);
      took = Date.now() - start;
    }
  }
}

function inUse(element) {
  const selection = getSelection();
  return pressed || (!selection.isCollapsed && element.contains(selection.anchorNode));
}

// redraw keeps the keyboard's place, and which parts are folded.
function redraw(element, content) {
  const focused = element.contains(document.activeElement) && document.activeElement;
  const folds = () => [...element.querySelectorAll('details > summary[data-key]')];
  const wasOpen = new Map(folds().map(summary => [summary.dataset.key, summary.parentElement.open]));
  fill(element, content);
  for (const summary of folds()) summary.parentElement.open = wasOpen.get(summary.dataset.key) ?? summary.parentElement.open;
  if (focused) refocus(element, focused);
}
