// Has Dynamic's JavaScript client sign its session, and presents that to the sandbox's backup host.
// usage: node restore.mjs COMMAND [ARG...]
import assert from 'node:assert/strict';
import { connect, sdk, start } from './connect.mjs';

const { getSignedSessionId } = await import('@dynamic-labs-sdk/client/core');
const sandbox = await start(process.argv.slice(2));
const client = await connect(sandbox);
await sdk.verifyOTP({ otpVerification: await sdk.sendEmailOTP({ email: sandbox.email }), verificationToken: sandbox.otp });
const wallet = client.user.verifiedCredentials.find((c) => c.walletName === 'dynamicwaas');

const recover = (signed) =>
  fetch(`${sandbox.backupUrl}/sdk/${sandbox.environmentId}/waas/${wallet.id}/keyShares/recover`, {
    method: 'POST',
    headers: { Authorization: `Bearer ${client.token}`, 'x-dyn-client-session-signature': signed },
    body: JSON.stringify({ keyShareIds: [wallet.walletProperties.keyShares[0].externalKeyShareId] }),
  });

for (const step of ['after the sign-in', 'after a refresh']) {
  const { signature } = await getSignedSessionId(client);
  const reply = await recover(signature);
  assert.equal(reply.status, 200, step);
  assert.ok((await reply.json()).keyShares[0].encryptedAccountCredential, step);
  assert.equal((await recover(signature)).status, 401, 'its nonce serves once');
  await sdk.refreshAuth();
}
console.log('the signed session was accepted');
process.exit(0);
