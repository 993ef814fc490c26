// Package rawsig signs with any crypto.Signer, in the form that JOSE and
// WebCrypto expect.
package rawsig

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	_ "crypto/sha256" // registers the hashes that callers name
	_ "crypto/sha512"
	"encoding/asn1"
	"errors"
	"math/big"
)

// Sign signs message, hashed with hash unless that is zero. An ECDSA signature
// is returned as r‖s instead of ASN.1.
func Sign(key crypto.Signer, hash crypto.Hash, message []byte) ([]byte, error) {
	signature, err := crypto.SignMessage(key, rand.Reader, message, hash)
	public, isECDSA := key.Public().(*ecdsa.PublicKey)
	if err != nil || !isECDSA {
		return signature, err
	}
	var pair struct{ R, S *big.Int }
	size := (public.Params().BitSize + 7) / 8
	if _, err := asn1.Unmarshal(signature, &pair); err != nil || max(pair.R.BitLen(), pair.S.BitLen()) > 8*size {
		return nil, errors.New("the signer returned no ASN.1 ECDSA signature")
	}
	raw := make([]byte, 2*size)
	pair.R.FillBytes(raw[:size])
	pair.S.FillBytes(raw[size:])
	return raw, nil
}
