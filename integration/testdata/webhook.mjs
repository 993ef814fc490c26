// Makes an RSA key and a signed delegation webhook with node:crypto alone, after
// Dynamic's documentation. usage: node webhook.mjs pkcs1|pkcs8 SECRET SHARE API_KEY
import crypto from 'node:crypto';

const [type, secret, share, apiKey] = process.argv.slice(2);
const { publicKey, privateKey } = crypto.generateKeyPairSync('rsa', { modulusLength: 2048 });

function encrypt(plaintext, alg) {
  const key = crypto.randomBytes(32);
  const iv = crypto.randomBytes(16);
  const cipher = crypto.createCipheriv('aes-256-gcm', key, iv);
  const ct = Buffer.concat([cipher.update(plaintext, 'utf8'), cipher.final()]);
  const padding = crypto.constants.RSA_PKCS1_OAEP_PADDING;
  const ek = crypto.publicEncrypt({ key: publicKey, padding, oaepHash: 'sha256' }, key);
  const text = (bytes) => bytes.toString('base64url');
  return { alg, iv: text(iv), ct: text(ct), tag: text(cipher.getAuthTag()), ek: text(ek) };
}

const body = JSON.stringify({
  messageId: crypto.randomUUID(),
  eventId: crypto.randomUUID(),
  eventName: 'wallet.delegation.created',
  timestamp: new Date().toISOString(),
  webhookId: crypto.randomUUID(),
  userId: null,
  environmentId: 'environment-1',
  data: {
    chain: 'SOL',
    walletId: 'wallet-1',
    userId: 'user-1',
    publicKey: '11111111111111111111111111111111',
    encryptedDelegatedShare: encrypt(share, 'HYBRID-RSA-AES-256'),
    encryptedWalletApiKey: encrypt(apiKey, 'RSA-OAEP-256'),
  },
});

console.log(JSON.stringify({
  body,
  signature: 'sha256=' + crypto.createHmac('sha256', secret).update(body).digest('hex'),
  key: privateKey.export({ type, format: 'pem' }),
}));
