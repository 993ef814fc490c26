// The Node side of the package node. It reads one JSON request a line from
// descriptor 3, and writes JSON replies, one a line, to descriptor 4. Standard
// output is no use for that, because Dynamic's library logs there.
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
// A terminal and systemd signal us along with the parent, but the parent decides when to stop.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, ignore);
process.on('SIGUSR1', ignore); // by default it opens a debugger, which could read shares
process.on('unhandledRejection', ignore); // one ceremony's fault must not end the others

// Unusable is a fault of the package as it is installed. Its message holds no secret.
class Unusable extends Error {}

// need returns an object of the library, once it is known to have these functions.
function need(object, ...names) {
  const missing = names.filter((name) => typeof object?.[name] !== 'function');
  if (missing.length > 0) throw new Unusable(`it lacks ${missing.join(' and ')}`);
  return object;
}

const messageOf = (error) => String(error?.message ?? error).slice(0, 2000) || 'no reason was given';

let library, loadError;
try {
  library = need(await import('@dynamic-labs-wallet/node'), 'getMPCSigner', 'MessageHash');
} catch (error) {
  loadError = new Unusable(messageOf(error));
}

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
  async sign({ signer, chain, roomId, share, message, path }) {
    need(signer, 'sign');
    if (chain === 'SVM') {
      return hex(await signer.sign(roomId, share, message, path));
    }
    const { r, s, v } = await signer.sign(roomId, share, new library.MessageHash(message), path);
    return hex(r).padStart(64, '0') + hex(s).padStart(64, '0') + hex([v]);
  },

  // An export begins here, so what it lacks is found before the person is asked for a proof.
  exportId({ signer, chain, share }) {
    const derives = chain === 'EVM' ? ['derivePrivateKeyFromXpriv'] : [];
    return need(signer, 'exportID', 'exportFullPrivateKey', ...derives).exportID(share);
  },

  async export({ signer, chain, roomId, share, exportId, path }) {
    const key = await signer.exportFullPrivateKey(roomId, share, exportId);
    if (!key) {
      throw new Error('the ceremony gave its key to another party');
    }
    return chain === 'SVM' ? key : signer.derivePrivateKeyFromXpriv(key, path);
  },
};

function run(request) {
  const { operation, chain, relay, roomId, exportId } = request;
  return operations[operation]({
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
  try {
    if (loadError) throw loadError;
    if (request.operation === 'backupHeader') return await backupHeader();
    const result = request.operation === 'load' ? '' : await run(request);
    return { result: typeof result === 'string' ? result : '' };
  } catch (error) {
    return error instanceof Unusable ? { unusable: error.message } : { error: messageOf(error) };
  }
}

const requests = new Socket({ fd: 3, writable: false });
const replies = new Socket({ fd: 4, readable: false });
const write = (reply) =>
  new Promise((resolve, reject) => {
    replies.write(JSON.stringify(reply) + '\n', (error) => (error ? reject(error) : resolve()));
  });

// A job begins only once the pipe holds the line that says so. If this process dies, the
// parent then knows which jobs the next one can run.
for await (const line of createInterface({ input: requests })) {
  const request = JSON.parse(line);
  await write({ id: request.id, begun: true });
  answer(request).then((outcome) => write({ id: request.id, ...outcome }));
}
