// Package rawsig signs with any crypto.Signer, in the form that JOSE and
// WebCrypto expect. A signer that panics, or returns something that is no
// signature, gives an error.
package rawsig

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	_ "crypto/sha256" // registers the hashes that callers name
	_ "crypto/sha512"
	"encoding/asn1"
	"errors"
	"math/big"

	"github.com/stepup-go/stepup/internal/guard"
)

// Public returns the public half of key, if key is fit to sign with.
func Public(key crypto.Signer) (crypto.PublicKey, error) {
	return guard.Call("the signer", func() (crypto.PublicKey, error) {
		if pointer, ok := key.(*ed25519.PrivateKey); ok && pointer != nil {
			key = *pointer
		}
		if key == nil {
			return nil, errors.New("the key is nil")
		}
		if pair, ok := key.(ed25519.PrivateKey); ok && !isPair(pair) {
			return nil, errors.New("an ed25519 key is 64 bytes: a seed, and then that seed's public key")
		}
		return key.Public(), nil
	})
}

// isPair matters because ed25519 takes the last 32 bytes of any key to be
// public. If they are not, they may be a secret.
func isPair(key ed25519.PrivateKey) bool {
	return len(key) == ed25519.PrivateKeySize && ed25519.NewKeyFromSeed(key.Seed()).Equal(key)
}

// Sign signs message, hashed with hash unless that is zero. An ECDSA signature
// is returned as r‖s instead of ASN.1.
func Sign(key crypto.Signer, hash crypto.Hash, message []byte) ([]byte, error) {
	return guard.Call("the signer", func() ([]byte, error) {
		signature, err := crypto.SignMessage(key, rand.Reader, message, hash)
		if err != nil {
			return nil, err
		}
		switch public := key.Public().(type) {
		case *ecdsa.PublicKey:
			return fromASN1(signature, (public.Params().BitSize+7)/8)
		case *rsa.PublicKey:
			if len(signature) != public.Size() {
				return nil, errors.New("the signer returned no RSA signature")
			}
		case ed25519.PublicKey:
			// Public cannot look inside a wrapped key, so this is its check.
			if !ed25519.Verify(public, message, signature) {
				return nil, errors.New("the signer returned no ed25519 signature by its own public key")
			}
		}
		return signature, nil
	})
}

func fromASN1(signature []byte, size int) ([]byte, error) {
	var pair struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(signature, &pair); err != nil || max(pair.R.BitLen(), pair.S.BitLen()) > 8*size {
		return nil, errors.New("the signer returned no ASN.1 ECDSA signature")
	}
	raw := make([]byte, 2*size)
	pair.R.FillBytes(raw[:size])
	pair.S.FillBytes(raw[size:])
	return raw, nil
}
