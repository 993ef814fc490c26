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

type deviceEntry struct {
	Version    int    `json:"version"`
	PrivateKey []byte `json:"privateKey"` // the P-256 scalar
}

// DeviceKey returns this machine's key for stepup.Config.DeviceKey, which it
// makes on first use. It outlasts a sign-out.
func (s *Store) DeviceKey(ctx context.Context) (crypto.Signer, error) {
	locked, err := s.client.lock(ctx)
	if err != nil {
		return nil, err
	}
	defer locked.unlock()
	key, err := read(locked, entries.deviceKey)
	if err != nil {
		return nil, err
	}
	return deviceSigner{key.Public(), key.Sign}, nil
}

func (e entries) deviceKey() (*ecdsa.PrivateKey, error) {
	stored, err := e.get(deviceName)
	if errors.Is(err, keyring.ErrNotFound) {
		return e.newDeviceKey()
	} else if err != nil {
		return nil, err
	}
	var entry deviceEntry
	if err := decode(stored, &entry); err != nil {
		return nil, err
	}
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), entry.PrivateKey)
	if err != nil {
		return nil, errDamaged
	}
	return key, nil
}

func (e entries) newDeviceKey() (*ecdsa.PrivateKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	scalar, err := key.Bytes()
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(deviceEntry{version, scalar}) //nolint:gosec // on its way to the keyring
	if err != nil {
		return nil, err
	}
	return key, e.set(deviceName, string(encoded))
}

// deviceSigner keeps the key in a closure, where fmt cannot print it.
type deviceSigner struct {
	public crypto.PublicKey
	sign   func(io.Reader, []byte, crypto.SignerOpts) ([]byte, error)
}

func (d deviceSigner) Public() crypto.PublicKey { return d.public }

func (d deviceSigner) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return d.sign(random, digest, opts)
}
