// A test chooses what the stand-in does with the "act" of the share that it sends.
import { appendFileSync, writeSync } from 'node:fs';
import process from 'node:process'; // this makes standard input non-blocking

console.log('{"id":1,"error":"this line is the library logging, and no reply"}');

export class MessageHash {
  constructor(bytes) {
    this.bytes = bytes;
  }
}

const met = [];
let held = 0;
let release;
const released = new Promise((resolve) => (release = resolve));

const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);

const acts = {
  return: (share) => share.value,
  throw(share) {
    console.error(share);
    throw new Error(share.text);
  },
  // It reports what the process can see.
  report: () => JSON.stringify({ pid: process.pid, env: process.env, held }),
  // It answers only when so many jobs are running at once, and the last one first.
  meet: (share) =>
    new Promise((resolve) => {
      if (met.push(() => resolve(share.value)) === share.count) met.reverse().forEach((f) => f());
    }),
  hold: () => (held++, released),
  release: () => (release('released'), 'done'),
  crash: () => process.exit(7),
  garble: () => (writeSync(4, 'not JSON\n'), released),
  reject: () => (Promise.reject(new Error('nobody handles this')), 'done'),
  // It adds its value to a file, which outlasts the process, and then does another act.
  note: (share) => (appendFileSync('notes', share.value + '\n'), acts[share.next](share)),
  // It blocks the main thread for good, and never answers.
  block,
  // It answers, and then blocks the main thread for good.
  freeze() {
    setImmediate(block);
    return String(process.pid);
  },
};

const act = async (share) => acts[share.act](share);

export const getMPCSigner = ({ chainName, baseRelayUrl }) => ({
  exportID: (share) => (share.act ? act(share) : `${chainName} at ${baseRelayUrl}`),

  // By default, a signature is made of the arguments.
  async sign(roomId, share, message, path) {
    if (share.act) return act(share);
    if (chainName === 'SVM') return new Uint8Array([...Buffer.from(roomId), ...message]);
    return { r: message.bytes, s: new Uint8Array(path), v: 28 };
  },

  exportFullPrivateKey: (roomId, share, exportId) => (share.act ? act(share) : exportId),
  derivePrivateKeyFromXpriv: async (xprv, path) => Buffer.from(`${xprv}/${path}`.padEnd(32)).toString('hex'),
});
