// Reads a JSON list of {address, signature, context}, and prints for each whether viem accepts
// the signature. The context is the one that was sent to Dynamic.
import { json } from 'node:stream/consumers';
import { verifyMessage, verifyTypedData } from 'viem';

const verdicts = [];
for (const { address, signature, context } of await json(process.stdin)) {
  verdicts.push(
    context.evmMessage
      ? await verifyMessage({ address, signature, message: context.evmMessage })
      : await verifyTypedData({ address, signature, ...context.evmTypedData }),
  );
}
console.log(verdicts.join(' '));
