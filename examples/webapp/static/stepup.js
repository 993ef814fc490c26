// withStepUp returns a fetch that answers the backend's challenges.
//   proofs is the URL of Backend.Proofs.
//   choose({operation, credentials}) resolves to the credential that the person picks.
//   answer({id, kind, label, data, wrong, resend}) resolves to their answer, as a string.
// Either may throw to cancel. A request's body must be one that can be sent twice.
export function withStepUp({ proofs, choose, answer }) {
  return async function send(url, init = {}) {
    const response = await fetch(url, init);
    if (response.status !== 403 && response.status !== 202) return response;
    const step = await response.clone().json().catch(() => null);
    if (!step?.challenge) return response;

    const post = (fields) => send(proofs, {
      ...init, method: 'POST', body: JSON.stringify({ challenge: step.challenge, ...fields }),
    });
    const isLink = response.status === 202; // a link has already begun, and is not repeated
    const credential = isLink ? { kind: step.kind } : await choose(step);
    const begin = () => post({ credential: credential.id });
    const begun = isLink ? response : await begin();
    if (!begun.ok) return begun;
    const { data } = await begun.json();

    for (let wrong = false; ; wrong = true) {
      const result = await post({ answer: await answer({ ...credential, data, wrong, resend: begin }) });
      if (result.status === 422 && !data) continue; // a code can be typed again
      return result.ok && !isLink ? send(url, init) : result;
    }
  };
}
