package redisconn

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"

	"github.com/stepup-go/stepup/internal/errs"
)

// version is the first byte of a value. The format is in docs/formats.md.
const version = 1

var (
	errVersion  = errors.New("redis: a stored value is from a newer release, or is not this store's")
	errWrongKey = errors.New("redis: a stored value does not open with Config.Key: " +
		"every replica needs the same key")
)

// Cipher seals values with AES-256-GCM. The version and the name of the Redis key
// are authenticated too, so one key's value does not open as another's.
type Cipher struct{ aead cipher.AEAD }

// NewCipher checks a store's Config.Key.
func NewCipher(secret []byte) (Cipher, error) {
	block, err := aes.NewCipher(secret)
	if err != nil || len(secret) != 32 {
		const wrongSize = "redis: Config.Key has %d bytes, and must have 32 random ones"
		return Cipher{}, errs.Invalid(wrongSize, len(secret))
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return Cipher{}, fmt.Errorf("redis: %w", err)
	}
	return Cipher{aead}, nil
}

// Seal returns the value to store under key. No two results are equal.
func (c Cipher) Seal(key string, plain []byte) []byte {
	//nolint:gosec // this AEAD draws its own random nonce
	return c.aead.Seal([]byte{version}, nil, plain, additionalData(key))
}

// Open returns what Seal was given.
func (c Cipher) Open(key string, sealed []byte) ([]byte, error) {
	if len(sealed) == 0 || sealed[0] != version {
		return nil, errVersion
	}
	plain, err := c.aead.Open(nil, nil, sealed[1:], additionalData(key))
	if err != nil {
		return nil, errWrongKey
	}
	return plain, nil
}

func additionalData(key string) []byte { return append([]byte{version}, key...) }
