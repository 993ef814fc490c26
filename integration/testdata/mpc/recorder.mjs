// Loaded with --import, this replaces the package's two ceremonies, which need
// Dynamic's relay. Everything else in the package stays real.
import { appendFileSync, writeFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { EcdsaSignature, getMPCSigner } from '@dynamic-labs-wallet/node';

const { PID_FILE, RELAY, RECORD, XPRV } = process.env;
if (PID_FILE) writeFileSync(PID_FILE, String(process.pid));

const filled = (length, byte) => new Uint8Array(length).fill(byte);
const results = {
  EVM: new EcdsaSignature(filled(32, 1), filled(32, 2), 28, filled(70, 3)),
  SVM: filled(64, 4),
};

for (const chainName of ['EVM', 'SVM']) {
  const prototype = Object.getPrototypeOf(getMPCSigner({ chainName, baseRelayUrl: RELAY }));
  // Each call is one line, which shows every value and its class.
  prototype.sign = async function (...args) {
    const whole = { depth: null, maxArrayLength: null, maxStringLength: null, breakLength: Infinity, compact: true };
    appendFileSync(RECORD, `${this.constructor.name} ${this.URL} ${inspect(args, whole)}\n`);
    return results[chainName];
  };
  prototype.exportFullPrivateKey = async () => XPRV;
}
