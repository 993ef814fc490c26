// Reads {payer, recipient, version}, and builds a transfer of 0.001 SOL with @solana/transactions.
// It prints the message and the unsigned transaction, in base64. Given a signature too, it adds
// the whole transaction.
import { json } from 'node:stream/consumers';
import * as messages from '@solana/transaction-messages';
import { compileTransaction, getBase64EncodedWireTransaction } from '@solana/transactions';

const { payer, recipient, version, signature } = await json(process.stdin);
const [writable, writableSigner] = [1, 3];

let message = messages.createTransactionMessage({ version: version === 'legacy' ? version : Number(version) });
message = messages.setTransactionMessageFeePayer(payer, message);
message = messages.setTransactionMessageLifetimeUsingBlockhash({ blockhash: recipient, lastValidBlockHeight: 0n }, message);
message = messages.appendTransactionMessageInstruction({
  programAddress: '11111111111111111111111111111111',
  accounts: [{ address: payer, role: writableSigner }, { address: recipient, role: writable }],
  data: Uint8Array.of(2, 0, 0, 0, 0x40, 0x42, 0x0f, 0, 0, 0, 0, 0),
}, message);
message = messages.setTransactionMessageComputeUnitLimit(1_000_000, message);
message = version === '1'
  ? messages.setTransactionMessagePriorityFeeLamports(3_000_000_000n, message)
  : messages.setTransactionMessageComputeUnitPrice(3_000_000_000n, message);

const tx = compileTransaction(message);
console.log(JSON.stringify({
  message: Buffer.from(tx.messageBytes).toString('base64'),
  unsigned: getBase64EncodedWireTransaction(tx),
  signed: signature && getBase64EncodedWireTransaction({ ...tx, signatures: { [payer]: Buffer.from(signature, 'base64') } }),
}));
