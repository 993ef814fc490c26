// passkey has the browser use or create a passkey. See passkey.d.ts.
//
// It copies each field by name. A password manager replaces the browser's credential
// with an object of its own, on which toJSON and other methods may be missing or throw.
export async function passkey(data) {
  const options = JSON.parse(data);
  options.challenge = decode(options.challenge);
  for (const named of [options.user, options.allowCredentials, options.excludeCredentials].flat()) {
    if (named) named.id = decode(named.id);
  }
  const credential = await askBrowser(options);

  const response = {};
  for (const field of options.user ? creationFields : assertionFields) {
    const bytes = attempt(() => credential.response[field]);
    if (bytes?.byteLength) response[field] = encode(bytes);
  }
  if (options.user) response.transports = attempt(() => credential.response.getTransports());
  return JSON.stringify({
    id: credential.id,
    rawId: encode(credential.rawId),
    type: 'public-key',
    authenticatorAttachment: attempt(() => credential.authenticatorAttachment),
    clientExtensionResults: attempt(() => credential.getClientExtensionResults()) ?? {},
    response,
  });
}

// askBrowser replaces the browser's words for a refusal, which are meant for programmers.
async function askBrowser(options) {
  try {
    if (!navigator.credentials) throw new DOMException('', 'NotSupportedError');
    const credential = await navigator.credentials[options.user ? 'create' : 'get']({ publicKey: options });
    if (!credential) throw new DOMException('', 'NotAllowedError');
    return credential;
  } catch (cause) {
    const message = refusals[cause?.name] ?? 'The passkey did not work.';
    throw Object.assign(new Error(message, { cause }), { name: cause?.name ?? 'Error' });
  }
}

const refusals = {
  NotAllowedError: 'The passkey request was cancelled or timed out, or this device has no passkey for you.',
  InvalidStateError: 'This device already has a passkey for your account.',
  NotSupportedError: 'This browser or device cannot use passkeys.',
  ConstraintError: 'This device needs a screen lock or a PIN before it can keep a passkey.',
  SecurityError: 'Passkeys cannot be used at this address.',
};

const creationFields = ['clientDataJSON', 'attestationObject'];
const assertionFields = ['clientDataJSON', 'authenticatorData', 'signature', 'userHandle'];

function attempt(read) {
  try {
    return read() ?? undefined;
  } catch {
    return undefined;
  }
}

function decode(base64url) {
  return Uint8Array.from(atob(base64url.replaceAll('-', '+').replaceAll('_', '/')), (c) => c.charCodeAt(0));
}

function encode(bytes) {
  const base64 = btoa(String.fromCharCode(...new Uint8Array(bytes)));
  return base64.replaceAll('+', '-').replaceAll('/', '_').replaceAll('=', '');
}
