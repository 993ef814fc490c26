package keyring

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"

	"github.com/zalando/go-keyring"
)

type keyEntry struct {
	Version    int    `json:"version"`
	PrivateKey []byte `json:"privateKey"` // the P-256 scalar
}

// DeviceKey returns this machine's key for stepup.Config.DeviceKey, which it
// makes on first use. It outlasts a sign-out.
func (s *Store) DeviceKey(ctx context.Context) (crypto.Signer, error) { return s.key(ctx, deviceName) }

// SessionKey returns the key for stepup.Config.SessionKey, which it makes on first use.
// It is another key than the device key, and also outlasts a sign-out.
func (s *Store) SessionKey(ctx context.Context) (crypto.Signer, error) {
	return s.key(ctx, sessionKeyName)
}

func (s *Store) key(ctx context.Context, name string) (crypto.Signer, error) {
	locked, err := s.client.lock(ctx)
	if err != nil {
		return nil, err
	}
	defer locked.unlock()
	key, err := read(locked, func(e entries) (*ecdsa.PrivateKey, error) { return e.key(name) })
	if err != nil {
		return nil, err
	}
	return hiddenSigner{key.Public(), key.Sign}, nil
}

func (e entries) key(name string) (*ecdsa.PrivateKey, error) {
	stored, err := e.get(name)
	if errors.Is(err, keyring.ErrNotFound) {
		return e.newKey(name)
	} else if err != nil {
		return nil, err
	}
	var entry keyEntry
	if err := decode(stored, &entry); err != nil {
		return nil, err
	}
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), entry.PrivateKey)
	if err != nil {
		return nil, errDamaged
	}
	return key, nil
}

func (e entries) newKey(name string) (*ecdsa.PrivateKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	scalar, err := key.Bytes()
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(keyEntry{version, scalar}) //nolint:gosec // on its way to the keyring
	if err != nil {
		return nil, err
	}
	return key, e.set(name, string(encoded))
}

// hiddenSigner keeps the key in a closure, where fmt cannot print it.
type hiddenSigner struct {
	public crypto.PublicKey
	sign   func(io.Reader, []byte, crypto.SignerOpts) ([]byte, error)
}

func (s hiddenSigner) Public() crypto.PublicKey { return s.public }

func (s hiddenSigner) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return s.sign(random, digest, opts)
}
