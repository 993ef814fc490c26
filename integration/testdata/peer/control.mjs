// Drives a sandbox through its control routes, with Dynamic's official JavaScript client as the app.
// usage: node control.mjs COMMAND [ARG...]
import assert from 'node:assert/strict';
import { connect, sdk, start, totp } from './connect.mjs';

const sandbox = await start(process.argv.slice(2));
const client = await connect(sandbox);

async function control(path, body) {
  const post = { method: 'POST', headers: { 'Content-Type': 'application/json' }, body: JSON.stringify(body) };
  const response = await fetch(sandbox.controlUrl + path, body && post);
  const reply = await response.json();
  assert.ok(response.ok, reply.error);
  return reply;
}

// sendCode has a code emailed, and returns a function that submits the one in the inbox.
async function sendCode({ email }, requestedScopes) {
  const otpVerification = await sdk.sendEmailOTP({ email });
  const inbox = await control('/inbox?to=' + encodeURIComponent(email));
  return () => sdk.verifyOTP({ otpVerification, verificationToken: inbox.at(-1).code, requestedScopes });
}
const byEmail = async (user, scopes) => (await sendCode(user, scopes))();

await control('/settings', { otp: '' }); // random codes, so only the inbox can know them
const user = await control('/users', {});

const steps = {
  async 'the inbox has the code that signs in'() {
    await byEmail(user);
    assert.equal(client.user.id, user.id);
  },
  async 'a fault hits one request'() {
    const route = 'GET users/mfa/register/totp';
    await byEmail(user, ['credential:link']);
    await control('/faults', { route, status: 503, body: '{"error":"Try later"}' });
    await assert.rejects(sdk.registerTotpMfaDevice(), { status: 503, message: /Try later/ });
    await sdk.registerTotpMfaDevice();
    const requests = await control('/requests?route=' + encodeURIComponent(route));
    assert.deepEqual(requests.map((r) => r.status), [503, 200]);
  },
  async 'an elevated token and a code expire'() {
    const submit = await sendCode(user, ['wallet:export']);
    await control('/clock', { seconds: 601 });
    await assert.rejects(sdk.registerTotpMfaDevice(), { status: 403, message: /expired/ });
    await assert.rejects(submit(), { code: 'invalid_email_verification' });
  },
  async 'a session expires'() {
    await sdk.getMfaDevices();
    await control('/clock', { seconds: 7200 });
    await assert.rejects(sdk.getMfaDevices(), { status: 401 });
    await control('/clock', { seconds: -7801 });
    await sdk.logout();
  },
  async 'a user made with TOTP is asked for it'() {
    const guarded = await control('/users', { totp: true });
    await byEmail(guarded);
    assert.ok(sdk.isUserMissingMfaAuth());
    await sdk.authenticateTotpMfaDevice({ code: totp(guarded.totp.secret) });
    assert.ok(!sdk.isUserMissingMfaAuth());
    await sdk.logout();
  },
  async 'a sign-in waits for enrolment, saved codes and a name'() {
    await control('/settings', { requireMFA: true, requireSavedCodes: true, requiredFields: ['firstName'] });
    await byEmail(user);
    const device = await sdk.registerTotpMfaDevice();
    await sdk.authenticateTotpMfaDevice({ code: totp(device.secret) });
    assert.ok(sdk.isPendingRecoveryCodesAcknowledgment());
    await sdk.acknowledgeRecoveryCodes();
    assert.deepEqual(client.user.missingFields.map((field) => field.name), ['firstName']);
    await sdk.updateUser({ userFields: { firstName: 'Ada' } });
    assert.ok(sdk.isUserOnboardingComplete());
    assert.equal(client.user.scope, 'user:basic');
  },
};

for (const [name, step] of Object.entries(steps)) {
  try { await step(); } catch (error) { console.log('FAIL', name, '-', error); process.exit(1); }
  console.log('ok  ', name);
}
console.log(`${Object.keys(steps).length} passed`);
process.exit(0);
