import * as api from './api.js';
import {fill, h, icon} from './dom.js';
import {prose, sentence} from './format.js';
import {button, card, empty, header, linkButton, notice, segments} from './ui.js';
import {View} from './view.js';
import {deliveriesPage} from './pages/deliveries.js';
import {eventPage} from './pages/event.js';
import {eventsPage} from './pages/events.js';
import {overviewPage} from './pages/overview.js';
import {rulesPage} from './pages/rules.js';
import {signInPage} from './pages/sign-in.js';
import {webhookFormPage} from './pages/webhook-form.js';
import {webhookPage} from './pages/webhook.js';
import {webhooksPage} from './pages/webhooks.js';

const routes = [
  [/^\/$/, overviewPage],
  [/^\/events$/, eventsPage],
  [/^\/events\/([^/]+)$/, eventPage],
  [/^\/deliveries$/, deliveriesPage],
  [/^\/webhooks$/, webhooksPage],
  [/^\/new-webhook$/, webhookFormPage],
  [/^\/webhooks\/([^/]+)$/, webhookPage],
  [/^\/webhooks\/([^/]+)\/edit$/, webhookFormPage],
  [/^\/rules$/, rulesPage],
];

const sections = [
  ['Overview', '/', 'overview', /^\/$/],
  ['Events', '/events', 'event', /^\/events/],
  ['Deliveries', '/deliveries', 'send', /^\/deliveries/],
  ['Webhooks', '/webhooks', 'webhook', /^\/(webhooks|new-webhook)/],
  ['Rules', '/rules', 'rule', /^\/rules/],
];

const app = document.getElementById('app');
const main = h('main', {tabindex: -1});
const trouble = h('.trouble', {role: 'alert'});
const links = sections.map(([label, route, symbol]) => h('a', {href: `#${route}`}, icon(symbol), h('span', label)));
const themes = ['light', 'system', 'dark'].map(value => ({value, text: icon(value), title: `Use the ${value} theme`}));
const shell = h('.shell',
  h('button.button.skip', {type: 'button', onclick: () => main.focus()}, 'Skip to the content'),
  h('header.sidebar',
    h('a.brand', {href: '#/'}, h('img', {src: 'assets/logo.svg', alt: ''}), 'sidehook'),
    h('nav', {'aria-label': 'Sections'}, links),
    h('.sidebar-foot',
      segments('Theme', themes, document.documentElement.dataset.theme, theme => {
        document.documentElement.dataset.theme = theme;
        localStorage.setItem('sidehook.theme', theme);
      }),
      button('Sign out', api.signOut, {kind: 'ghost', symbol: 'exit'}))),
  h('.content', trouble, main));

let view;

function showTrouble(error) {
  const text = error ? `${sentence(error.message)} Trying again.` : '';
  if (trouble.dataset.text === text) return;
  trouble.dataset.text = text;
  fill(trouble, text && notice('warn', 'This page is out of date', text));
}

function errorPage(error) {
  const missing = error.status === 404;
  return [header({title: missing ? 'Not found' : 'Not available'}), card({}, empty(missing ? 'search' : 'alert',
    missing ? 'There is nothing here' : 'This page could not be loaded', prose(error.message),
    h('.actions', missing ? linkButton('Go to the overview', '#/') : button('Try again', show, {symbol: 'retry'}))))];
}

async function draw(visit) {
  try {
    for (const [pattern, page] of routes) {
      const match = pattern.exec(visit.route);
      if (match) return await page(visit, ...match.slice(1).map(decodeURIComponent));
    }
    throw new api.Problem(404, 'the dashboard has no such page');
  } catch (error) {
    visit.close();
    if (!(error instanceof api.Problem)) console.error(error);
    return errorPage(error);
  }
}

// useLink takes a link's code out of the address and the history, and returns why it did not work.
async function useLink(code) {
  history.replaceState(null, '', '#/');
  return api.signIn({code}).catch(error => prose(error.message));
}

async function show() {
  view?.close();
  view = undefined;
  for (const dialog of document.querySelectorAll('dialog')) dialog.close();
  const code = /^#\/sign-in\/(.+)$/.exec(location.hash)?.[1];
  const refusal = code && await useLink(code);
  if (!api.signedIn()) {
    fill(main);
    fill(app, signInPage(show, refusal)).querySelector('input').focus();
    return;
  }
  const [, route, query] = /^#?([^?]*)\??(.*)$/.exec(location.hash);
  const visit = view = new View(route || '/', Object.fromEntries(new URLSearchParams(query)), showTrouble);
  sections.forEach(([, , , covers], i) => { links[i].ariaCurrent = covers.test(visit.route) ? 'page' : null; });
  main.ariaBusy = 'true';
  const content = await draw(visit);
  if (visit !== view) return;
  const arriving = !shell.isConnected;
  if (arriving) fill(app, shell);
  fill(main, content).ariaBusy = null;
  showTrouble();
  scrollTo(0, 0);
  if (!arriving) main.focus({preventScroll: true});
}

addEventListener('hashchange', show);
addEventListener('signedout', () => { if (view) show(); });
addEventListener('keydown', event => {
  const search = main.querySelector('input[type=search]');
  if (event.key !== '/' || !search || event.target.closest('input, textarea, select, dialog')) return;
  event.preventDefault();
  search.focus();
});
show();
