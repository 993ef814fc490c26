/**
 * Takes the data of a proof, has the browser use or create a passkey, and returns the answer.
 * If the browser refuses, the error has the name of the browser's, and a message for the person.
 */
export function passkey(data: string): Promise<string>;
