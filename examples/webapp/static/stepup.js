// A fetch that answers the challenges of the Go package backend. stepup.d.ts has its
// types and its documentation, so copy both files.
/** @import * as api from './stepup.js' */

export const anotherMethod = /** @type {typeof api.anotherMethod} */ (Symbol('another method'));

/** @implements {api.ConnectionError} */
export class ConnectionError extends TypeError {
  constructor(mayHaveRun, cause) {
    super('The connection was lost.', { cause });
    this.mayHaveRun = mayHaveRun;
  }
}

/** @type {typeof api.problemOf} */
export async function problemOf(response) {
  const body = await jsonOf(response);
  return {
    status: response.status,
    error: body?.error,
    message: body?.message,
    retryAfter: Number(response.headers.get('Retry-After')) || undefined,
    availableAt: body?.availableAt ? new Date(body.availableAt) : undefined,
  };
}

/** @type {typeof api.withStepUp} */
export function withStepUp({ proofs, choose, answer, token, fetch = (r) => globalThis.fetch(r) }) {
  // send repeats a request until its reply is no challenge. isAction is true if the request
  // does what the person asked for, and false if it only leads up to that.
  async function send(request, isAction) {
    const confirmed = new Set();
    for (;;) {
      const response = await fetch(request.clone()).catch((error) => {
        throw error instanceof TypeError ? new ConnectionError(isAction, error) : error;
      });
      const step = await stepOf(response);
      if (!step) return response;
      const again = confirmed.has(step.operation); // then the action may have been taken already
      const post = (fields, isAction = again) =>
        send(proofRequest(proofs, request, { challenge: step.challenge, ...fields }), isAction);
      if (response.status === 202) return link(step, post);

      const result = await stepUp({ ...step, again }, post);
      if (!result?.ok) return result ?? response;
      confirmed.add(step.operation);
    }
  }

  // link proves a new credential. Its answer finishes the link, so nothing is repeated.
  function link({ kind, data }, post) {
    const proof = { kind, data, hasOthers: false, resend: () => post({}) };
    return ask(proof, (text) => post({ answer: text }, true));
  }

  // stepUp answers a challenge, and returns the last reply, or nothing if it has no way to.
  async function stepUp(challenge, post) {
    if (challenge.acceptsToken && token) {
      return post({ token: await token(challenge) });
    }
    let credentials = challenge.credentials ?? [];
    let result, problem;
    while (credentials.length > 0) {
      const credential = await choose({ ...challenge, credentials, problem });
      result = await prove(credential, credentials.length > 1, post);
      problem = result && (await problemOf(result));
      if (!problem) continue; // the person asked for another method
      const index = credentials.findIndex(({ id }) => id === credential.id);
      if (index < 0 || !isAboutMethod(problem)) break;
      credentials = credentials.filter((_, i) => i !== index);
    }
    return result;
  }

  async function prove(credential, hasOthers, post) {
    const begin = () => post({ credential: credential.id });
    const begun = await begin();
    if (!begun.ok) return begun;
    const { data } = await begun.json().catch((error) => {
      throw new ConnectionError(false, error);
    });
    return ask({ ...credential, data, hasOthers, resend: begin }, (text) => post({ answer: text }));
  }

  // ask submits the person's answer, and returns the reply, or nothing if they want another
  // method. A refused code is asked for again, since they can correct it or have a new one sent.
  async function ask(proof, submit) {
    for (let problem; ; ) {
      const text = await answer({ ...proof, problem, wrong: problem?.status === 422 });
      if (text === anotherMethod && proof.hasOthers) return undefined;
      if (text === anotherMethod) throw new Error('There is no other method.');
      const result = await submit(text);
      const isCode = !proof.data;
      if (!isCode || ![422, 429].includes(result.status)) return result;
      problem = await problemOf(result);
    }
  }

  return async (input, init) => {
    const request = new Request(input, init);
    const { signal } = request;
    return new Promise((resolve, reject) => {
      signal.addEventListener('abort', () => reject(signal.reason)); // even while a screen waits
      send(request, true).then(resolve, reject);
    });
  };
}

// isAboutMethod reports whether another credential might succeed where this one failed.
function isAboutMethod({ status, error }) {
  return status === 422 || status === 429 || error === 'no_method';
}

// stepOf returns the challenge or the link in a reply, if it has one.
async function stepOf(response) {
  if (response.status !== 403 && response.status !== 202) return undefined;
  const body = await jsonOf(response);
  const isStep = response.status === 403 ? body?.error === 'step_up_required' : body?.kind;
  return isStep && body.challenge ? body : undefined;
}

// jsonOf leaves the body unread for the caller, and does not wait for a stream of another type.
async function jsonOf(response) {
  return isJSON(response.headers) ? response.clone().json().catch(() => undefined) : undefined;
}

function isJSON(headers) {
  return headers.get('Content-Type')?.includes('json');
}

// proofRequest carries the session as the app's own request does, in a header or a cookie.
function proofRequest(url, request, fields) {
  const headers = new Headers(request.headers);
  if (!isJSON(headers)) headers.delete('Content-Type');
  headers.delete('Content-Encoding');
  headers.delete('Content-Length');
  const { credentials, signal } = request;
  return new Request(url, { method: 'POST', body: JSON.stringify(fields), headers, credentials, signal });
}
