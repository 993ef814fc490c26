/**
 * Returns a function to use in place of fetch. If the backend replies with a challenge, the
 * function has the person answer it and then repeats the request. It resolves to the last
 * reply, which is that of `proofs` if the proof failed.
 *
 * It rejects with a ConnectionError if the network fails, and with whatever a screen throws,
 * which is how a screen cancels.
 */
export function withStepUp(options: Options): typeof fetch;

export interface Options {
  /** The URL of Backend.Proofs. Requests to it get the headers of the request that was challenged. */
  proofs: string | URL;
  /** The screen on which the person picks one of the challenge's credentials. */
  choose(challenge: Challenge): Credential | Promise<Credential>;
  /** The screen on which the person proves a credential. */
  answer(proof: Proof): Answer | Promise<Answer>;
  /**
   * Answers a challenge that has `acceptsToken`, in place of the two screens above. Show the
   * operation, because Dynamic's screens will not. Then have Dynamic's SDK prove a credential
   * anew, with the challenge's scopes as `requestedScopes`, and return the `elevatedAccessToken`
   * of its reply. A token that the SDK already holds is refused.
   */
  token?(challenge: Challenge): string | Promise<string>;
  /**
   * Sends each request. The default is the global fetch. If the session can change during a
   * step-up, as it can in Dynamic's SDK, set the Authorization header here.
   */
  fetch?(request: Request): Promise<Response>;
}

/** The backend's request for a proof. */
export interface Challenge {
  /** Completes "Confirm that you want to …". Users may have written it, so show it as text. */
  operation: string;
  scopes: string[];
  /** What the person may prove. One that has failed in this challenge is left out. */
  credentials: Credential[];
  /** Set on a challenge of Confirm, if the backend has PageConfirms. */
  acceptsToken?: boolean;
  /**
   * True if the person has already confirmed this operation for this request. A browser or a
   * proxy may have lost the reply and sent the request twice, so warn that it may have been done.
   */
  again: boolean;
  /** Why the credential that they chose before has failed. */
  problem?: Problem;
}

export interface Credential {
  id: string;
  kind: Kind;
  /** Such as "email ann@example.com". Users may have written it, so show it as text. */
  label: string;
}

export type Kind = 'email' | 'phoneNumber' | 'totp' | 'recoveryCode' | 'passkey' | 'blockchain' | 'oauth';

/** A credential to prove. The new credential of a link has no id and no label. */
export interface Proof extends Partial<Credential> {
  kind: Kind;
  /** A passkey's options, a wallet's message or a social account's URL. It is empty for a code. */
  data: string;
  /** Why the last code was refused. After too many wrong ones, only a new code will do. */
  problem?: Problem;
  /** True if the last code was refused for being wrong. */
  wrong: boolean;
  /** True if there are other credentials to choose from. */
  hasOthers: boolean;
  /** Has a new code sent by email or SMS. */
  resend(): Promise<Response>;
}

/** A code, a signature, the result of passkey(data), or the URL at which a pop-up arrived. */
export type Answer = string | typeof anotherMethod;

/** If the proof has `hasOthers`, `answer` may return this to go back to `choose`. */
export const anotherMethod: unique symbol;

/** Reads a reply that is an error, and leaves its body unread. */
export function problemOf(response: Response): Promise<Problem>;

export interface Problem {
  status: number;
  /** The backend's code, such as "rate_limited". It is missing if a proxy replied. */
  error?: string;
  /** The backend's words for the person. A refused answer or token may have none. */
  message?: string;
  /** The seconds to wait. */
  retryAfter?: number;
  /** With "no_method": when a credential will be old enough for the backend's ConfirmMinAge. */
  availableAt?: Date;
}

/** The network failed. It is a TypeError, as fetch's own is. */
export class ConnectionError extends TypeError {
  /** False if only a proof was under way, so that the action was surely not taken. */
  readonly mayHaveRun: boolean;
}
