// What the person is told when something fails.
import { ConnectionError, problemOf } from './stepup.js';

// Refusal is a reply that is an error.
export class Refusal extends Error {
  constructor(problem) {
    super(describe(problem));
    this.status = problem.status;
  }
}

// read returns the body of a reply, and throws if the reply is an error.
export async function read(response) {
  if (response.status === 204) return undefined;
  if (response.ok) {
    return response.json().catch((error) => {
      throw new ConnectionError(true, error);
    });
  }
  const problem = await problemOf(response);
  const isFromProxy = problem.status >= 500 && !problem.error;
  if (isFromProxy) throw new ConnectionError(!response.url.endsWith('/api/proofs'));
  throw new Refusal(problem);
}

export function describe({ message = 'That was not accepted.', retryAfter, availableAt }) {
  if (availableAt) {
    const time = availableAt.toLocaleString([], { dateStyle: 'medium', timeStyle: 'short' });
    return `Your ways to confirm this are too new. Try again after ${time}.`;
  }
  return retryAfter ? `${message} (${retryAfter} seconds)` : message;
}

// explain words an error. outcome says what a lost connection means for the action at hand.
export function explain(error, outcome) {
  if (!(error instanceof ConnectionError)) return error.message;
  return `${error.message} ${outcome?.[error.mayHaveRun ? 'unknown' : 'notDone'] ?? 'Try again.'}`;
}
