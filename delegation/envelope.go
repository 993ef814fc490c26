package delegation

import (
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/stepup-go/stepup/internal/text"
)

const aesKeySize = 32

// envelope is a secret as Dynamic encrypts it: under AES-256-GCM, with a key that
// is under RSA-OAEP with SHA-256. Its bytes are in base64url.
type envelope struct {
	Algorithm    string `json:"alg"`
	IV           string `json:"iv"`
	Ciphertext   string `json:"ct"`
	Tag          string `json:"tag"`
	EncryptedKey string `json:"ek"`
	KeyID        string `json:"kid,omitempty"`
}

var errEnvelope = errors.New("the encrypted data is malformed or was altered")

func (e *envelope) open(key crypto.Decrypter) ([]byte, error) {
	// Dynamic has two names for the one scheme.
	if e.Algorithm != "HYBRID-RSA-AES-256" && e.Algorithm != "RSA-OAEP-256" {
		return nil, fmt.Errorf("the algorithm %q is unknown: upgrade this program", text.Scrub(e.Algorithm))
	}
	iv, ivErr := decodeBase64URL(e.IV)
	ciphertext, ciphertextErr := decodeBase64URL(e.Ciphertext)
	tag, tagErr := decodeBase64URL(e.Tag)
	encryptedKey, keyErr := decodeBase64URL(e.EncryptedKey)
	if errors.Join(ivErr, ciphertextErr, tagErr, keyErr) != nil || len(ciphertext) == 0 {
		return nil, errEnvelope
	}

	aesKey, err := key.Decrypt(rand.Reader, encryptedKey, &rsa.OAEPOptions{Hash: crypto.SHA256})
	if err != nil {
		return nil, fmt.Errorf("check that Config.Key is the key whose public half Dynamic has: %w", err)
	}
	block, err := aes.NewCipher(aesKey)
	if err != nil || len(aesKey) != aesKeySize {
		return nil, errEnvelope
	}
	// Dynamic's IV has 16 bytes, where GCM's usual one has 12.
	gcm, err := cipher.NewGCMWithNonceSize(block, len(iv))
	if err != nil || len(tag) != gcm.Overhead() {
		return nil, errEnvelope
	}
	plaintext, err := gcm.Open(nil, iv, append(ciphertext, tag...), nil)
	if err != nil {
		return nil, errEnvelope
	}
	return plaintext, nil
}

func decodeBase64URL(s string) ([]byte, error) {
	return base64.RawURLEncoding.DecodeString(strings.TrimRight(s, "="))
}
