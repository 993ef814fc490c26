// The routes of sandbox.go, which stand in for Dynamic's sign-in, an inbox and a wallet.
import { read } from './messages.js';
import { ConnectionError } from './stepup.js';

export async function sandbox(path, fields) {
  try {
    const body = new URLSearchParams(fields);
    return await read(await fetch(`/sandbox/${path}`, { method: 'POST', body }));
  } catch (error) {
    throw error instanceof TypeError ? new ConnectionError(false, error) : error;
  }
}
