import {h, icon} from './dom.js';
import {toast} from './ui.js';

const tokenPattern = /"(?:[^"\\]|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s{}[\],:]+/g;
const maxColoured = 100_000; // characters; past it the elements would be too many

function isJSON(text) {
  try {
    return typeof JSON.parse(text) === 'object';
  } catch {
    return false;
  }
}

// layOut indents and colours JSON as text, so that digits and the order of keys stay as they were sent.
function layOut(text) {
  const tokens = text.match(tokenPattern);
  const lines = [];
  let depth = 0;
  tokens.forEach((token, i) => {
    const closes = token === '}' || token === ']';
    if (closes) depth--;
    if (i === 0 || closes || ['{', '[', ','].includes(tokens[i - 1])) lines.push(h('span.line', {style: {'--depth': depth}}));
    if (token === '{' || token === '[') depth++;
    const kind = tokens[i + 1] === ':' ? 'key' : token.startsWith('"') ? 'string' : /^[\w-]/.test(token) && 'literal';
    lines.at(-1).append(kind ? h(`span.json-${kind}`, token) : token.replace(':', ': '));
  });
  return lines;
}

async function copy(text, shown) {
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(text);
  } else { // over plain HTTP, other than on loopback
    getSelection().selectAllChildren(shown);
    if (!document.execCommand('copy')) throw new Error('not allowed');
  }
}

// code shows text as it is, with a button that copies it.
export function code(text, label) {
  const shown = h('code');
  for (const part of text.length <= maxColoured && isJSON(text) ? layOut(text) : [text]) shown.append(part);
  const copier = h('button.copy', {type: 'button', title: 'Copy', 'aria-label': `Copy ${label}`}, icon('copy'));
  copier.addEventListener('click', () => copy(text, shown).then(() => {
    copier.replaceChildren(icon('check'));
    setTimeout(() => copier.replaceChildren(icon('copy')), 1500);
  }, () => toast('The browser did not allow copying. Select the text instead.', 'bad')));
  return h('.code', h('pre', shown), copier);
}

export const labelledCode = (label, text) => text && h('.labelled', h('h3', label), code(text, label.toLowerCase()));
