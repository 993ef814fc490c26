// Tests of static/stepup.js against a scripted server. Run them with node --test.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { anotherMethod, ConnectionError, problemOf, withStepUp } from './static/stepup.js';

const email = { id: 'e', kind: 'email', label: 'email ann@example.com' };
const key = { id: 'k', kind: 'passkey', label: 'passkey' };

// A reply is [status, body, headers], or a function that takes over the response.
const challenge = (fields) => [403, {
  error: 'step_up_required', challenge: 'c', operation: 'withdraw $25', scopes: ['user:update'],
  credentials: [email], ...fields,
}];
const link = [202, { challenge: 'l', kind: 'email', data: '' }];
const begun = (data = '') => [200, { data }];
const proved = [204];
const paid = [200, 'paid'];
const wrongCode = [422, { error: 'invalid_code' }];
const limited = [429, { error: 'rate_limited', message: 'Ask for a new code.' }, { 'Retry-After': '60' }];
const dropped = (response) => response.destroy();

// serve gives the replies in turn, and fails the test unless each is asked for once. Its send
// picks the first credential and answers 123456, unless options has other screens.
async function serve(t, replies, options) {
  const requests = [];
  const server = createServer(async (request, response) => {
    const { method, url, headers } = request;
    const reply = replies[requests.length] ?? [500];
    requests.push({ method, url, headers, body: await text(request) });
    if (typeof reply === 'function') return reply(response);
    response.writeHead(reply[0], { 'Content-Type': 'application/json', ...reply[2] });
    response.end(JSON.stringify(reply[1]));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => {
    server.close().closeAllConnections();
    assert.equal(requests.length, replies.length);
  });
  const origin = `http://127.0.0.1:${server.address().port}`;
  const choose = t.mock.fn(options?.choose ?? (({ credentials }) => credentials[0]));
  const answer = t.mock.fn(options?.answer ?? (() => '123456'));
  const send = withStepUp({ ...options, proofs: `${origin}/proofs`, choose, answer });
  const url = `${origin}/pay`;
  return {
    send, url, requests,
    pay: (init) => send(url, { method: 'POST', ...init }),
    proofs: () => requests.filter(({ url }) => url === '/proofs').map(({ body }) => JSON.parse(body)),
    chosen: () => choose.mock.calls.map((call) => call.arguments[0]),
    asked: () => answer.mock.calls.map((call) => call.arguments[0]),
  };
}

test('a reply that is no challenge comes back whole', async (t) => {
  const replies = [paid, [403, { error: 'refused' }], [403, { challenge: 'captcha' }], [202, { challenge: 7 }]];
  const s = await serve(t, replies);
  for (const [status, body] of replies) {
    const response = await s.pay();
    assert.deepEqual([response.status, await response.json()], [status, body]);
  }
});

test('a stream comes back before it ends', async (t) => {
  const s = await serve(t, [(response) => response.writeHead(202).write('working')]);
  assert.equal((await s.pay()).status, 202);
});

const init = { method: 'PUT', headers: { Authorization: 'Bearer jwt' }, body: 'amount=25' };
for (const [name, args] of Object.entries({
  'a URL': (url) => [new URL(url), init],
  'a Request': (url) => [new Request(url, init)],
  'a Request with options': (url) => [new Request(url, { headers: init.headers }), { method: 'PUT', body: init.body }],
  'a stream': (url) => [url, { ...init, body: new Blob([init.body]).stream(), duplex: 'half' }],
})) {
  test(`${name} is repeated whole, and its session goes with the proofs`, async (t) => {
    const s = await serve(t, [challenge(), begun(), proved, paid]);
    assert.equal(await (await s.send(...args(s.url))).json(), 'paid');
    assert.deepEqual(s.proofs(), [{ challenge: 'c', credential: 'e' }, { challenge: 'c', answer: '123456' }]);
    assert.deepEqual(s.requests.map(({ headers }) => headers.authorization), Array(4).fill('Bearer jwt'));
    assert.deepEqual(s.requests[3], s.requests[0]);
    assert.deepEqual([s.requests[3].method, s.requests[3].body], ['PUT', 'amount=25']);
  });
}

test("a proof keeps the request's cookie setting, but not the type of its form", async (t) => {
  const modes = [];
  const s = await serve(t, [challenge(), begun(), proved, paid], {
    fetch: (request) => (modes.push(request.credentials), fetch(request)),
  });
  await s.pay({ body: new FormData(), credentials: 'include' });
  assert.deepEqual(modes, Array(4).fill('include'));
  assert.doesNotMatch(s.requests[1].headers['content-type'], /multipart/);
});

test('after too many wrong codes, a new one can be sent', async (t) => {
  const s = await serve(t, [challenge(), begun(), wrongCode, wrongCode, limited, begun(), proved, paid], {
    async answer({ problem, resend }) {
      if (problem?.status === 429) assert.ok((await resend()).ok);
      return '123456';
    },
  });
  assert.equal((await s.pay()).status, 200);
  assert.deepEqual(s.asked().map(({ wrong }) => wrong), [false, true, true, false]);
  assert.equal(s.asked()[3].problem.message, 'Ask for a new code.');
  assert.deepEqual(s.proofs()[4], { challenge: 'c', credential: 'e' });
});

test('the person can go back and choose another method', async (t) => {
  const picks = [key, email];
  const s = await serve(t, [challenge({ credentials: [key, email] }), begun('{}'), begun(), proved, paid], {
    choose: () => picks.shift(),
    answer: ({ kind }) => (kind === 'passkey' ? anotherMethod : '123456'),
  });
  assert.equal((await s.pay()).status, 200);
  assert.deepEqual(s.chosen()[1].credentials, [key, email]);
});

test('with one credential there is no other method to go back to', async (t) => {
  const s = await serve(t, [challenge(), begun()], { answer: () => anotherMethod });
  await assert.rejects(s.pay(), /no other method/);
  assert.equal(s.asked()[0].hasOthers, false);
});

for (const [name, failure] of Object.entries({
  'is refused': [begun('{}'), wrongCode],
  'is over its limit': [limited],
  'is turned off': [[403, { error: 'no_method' }]],
})) {
  test(`when a method ${name}, the others are offered`, async (t) => {
    const s = await serve(t, [challenge({ credentials: [key, email] }), ...failure, begun(), proved, paid]);
    assert.equal((await s.pay()).status, 200);
    assert.deepEqual(s.chosen()[1].credentials, [email]);
    assert.equal(s.chosen()[1].problem.status, failure.at(-1)[0]);
  });
}

test('a page that insists on a failing method does not ask for ever', async (t) => {
  const s = await serve(t, [challenge({ credentials: [key, email] }), limited, limited], { choose: () => email });
  assert.equal((await s.pay()).status, 429);
});

test('when the last method fails, its reply comes back', async (t) => {
  const response = await (await serve(t, [challenge(), limited])).pay();
  assert.equal((await problemOf(response)).retryAfter, 60);
  assert.equal((await response.json()).error, 'rate_limited');
});

for (const [status, error] of [[401, 'unauthorized'], [404, 'challenge_not_found'], [502, 'upstream']]) {
  test(`a ${status} from a proof ends the call, and nothing is repeated`, async (t) => {
    const s = await serve(t, [challenge({ credentials: [email, key] }), begun(), [status, { error }]]);
    assert.equal((await problemOf(await s.pay())).error, error);
  });
}

test('no_method tells when a credential will be old enough', async (t) => {
  const s = await serve(t, [[403, { error: 'no_method', availableAt: '2030-01-02T03:04:05+01:00' }]]);
  assert.equal((await problemOf(await s.pay())).availableAt.toISOString(), '2030-01-02T02:04:05.000Z');
});

test('a link is not repeated, and its own step-up is answered', async (t) => {
  const s = await serve(t, [link, challenge(), begun(), proved, proved]);
  assert.equal((await s.pay()).status, 204);
  assert.deepEqual(s.proofs().map(({ challenge }) => challenge), ['l', 'c', 'c', 'l']);
  assert.deepEqual(s.asked().map(({ id }) => id), [undefined, 'e']);
});

test("the page's token answers a challenge that accepts one, under the current session", async (t) => {
  let session = 'old';
  const s = await serve(t, [challenge({ acceptsToken: true, credentials: [] }), proved, paid], {
    token({ operation, scopes }) {
      session = 'new';
      return `${scopes} to ${operation}`;
    },
    fetch(request) {
      request.headers.set('Authorization', session);
      return fetch(request);
    },
  });
  assert.equal((await s.pay()).status, 200);
  assert.deepEqual(s.proofs(), [{ challenge: 'c', token: 'user:update to withdraw $25' }]);
  assert.deepEqual(s.requests.map(({ headers }) => headers.authorization), ['old', 'new', 'new']);
});

test('a refused token ends the call', async (t) => {
  const replies = [challenge({ acceptsToken: true }), [422, { error: 'invalid_token' }]];
  const s = await serve(t, replies, { token: () => 'stale' });
  assert.equal((await problemOf(await s.pay())).error, 'invalid_token');
});

test('the screens answer unless both the challenge and the page take a token', async (t) => {
  for (const [fields, options] of [[{ acceptsToken: true }, {}], [{}, { token: assert.fail }]]) {
    const s = await serve(t, [challenge(fields), begun(), proved, paid], options);
    assert.equal((await s.pay()).status, 200);
  }
});

test('a challenge that the page has no way to answer comes back', async (t) => {
  for (const credentials of [[], null]) {
    const s = await serve(t, [challenge({ acceptsToken: true, credentials })]);
    assert.equal((await (await s.pay()).json()).error, 'step_up_required');
  }
});

for (const [when, mayHaveRun, replies] of [
  ['the request', true, [dropped]],
  ['the choice', false, [challenge(), dropped]],
  ["the choice's reply", false, [challenge(), (response) => response.write('{', () => response.destroy())]],
  ['the answer', false, [challenge(), begun(), dropped]],
  ['the repeated request', true, [challenge(), begun(), proved, dropped]],
  ['a second proof of the same operation', true, [challenge(), begun(), proved, challenge(), dropped]],
  ["a link's answer", true, [link, dropped]],
]) {
  test(`a connection lost during ${when} has mayHaveRun ${mayHaveRun}`, async (t) => {
    const error = await (await serve(t, replies)).pay().catch((error) => error);
    assert.ok(error instanceof ConnectionError && error instanceof TypeError);
    assert.equal(error.mayHaveRun, mayHaveRun);
  });
}

test('a second challenge for the same operation is marked', async (t) => {
  const steps = ['sign', 'withdraw', 'withdraw'].flatMap((operation) => [challenge({ operation }), begun(), proved]);
  const s = await serve(t, [...steps, paid]);
  await s.pay();
  assert.deepEqual(s.chosen().map(({ again }) => again), [false, false, true]);
});

test('what a screen throws cancels the call', async (t) => {
  const cancelled = new TypeError('cancelled');
  const s = await serve(t, [challenge(), begun()], { answer: () => Promise.reject(cancelled) });
  await assert.rejects(s.pay(), (error) => error === cancelled);
});

test('an abort ends the call while a screen waits', async (t) => {
  const controller = new AbortController();
  const s = await serve(t, [challenge()], { choose: () => new Promise(() => controller.abort()) });
  await assert.rejects(s.pay({ signal: controller.signal }), { name: 'AbortError' });
});
