// Reads a JSON list of {document, signature}, where the document is the text of typed data. For
// each it prints the address that viem recovers and the one that ethers does, or "" for a refusal.
import { json } from 'node:stream/consumers';
import { verifyTypedData } from 'ethers';
import { recoverTypedDataAddress } from 'viem';

const attempt = (recover) => Promise.resolve().then(recover).catch(() => '');

const results = [];
for (const { document, signature } of await json(process.stdin)) {
  const data = JSON.parse(document);
  const { EIP712Domain, ...types } = data.types; // ethers works the domain's type out itself
  results.push({
    viem: await attempt(() => recoverTypedDataAddress({ ...data, signature })),
    ethers: await attempt(() => verifyTypedData(data.domain, types, data.message, signature)),
  });
}
console.log(JSON.stringify(results));
