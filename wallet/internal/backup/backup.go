// Package backup decrypts the envelope in which Dynamic keeps a wallet's share.
package backup

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"

	"golang.org/x/crypto/argon2"

	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/text"
)

const (
	maxSize                            = 1 << 20
	keySize, saltSize, ivSize, tagSize = 32, 16, 12, 16
)

// ErrKey says that no password gave the envelope's key. A changed byte looks the same.
var ErrKey = errors.New("the password does not open it")

// kdf derives an envelope's key.
type kdf func(password string, salt []byte) ([]byte, error)

// versions has the derivations to try for each version, in order.
var versions = map[string][]kdf{
	"":   {withPBKDF2(100_000)},
	"v1": {withPBKDF2(100_000)},
	"v2": {withPBKDF2(1_000_000)},
	"v3": {withArgon2(2), withArgon2(1)}, // browsers used one lane for a short time
}

func withPBKDF2(rounds int) kdf {
	return func(password string, salt []byte) ([]byte, error) {
		return pbkdf2.Key(sha256.New, password, salt, rounds, keySize)
	}
}

func withArgon2(lanes uint8) kdf {
	return func(password string, salt []byte) ([]byte, error) {
		return argon2.IDKey([]byte(password), salt, 3, 64<<10, lanes, keySize), nil
	}
}

// deriving bounds the derivations in the whole process, since each may take 64 MiB.
var deriving = make(chan struct{}, 2)

// Envelope is an encrypted share.
type Envelope struct {
	kdfs             []kdf
	salt, iv, sealed []byte
}

// Parse reads an envelope. Its error never quotes the envelope's bytes.
func Parse(encoded string) (*Envelope, error) {
	if len(encoded) > maxSize {
		return nil, errors.New("it is over the limit of 1 MiB")
	}
	var fields struct{ Salt, IV, Cipher, Version string }
	if decoded, err := text.Base64(encoded); err != nil || json.Unmarshal(decoded, &fields) != nil {
		return nil, errors.New("it is damaged: it is not the base64 of an envelope")
	}
	kdfs, known := versions[fields.Version]
	if !known {
		return nil, fmt.Errorf("its version, %.20q, is unknown: look for a newer release", fields.Version)
	}
	salt, saltErr := text.Base64(fields.Salt)
	iv, ivErr := text.Base64(fields.IV)
	sealed, sealedErr := text.Base64(fields.Cipher)
	whole := len(salt) == saltSize && len(iv) == ivSize && len(sealed) > tagSize
	if !whole || errors.Join(saltErr, ivErr, sealedErr) != nil {
		return nil, errors.New("it is damaged: its salt, IV or ciphertext is malformed")
	}
	return &Envelope{kdfs, salt, iv, sealed}, nil
}

// Open returns the share, if one of the passwords opens the envelope, and else ErrKey.
func (e *Envelope) Open(ctx context.Context, passwords ...string) ([]byte, error) {
	for _, password := range passwords {
		for _, derive := range e.kdfs {
			if share, err := e.try(ctx, derive, password); !errors.Is(err, ErrKey) {
				return share, err
			}
		}
	}
	return nil, ErrKey
}

func (e *Envelope) try(ctx context.Context, derive kdf, password string) ([]byte, error) {
	// A derivation cannot be stopped, so it keeps its place after the caller has left.
	key, err := guard.Go(ctx, "the key derivation", func() ([]byte, error) {
		select {
		case deriving <- struct{}{}:
			defer func() { <-deriving }()
			return derive(password, e.salt)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	})
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	gcm, err := cipher.NewGCM(block)
	if err != nil {
		return nil, err
	}
	share, err := gcm.Open(nil, e.iv, e.sealed, nil)
	if err != nil {
		return nil, ErrKey
	}
	return share, nil
}
