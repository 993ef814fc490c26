// passkey takes the data of a challenge or a link, has the browser use or create a
// passkey, and returns the answer.
//
// It copies each field by name. A password manager replaces the browser's credential
// with an object of its own, on which toJSON and other methods may be missing or throw.
export async function passkey(data) {
  const options = JSON.parse(data);
  options.challenge = decode(options.challenge);
  for (const named of [options.user, options.allowCredentials, options.excludeCredentials].flat()) {
    if (named) named.id = decode(named.id);
  }
  const credential = await navigator.credentials[options.user ? 'create' : 'get']({ publicKey: options });
  if (!credential) throw new Error('No passkey was chosen.');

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
