// The Node side of the package node. It reads one JSON request a line from
// descriptor 3, and writes one JSON reply a line to descriptor 4. Standard output
// is no use for that, because Dynamic's library logs there.
import { realpathSync } from 'node:fs';
import { createRequire } from 'node:module';
import { Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';

process.title = 'stepup-mpc';

// Standard input ends when the parent does, however it dies. A thread of its own
// waits for that, so that it is noticed even while this thread is stuck.
const exitWithParent = `
  const input = new (require('node:net').Socket)({ fd: 0, writable: false });
  input.on('close', () => process.kill(process.pid, 'SIGKILL')).resume();`;
new Worker(exitWithParent, { eval: true, execArgv: [], env: {} });

const ignore = () => {};
process.on('SIGINT', ignore); // Ctrl-C reaches us too, but the parent decides when to stop
process.on('SIGUSR1', ignore); // by default it opens a debugger, which could read shares
process.on('unhandledRejection', ignore); // one ceremony's fault must not end the others

const loading = import('@dynamic-labs-wallet/node').then((library) => {
  if (!library.getMPCSigner || !library.MessageHash) {
    throw new Error('this version lacks getMPCSigner or MessageHash');
  }
  return library;
});

// backupHeader returns two values of the library's core package, or none if it cannot.
// It takes the copy of core that the library itself uses, wherever npm or pnpm put it.
async function backupHeader() {
  try {
    const require = createRequire(realpathSync('node_modules/@dynamic-labs-wallet/node/package.json'));
    const manifest = pathToFileURL(require.resolve('@dynamic-labs-wallet/core/package.json'));
    const core = await import(new URL('index.esm.js', manifest)); // core fails to load by require
    const [appId, apiKey] = [core.PROD_RELAY_APP_ID, core.PROD_RELAY_API_KEY];
    const fits = (value) => typeof value === 'string' && /^[!-~]{1,4096}$/.test(value);
    return fits(appId) && fits(apiKey) ? { appId, apiKey } : {};
  } catch {
    return {};
  }
}

const hex = (bytes) => Buffer.from(bytes).toString('hex');

// Each operation returns a string: hex, except for an export's id.
const operations = {
  async sign({ library, signer, chain, roomId, share, message, path }) {
    if (chain === 'SVM') {
      return hex(await signer.sign(roomId, share, message, path));
    }
    const { r, s, v } = await signer.sign(roomId, share, new library.MessageHash(message), path);
    return hex(r).padStart(64, '0') + hex(s).padStart(64, '0') + hex([v]);
  },

  exportId: ({ signer, share }) => signer.exportID(share),

  async export({ signer, chain, roomId, share, exportId, path }) {
    const key = await signer.exportFullPrivateKey(roomId, share, exportId);
    if (!key) {
      throw new Error('the ceremony gave its key to another party');
    }
    return chain === 'SVM' ? key : signer.derivePrivateKeyFromXpriv(key, path);
  },
};

function run(library, request) {
  const { operation, chain, relay, roomId, exportId } = request;
  return operations[operation]({
    library,
    chain,
    roomId,
    exportId,
    signer: library.getMPCSigner({ chainName: chain, baseRelayUrl: relay }),
    share: JSON.parse(request.share),
    message: new Uint8Array(Buffer.from(request.message ?? '', 'base64')),
    path: request.path && new Uint32Array(request.path),
  });
}

async function answer(request) {
  let library;
  try {
    library = await loading;
    if (request.operation === 'backupHeader') {
      return await backupHeader();
    }
    const result = request.operation === 'load' ? '' : await run(library, request);
    return { result: typeof result === 'string' ? result : '' };
  } catch (error) {
    const text = String(error?.message ?? error).slice(0, 2000);
    return { error: text || 'no reason was given', notLoaded: !library };
  }
}

const requests = new Socket({ fd: 3, writable: false });
const replies = new Socket({ fd: 4, readable: false });
createInterface({ input: requests }).on('line', async (line) => {
  const request = JSON.parse(line);
  replies.write(JSON.stringify({ id: request.id, ...(await answer(request)) }) + '\n');
});
