// Plays a page that uses Dynamic's official JavaScript client, in front of a Go backend.
// usage: node page.mjs export|withdraw '{"baseUrl", "environmentId", "email", "otp", "origin", "replicas"}'
import assert from 'node:assert/strict';
import { connect, sdk } from './connect.mjs';

const given = JSON.parse(process.argv[3]);
// A browser would add the Origin header by itself.
const client = await connect(given, (url, init) => fetch(url, { ...init, headers: { ...init.headers, Origin: given.origin } }));

const byEmail = async (requestedScopes) =>
  sdk.verifyOTP({ otpVerification: await sdk.sendEmailOTP({ email: given.email }), verificationToken: given.otp, requestedScopes });

// Each request goes to the next replica.
let requests = 0;
async function post(path, { elevated, body } = {}) {
  const headers = { Authorization: `Bearer ${client.token}`, ...(elevated && { 'x-dyn-elevated-access-token': elevated }) };
  const replica = given.replicas[requests++ % given.replicas.length];
  const response = await fetch(replica + path, { method: 'POST', headers, body: JSON.stringify(body) });
  return { status: response.status, ...JSON.parse((await response.text()) || '{}') };
}

const journeys = {
  async export() {
    const challenge = await post('/export');
    assert.deepEqual([challenge.status, challenge.error, challenge.scopes], [403, 'step_up_required', ['wallet:export']]);

    await byEmail(challenge.scopes);
    const elevated = sdk.getElevatedAccessToken({ scope: challenge.scopes[0] });
    const exported = await post('/export', { elevated });
    assert.equal(exported.status, 200);
    assert.equal((await post('/export', { elevated })).error, 'step_up_required'); // the token is spent

    await sdk.refreshAuth();
    await byEmail(['user:update']);
    const withdrawal = await post('/withdraw', { elevated: sdk.getElevatedAccessToken({ scope: 'user:update' }) });
    assert.equal(withdrawal.error, 'step_up_required');
    console.log('exported', exported.address);
  },

  async withdraw() {
    const answer = ({ challenge }, token) => post('/proofs', { body: { challenge, token } });
    const [first, second] = [await post('/withdraw'), await post('/withdraw')];
    assert.deepEqual([first.status, first.acceptsToken, first.scopes], [403, true, ['user:update']]);
    await post('/withdraw'); // so that the other replica gets the answer to the first

    const { elevatedAccessToken: token } = await byEmail(first.scopes);
    assert.equal((await answer(first, token)).status, 204);
    assert.equal((await post('/withdraw')).status, 200);

    const third = await post('/withdraw');
    assert.equal(third.error, 'step_up_required');
    // The client would go on handing out this token, which is why a page must prove anew.
    assert.equal(sdk.getElevatedAccessToken({ scope: 'user:update' }), token);
    for (const challenge of [second, third]) {
      const { status, error } = await answer(challenge, token);
      assert.deepEqual([status, error], [422, 'invalid_token']);
    }
    assert.equal((await post('/withdraw')).status, 403);
  },
};

await byEmail();
await journeys[process.argv[2]]();
process.exit(0);
