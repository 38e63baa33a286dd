import * as api from '../api.js';
import {h} from '../dom.js';
import {field, form, input, notice, submitButton} from '../ui.js';

export function signInPage(onSignedIn, refusal) {
  document.title = 'Sign in · sidehook';
  const token = input('token', '', {type: 'password', required: true, autocomplete: 'current-password'});
  const account = h('input', {hidden: true, autocomplete: 'username', value: 'admin'}); // for password managers
  return h('main.sign-in',
    h('img', {src: 'assets/logo.svg', alt: ''}),
    h('h1', 'Sign in to sidehook'),
    h('.card.padded',
      refusal && notice('warn', 'The link did not work', refusal),
      form([account, field('Admin token', token)], submitButton('Sign in'), async values => {
        await api.signIn(values);
        onSignedIn();
      })),
    h('p.hint', 'No token at hand? Run ', h('code', 'sidehook dashboard'), ' on the server for a link that signs you in.'));
}
