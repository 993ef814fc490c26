// Has Dynamic's browser wallet package seal a share, or restore one from a sandbox on loopback.
// It reads one JSON request from standard input, and writes its result as the last line.
import { readFileSync } from 'node:fs';
import { register } from 'node:module';

register('./loader.mjs', import.meta.url);
const request = JSON.parse(readFileSync(0, 'utf8'));
if (new URL(request.root).hostname !== '127.0.0.1') throw new Error('the sandbox must be on loopback');

// The package fetches a file as it loads. Nothing else may leave but requests to the sandbox.
const send = fetch;
globalThis.fetch = async (input, init) => {
  const url = String(input.url ?? input);
  if (url.startsWith('file:')) return new Response(readFileSync(new URL(url)), { headers: { 'Content-Type': 'application/wasm' } });
  if (url.startsWith(request.root + '/')) return send(input, init);
  throw new Error('not the sandbox');
};
(await import('@dynamic-labs/logger')).Logger.setEmitErrors(false);
const { DynamicWalletClient } = await import('@dynamic-labs-wallet/browser');

const { environmentId, password } = request;
const actions = {
  seal: () => DynamicWalletClient.prototype.encryptKeyShare.call({ environmentId }, { keyShare: request.share, password }),
  async restore() {
    const client = new DynamicWalletClient({
      environmentId, authToken: request.session, forwardMPCClient: {},
      baseApiUrl: request.root, baseClientKeysharesRelayApiUrl: request.root + '/backup', baseMPCRelayApiUrl: request.root,
    });
    const [{ accountAddress }] = await client.getWallets();
    const [share] = await client.recoverEncryptedBackupByWallet({
      accountAddress, password, walletOperation: 'SIGN_MESSAGE', signedSessionId: request.signedSession, storeRecoveredShares: false,
    });
    return JSON.stringify(share);
  },
};
console.log('\n' + (await actions[request.action]()));
process.exit(0);
