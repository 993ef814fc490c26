// Package envelope encrypts shares: to an app's RSA key, as Dynamic's delegation
// webhook does, and with a password, as its clients do for a backup.
package envelope

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
)

// Envelope is a secret under AES-256-GCM, whose key is under RSA-OAEP.
type Envelope struct {
	Algorithm    string `json:"alg"`
	IV           string `json:"iv"`
	Ciphertext   string `json:"ct"`
	Tag          string `json:"tag"`
	EncryptedKey string `json:"ek"`
}

// Seal encrypts secret.
func Seal(to *rsa.PublicKey, secret []byte) (*Envelope, error) {
	key, iv := make([]byte, 32), make([]byte, 16)
	_, _ = rand.Read(key) // never fails
	_, _ = rand.Read(iv)
	encryptedKey, err := rsa.EncryptOAEP(sha256.New(), rand.Reader, to, key, nil)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	gcm, err := cipher.NewGCMWithNonceSize(block, len(iv))
	if err != nil {
		return nil, err
	}
	sealed, encode := gcm.Seal(nil, iv, secret, nil), base64.RawURLEncoding.EncodeToString
	return &Envelope{
		Algorithm: "HYBRID-RSA-AES-256", IV: encode(iv), EncryptedKey: encode(encryptedKey),
		Ciphertext: encode(sealed[:len(secret)]), Tag: encode(sealed[len(secret):]),
	}, nil
}
