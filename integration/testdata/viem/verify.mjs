// Reads a JSON list of {address, signature, context}, and prints for each whether viem accepts
// the signature. The context is the one that was sent to Dynamic.
import { json } from 'node:stream/consumers';
import { verifyMessage, verifyTypedData } from 'viem';
import { verifyAuthorization } from 'viem/utils';

function verify({ address, signature, context: { evmMessage, evmTypedData, eip7702Auth } }) {
  if (evmMessage) return verifyMessage({ address, signature, message: evmMessage });
  if (eip7702Auth) return verifyAuthorization({ address, signature, authorization: eip7702Auth });
  return verifyTypedData({ address, signature, ...evmTypedData });
}

console.log(JSON.stringify(await Promise.all((await json(process.stdin)).map(verify))));
