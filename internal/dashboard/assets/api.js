import {search} from './dom.js';

const keyName = 'sidehook.session';

// A Problem is a refusal by the server, or has status 0 if there was no answer.
export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

// parseJSON keeps the digits of a number that JavaScript would change, such as
// a 64-bit id, for JSON.stringify to put back.
export function parseJSON(text) {
  return JSON.parse(text, (_, value, context) =>
    typeof value === 'number' && context && context.source !== String(value) ? JSON.rawJSON(context.source) : value);
}

export const signedIn = () => localStorage.getItem(keyName) !== null;

function forgetSession() {
  localStorage.removeItem(keyName);
  dispatchEvent(new Event('signedout'));
}

export async function request(method, route, body) {
  const key = localStorage.getItem(keyName);
  let response, text;
  try {
    response = await fetch(`api/v1${route}`, {
      method, body: body && JSON.stringify(body),
      headers: {'Content-Type': 'application/json', 'Sidehook-Session': key ?? ''},
    });
    text = await response.text();
  } catch {
    throw new Problem(0, 'sidehook does not answer');
  }
  const answer = response.headers.get('Content-Type')?.includes('json') ? parseJSON(text) : undefined;
  if (response.ok) return answer;
  // Not if the answer is to a session that another has replaced meanwhile.
  if (response.status === 401 && route !== '/session' && key === localStorage.getItem(keyName)) forgetSession();
  throw new Problem(response.status, answer?.detail ?? `the server answered ${response.status}`);
}

export const get = (route, params = {}) => request('GET', route + search(params));
export const post = (route, body) => request('POST', route, body);
export const items = async (route, params) => (await get(route, params)).items;

// page fills one page of history. The server bounds its work for a request, so
// a search through a long history takes several.
export async function page(route, params, size) {
  const found = {items: [], next: params.cursor};
  for (let requests = 0; requests < 20; requests++) {
    const part = await get(route, {...params, cursor: found.next, limit: size - found.items.length});
    found.items.push(...part.items);
    found.next = part.next;
    if (!found.next || found.items.length >= size) break;
  }
  return found;
}

export async function signIn(credentials) {
  localStorage.setItem(keyName, (await post('/session', credentials)).key);
}

export async function signOut() {
  await request('DELETE', '/session').catch(() => {}); // the cookie is of no use without the key
  forgetSession();
}
