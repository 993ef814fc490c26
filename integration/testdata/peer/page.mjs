// Plays a page that uses Dynamic's official JavaScript client, in front of a Go backend.
// usage: node page.mjs '{"baseUrl", "environmentId", "email", "otp", "origin", "backend"}'
import assert from 'node:assert/strict';
import { connect, sdk } from './connect.mjs';

const given = JSON.parse(process.argv[2]);
// A browser would add the Origin header by itself.
const client = await connect(given, (url, init) => fetch(url, { ...init, headers: { ...init.headers, Origin: given.origin } }));

const byEmail = async (requestedScopes) =>
  sdk.verifyOTP({ otpVerification: await sdk.sendEmailOTP({ email: given.email }), verificationToken: given.otp, requestedScopes });

async function post(path, token) {
  const headers = { Authorization: `Bearer ${client.token}`, ...(token && { 'x-dyn-elevated-access-token': token }) };
  const response = await fetch(given.backend + path, { method: 'POST', headers });
  return { status: response.status, ...(await response.json()) };
}

await byEmail();
const challenge = await post('/export');
assert.deepEqual([challenge.status, challenge.error, challenge.scopes], [403, 'step_up_required', ['wallet:export']]);

await byEmail(challenge.scopes);
const token = sdk.getElevatedAccessToken({ scope: challenge.scopes[0] });
const exported = await post('/export', token);
assert.equal(exported.status, 200);
assert.equal((await post('/export', token)).error, 'step_up_required'); // the token is spent

await sdk.refreshAuth();
await byEmail(['user:update']);
assert.equal((await post('/withdraw', sdk.getElevatedAccessToken({ scope: 'user:update' }))).error, 'step_up_required');

console.log('exported', exported.address);
process.exit(0);
