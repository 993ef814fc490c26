// The two screens that withStepUp needs: choosing a credential, and proving it.
import { describe, explain, read } from './messages.js';
import { passkey } from './passkey.js';
import { sandbox } from './sandbox.js';
import { $, element, say, show } from './screens.js';
import { anotherMethod } from './stepup.js';

let operation = ''; // of the challenge that is being answered

// reason tells the person why they are asked. The new credential of a link needs no reason.
function reason(isLink) {
  return !isLink && ['You asked to ', element('strong', { textContent: operation }), '.'];
}

export async function choose(challenge) {
  const { credentials, problem, again } = challenge;
  operation = challenge.operation;
  if (problem) say('problem', describe(problem));
  const choices = credentials.map(({ label }, i) =>
    element('button', { textContent: `Use ${label}`, value: i, className: i ? 'second' : '' }));
  return credentials[(await show('choose', { reason: reason(false), again, choices })).value];
}

export function answer(proof) {
  const ask = { passkey: askPasskey, blockchain: askWallet }[proof.kind] ?? askCode;
  return ask(proof, { reason: reason(!proof.id), other: proof.hasOthers });
}

async function askPasskey({ id, data, hasOthers }, parts) {
  const title = id ? 'Use your passkey' : 'Add a passkey';
  while ((await show('passkey', { ...parts, title })).value !== 'other') {
    try {
      return await passkey(data);
    } catch (error) {
      say('problem', error.message);
      if (hasOthers) break;
    }
  }
  return anotherMethod;
}

async function askWallet({ data }, parts) {
  if ((await show('wallet', { ...parts, message: data })).value === 'other') return anotherMethod;
  return sandbox('sign', { message: data }); // a real page calls personal_sign
}

async function askCode({ id, kind, label, wrong, problem, resend }, parts) {
  const canResend = kind === 'email' || kind === 'phoneNumber';
  if (wrong) say('problem', 'That code is not right. Try again.');
  // A code that is used up needs a new one, which no wait would mend.
  else if (problem) say('problem', describe(canResend ? { message: problem.message } : problem));

  const source = `From the sandbox, for your ${label}`;
  for (;;) {
    const hint = await sandbox('code', { id, kind });
    const button = await show('code', { ...parts, source, hint, resend: canResend });
    if (button.value === 'other') return anotherMethod;
    if (button.value !== 'resend') return $('answer').value;
    try {
      await read(await resend());
      say('notice', 'A new code was sent.');
    } catch (error) {
      if (error.status === 401 || error.status === 404) throw error; // no code can help now
      say('problem', explain(error));
    }
  }
}
