package stepuptest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"math/big"
)

// Device keys and session keys are on P-256. The wire has a public key as its
// compressed point, and a signature as r‖s, both in hex.

func newP256() (key *ecdsa.PrivateKey, public string) {
	key, _ = ecdsa.GenerateKey(elliptic.P256(), rand.Reader) // it fails only for a bad curve
	point, _ := key.PublicKey.Bytes()
	x, y := new(big.Int).SetBytes(point[1:33]), new(big.Int).SetBytes(point[33:])
	return key, hex.EncodeToString(elliptic.MarshalCompressed(elliptic.P256(), x, y))
}

// parseP256 returns nil if public is no key.
func parseP256(public string) *ecdsa.PublicKey {
	compressed, _ := hex.DecodeString(public)
	x, y := elliptic.UnmarshalCompressed(elliptic.P256(), compressed)
	if x == nil {
		return nil
	}
	point := append(append([]byte{4}, x.FillBytes(make([]byte, 32))...), y.FillBytes(make([]byte, 32))...)
	key, _ := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	return key
}

func signedBy(public, text, signature string) bool {
	key, digest := parseP256(public), sha256.Sum256([]byte(text))
	rs, err := hex.DecodeString(signature)
	if key == nil || err != nil || len(rs) != 64 {
		return false
	}
	return ecdsa.Verify(key, digest[:], new(big.Int).SetBytes(rs[:32]), new(big.Int).SetBytes(rs[32:]))
}
