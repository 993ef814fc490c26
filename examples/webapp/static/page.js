// The account's screen, and what each of its buttons does.
import { explain, read } from './messages.js';
import { answer, choose } from './prompts.js';
import { sandbox } from './sandbox.js';
import { $, cancelled, clearScreen, element, say, show } from './screens.js';
import { withStepUp } from './stepup.js';

const send = withStepUp({ proofs: '/api/proofs', choose, answer });
const api = async (method, path, body) => read(await send(`/api/${path}`, { method, body }));

const suggestedAmount = '25';
let amount = suggestedAmount;

// Each action resolves to what the person is told afterwards.
const actions = {
  async export() {
    const { address, key } = await api('POST', 'export');
    await show('key', { address, secret: key });
    clearScreen();
  },
  async wallet() {
    await api('POST', `wallets/${await sandbox('address')}`);
    return 'The wallet is linked.';
  },
  async passkey() {
    await api('POST', 'passkeys');
    return 'The passkey is added.';
  },
  // One proof allows every unlink for ten minutes, so the backend may ask nothing.
  async unlink({ dataset: { id, label } }) {
    await show('unlink', { label });
    await api('DELETE', `credentials/${encodeURIComponent(id)}`);
    return `Your ${label} is unlinked.`;
  },
  async withdraw() {
    amount = $('amount').value;
    await api('POST', 'withdraw', new URLSearchParams({ amount }));
    return 'The withdrawal is confirmed.';
  },
  async signin(button) {
    await changeUser(() => sandbox('signin', { totp: button.name === 'totp' }));
  },
  async signout() {
    await changeUser(() => api('POST', 'signout'));
    return 'You are signed out.';
  },
  async reload() {},
};

// outcomes says what a lost connection means for each action that changes something.
const listOutcome = {
  unknown: 'The change may have been made. Check the list before you try again.',
  notDone: 'Nothing was changed.',
};
const outcomes = {
  wallet: listOutcome,
  passkey: listOutcome,
  unlink: listOutcome,
  withdraw: {
    unknown: 'The payment may have been made. Check before you try again.',
    notDone: 'No payment was made.',
  },
  signout: { unknown: 'You may still be signed in.' },
};

// Tabs share the session's cookie, so each tells the others when it may have changed.
const tabs = new BroadcastChannel('session');
tabs.onmessage = startOver;
addEventListener('pageshow', (event) => event.persisted && startOver()); // after Back or Forward

function startOver() {
  document.body.replaceChildren();
  location.reload();
}

async function changeUser(request) {
  clearScreen();
  amount = suggestedAmount;
  await request().finally(() => tabs.postMessage('changed'));
}

function row({ id, label, embedded }) {
  const item = element('li');
  item.append(element('span', { textContent: embedded ? `embedded ${label}` : label }));
  if (!embedded) {
    const button = element('button', {
      textContent: 'Unlink', value: 'unlink', className: 'quiet', ariaLabel: `Unlink ${label}`,
    });
    Object.assign(button.dataset, { id, label });
    item.append(button);
  }
  return item;
}

// home resolves to the button of the next action. If the account does not load, the cause goes
// on the screen, where it hides nothing that was said about the last action.
function home() {
  return api('GET', 'credentials').then(
    (listed) => show('account', { credentials: (listed ?? []).map(row), amount }),
    (error) => (error.status === 401 ? show('signin') : show('failed', { cause: error.message })),
  );
}

async function run() {
  for (;;) {
    const button = await home();
    try {
      say('notice', (await actions[button.value](button)) ?? '');
    } catch (error) {
      say(error === cancelled ? 'notice' : 'problem', explain(error, outcomes[button.value]));
    }
  }
}

run();
