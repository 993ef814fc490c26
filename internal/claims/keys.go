package claims

import (
	"cmp"
	"crypto/rsa"
	"encoding/base64"
	"math/big"
	"strings"
)

const (
	// KeySetPath is the route of the key set, relative to the environment.
	KeySetPath = ".well-known/jwks"
	// Algorithm is the only one with which Dynamic signs.
	Algorithm = "RS256"

	minKeyBits = 2048
)

// KeySet is the JSON of a key set.
type KeySet struct {
	Keys []struct{ Kid, Kty, Alg, Use, N, E string }
}

// Key is a public key, with the id by which a JWT's header names it.
type Key struct {
	ID     string
	Public *rsa.PublicKey
}

// SigningKeys returns the keys that are for RS256 and have at least 2048 bits.
func (s KeySet) SigningKeys() (keys []Key) {
	for _, k := range s.Keys {
		n, e := parseNumber(k.N), parseNumber(k.E)
		signs := k.Kty == "RSA" && cmp.Or(k.Alg, Algorithm) == Algorithm && cmp.Or(k.Use, "sig") == "sig"
		if signs && n.BitLen() >= minKeyBits && e.BitLen() < 32 {
			keys = append(keys, Key{k.Kid, &rsa.PublicKey{N: n, E: int(e.Int64())}})
		}
	}
	return keys
}

// parseNumber returns zero for text that is not base64url.
func parseNumber(encoded string) *big.Int {
	decoded, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(encoded, "="))
	if err != nil {
		return new(big.Int)
	}
	return new(big.Int).SetBytes(decoded)
}
