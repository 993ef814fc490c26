package delegation

import (
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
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

// opened is what an envelope holds.
type opened struct{ plaintext, aesKey []byte }

func (e *envelope) open(key crypto.Decrypter) (opened, error) {
	// Dynamic has two names for the one scheme.
	if e.Algorithm != "HYBRID-RSA-AES-256" && e.Algorithm != "RSA-OAEP-256" {
		const unknown = "the algorithm %q is unknown: upgrade this program"
		return opened{}, fmt.Errorf(unknown, text.Scrub(e.Algorithm))
	}
	iv, ivErr := decodeBase64URL(e.IV)
	ciphertext, ciphertextErr := decodeBase64URL(e.Ciphertext)
	tag, tagErr := decodeBase64URL(e.Tag)
	encryptedKey, keyErr := decodeBase64URL(e.EncryptedKey)
	if errors.Join(ivErr, ciphertextErr, tagErr, keyErr) != nil || len(ciphertext) == 0 {
		return opened{}, errEnvelope
	}

	aesKey, err := key.Decrypt(rand.Reader, encryptedKey, &rsa.OAEPOptions{Hash: crypto.SHA256})
	if err != nil {
		const advice = "check that Config.Key or Config.OldKeys has the key that it was encrypted to"
		return opened{}, fmt.Errorf("%s: %w", advice, err)
	}
	block, err := aes.NewCipher(aesKey)
	if err != nil || len(aesKey) != aesKeySize {
		return opened{}, errEnvelope
	}
	// Dynamic's IV has 16 bytes, where GCM's usual one has 12.
	gcm, err := cipher.NewGCMWithNonceSize(block, len(iv))
	if err != nil || len(tag) != gcm.Overhead() {
		return opened{}, errEnvelope
	}
	plaintext, err := gcm.Open(nil, iv, append(ciphertext, tag...), nil)
	if err != nil {
		return opened{}, errEnvelope
	}
	return opened{plaintext, aesKey}, nil
}

// encryptedTo returns a copy of e, whose AES key is aesKey, that another RSA key opens.
func (e *envelope) encryptedTo(public crypto.PublicKey, aesKey []byte) (*envelope, error) {
	key, ok := public.(*rsa.PublicKey)
	if !ok {
		return nil, errors.New("the key is not an RSA key")
	}
	encryptedKey, err := rsa.EncryptOAEP(sha256.New(), rand.Reader, key, aesKey, nil)
	if err != nil {
		return nil, err
	}
	next := e.withoutKey()
	next.EncryptedKey = base64.RawURLEncoding.EncodeToString(encryptedKey)
	return next, nil
}

// withoutKey returns a copy of e without the fields that depend on the RSA key.
func (e *envelope) withoutKey() *envelope {
	if e == nil {
		return nil
	}
	bare := *e
	bare.EncryptedKey, bare.KeyID = "", ""
	return &bare
}

func decodeBase64URL(s string) ([]byte, error) {
	return base64.RawURLEncoding.DecodeString(strings.TrimRight(s, "="))
}
