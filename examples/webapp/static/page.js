// The example's screens. Text from the server is only ever set as textContent.
import { passkey } from './passkey.js';
import { withStepUp } from './stepup.js';

const $ = (id) => document.getElementById(id);
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
const cancelled = new Error('Cancelled. Nothing was changed.');

const send = withStepUp({ proofs: '/api/proofs', choose, answer });

// json returns the body of a reply, and throws if it is an error.
async function json(response) {
  const body = await response.json().catch(() => null);
  if (response.ok) return body;
  const wait = response.headers.get('Retry-After');
  const message = body?.message ?? 'That was not accepted.';
  throw Object.assign(new Error(wait ? `${message} (${wait} seconds)` : message), { status: response.status });
}

const api = async (method, path, body) => json(await send(`/api/${path}`, { method, body }));
const sandbox = async (path, fields) =>
  json(await fetch(`/sandbox/${path}`, { method: 'POST', body: new URLSearchParams(fields) }));

// show displays a screen, and resolves to the button that the person presses there.
// The screen then stays inert until the next one, so nothing is sent twice.
function show(id) {
  for (const screen of document.querySelectorAll('section')) screen.hidden = screen.id !== id;
  $(id).inert = false;
  $(id).querySelector(id === 'code' ? 'input' : 'h1').focus();
  return new Promise((resolve, reject) => {
    $(id).onsubmit = (event) => {
      event.preventDefault();
      $(id).inert = true;
      $('notice').textContent = $('problem').textContent = '';
      if (event.submitter.value === 'cancel') reject(cancelled);
      else resolve(event.submitter);
    };
  });
}

function report(error) {
  $(error === cancelled ? 'notice' : 'problem').textContent = error.message;
}

function explain(operation) {
  for (const reason of document.querySelectorAll('.reason')) {
    reason.replaceChildren();
    if (operation) reason.append('You asked to ', element('strong', { textContent: operation }), '.');
  }
}

async function choose({ operation, credentials }) {
  explain(operation);
  $('choices').replaceChildren(...credentials.map(({ label }, i) =>
    element('button', { textContent: `Use ${label}`, value: i, className: i ? 'second' : '' })));
  return credentials[(await show('choose')).value];
}

async function answer(proof) {
  if (!proof.id) explain(''); // it proves the new credential of a link
  if (proof.kind === 'passkey') {
    $('passkey-title').textContent = proof.id ? 'Use your passkey' : 'Add a passkey';
    await show('passkey');
    return passkey(proof.data);
  }
  if (proof.kind === 'blockchain') {
    $('message').textContent = proof.data;
    await show('wallet');
    return sandbox('sign', { message: proof.data }); // a real page calls personal_sign
  }
  return askCode(proof);
}

async function askCode({ id, kind, label, wrong, resend }) {
  if (wrong) $('problem').textContent = 'That code is not right. Try again.';
  $('source').textContent = `From the sandbox, for your ${label}`;
  $('resend').hidden = kind !== 'email';
  for (;;) {
    $('hint').textContent = await sandbox('code', { id, kind });
    $('answer').value = '';
    if ((await show('code')).value !== 'resend') return $('answer').value;
    await resend().then(json).then(() => { $('notice').textContent = 'A new code was sent.'; }, report);
  }
}

// Each action resolves to what the person is told afterwards.
const actions = {
  async export() {
    const { address, key } = await api('POST', 'export');
    [$('address').textContent, $('secret').textContent] = [address, key];
    await show('key');
    $('secret').textContent = '';
    return '';
  },
  async wallet() {
    await api('POST', `wallets/${await sandbox('address')}`);
    return 'The wallet is linked.';
  },
  async passkey() {
    await api('POST', 'passkeys');
    return 'The passkey is added.';
  },
  async unlink(button) {
    await api('DELETE', `credentials/${encodeURIComponent(button.dataset.id)}`);
    return 'It is unlinked.';
  },
  async withdraw(button) {
    await api('POST', 'withdraw', new URLSearchParams(new FormData(button.form)));
    return 'The withdrawal is confirmed.';
  },
  async signout() {
    await api('POST', 'signout');
    return 'You are signed out.';
  },
};

function row({ id, label, embedded }) {
  const item = element('li');
  item.append(element('span', { textContent: embedded ? `embedded ${label}` : label }));
  if (!embedded) {
    const button = element('button', { textContent: 'Unlink', value: 'unlink', className: 'quiet', ariaLabel: `Unlink ${label}` });
    button.dataset.id = id;
    item.append(button);
  }
  return item;
}

async function home() {
  try {
    $('credentials').replaceChildren(...(await api('GET', 'credentials')).map(row));
  } catch (error) {
    if (error.status === 401) return sandbox('signin', { totp: (await show('signin')).value });
    report(error);
  }
  const button = await show('account');
  $('notice').textContent = await actions[button.value](button);
}

async function run() {
  for (;;) await home().catch(report);
}

run();
