// A page in TypeScript that uses the example's wrapper. It is compiled, and never run.
import { passkey } from '../../../examples/webapp/static/passkey.js';
import { anotherMethod, ConnectionError, problemOf, withStepUp } from '../../../examples/webapp/static/stepup.js';
import type { Options } from '../../../examples/webapp/static/stepup.js';

declare function proveWithDynamic(scopes: string[]): Promise<{ elevatedAccessToken: string }>;

const options: Options = {
  proofs: '/proofs',
  choose: ({ credentials }) => credentials[0],
  async answer({ kind, data, problem, hasOthers, resend }) {
    if (kind === 'passkey') return passkey(data);
    if (problem?.status === 429) await resend();
    return prompt(problem?.message ?? 'Code') ?? (hasOthers ? anotherMethod : '');
  },
  token: async ({ scopes }) => (await proveWithDynamic(scopes)).elevatedAccessToken,
};
const send: typeof fetch = withStepUp(options);

try {
  const { availableAt } = await problemOf(await send(new Request('/withdraw'), { method: 'POST' }));
  alert(availableAt?.toLocaleString());
} catch (error) {
  if (error instanceof ConnectionError && error.mayHaveRun) alert('Check before you try again.');
}

// @ts-expect-error A number would lose a code's leading zeros.
withStepUp({ ...options, answer: () => 42917 });
// @ts-expect-error The choice is a credential, and not its id.
withStepUp({ ...options, choose: ({ credentials }) => credentials[0].id });
// @ts-expect-error The token is a string, and not Dynamic's whole reply.
withStepUp({ ...options, token: ({ scopes }) => proveWithDynamic(scopes) });
// @ts-expect-error The new credential of a link has no label.
withStepUp({ ...options, answer: ({ label }) => label.trim() });
