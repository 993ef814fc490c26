// Signs each request on standard input with the package's own delegatedSignMessage.
import { json } from 'node:stream/consumers';
import { createDelegatedWalletClient, delegatedSignMessage } from '@dynamic-labs-wallet/node';

const { client, requests } = await json(process.stdin);
for (const address of [client.baseApiUrl, client.baseMPCRelayApiUrl]) {
  if (!/^(http:\/\/)?127\.0\.0\.1:\d+$/.test(address)) throw new Error(`${address} is not on loopback`);
}
for (const request of requests) {
  await delegatedSignMessage(createDelegatedWalletClient(client), request);
}
process.exit(0);
