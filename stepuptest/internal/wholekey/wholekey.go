// Package wholekey holds the keys of the sandbox's embedded wallets, unsplit.
package wholekey

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"strings"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/mr-tron/base58"
)

// Key is a wallet's private key. Its methods are safe for concurrent use.
type Key interface {
	Address() string
	// Path is the derivation path that the wallet reports. The key is random.
	Path() []uint32
	// Payload returns what a request for a signing room describes, in the form
	// that the MPC library is given.
	Payload(message string, isFormatted bool) ([]byte, error)
	Sign(payload []byte) ([]byte, error)
	// Bytes returns the key's 32 bytes.
	Bytes() []byte
}

type evm struct{ private *ecdsa.PrivateKey }

// NewEVM returns a random secp256k1 key.
func NewEVM() Key {
	private, _ := crypto.GenerateKey() // the system's random source never fails
	return evm{private}
}

func (k evm) Address() string { return crypto.PubkeyToAddress(k.private.PublicKey).Hex() }
func (evm) Path() []uint32    { return []uint32{44, 60, 0, 0, 0} }
func (k evm) Bytes() []byte   { return crypto.FromECDSA(k.private) }

func (evm) Payload(message string, isFormatted bool) ([]byte, error) {
	if isFormatted {
		digest, err := hex.DecodeString(message)
		if err != nil || len(digest) != crypto.DigestLength {
			return nil, errors.New("a formatted EVM message must be 64 hex digits, with no 0x")
		}
		return digest, nil
	}
	digits, isHex := strings.CutPrefix(message, "0x")
	if !isHex {
		return crypto.Keccak256([]byte(message)), nil
	}
	raw, err := hex.DecodeString(digits)
	if err != nil {
		return nil, errors.New("an EVM message that starts with 0x must be hex")
	}
	return crypto.Keccak256(raw), nil
}

// Sign returns r, s and a v of 27 or 28.
func (k evm) Sign(digest []byte) ([]byte, error) {
	signature, err := crypto.Sign(digest, k.private)
	if err != nil {
		return nil, err
	}
	signature[crypto.RecoveryIDOffset] += 27
	return signature, nil
}

type solana struct{ private ed25519.PrivateKey }

// NewSolana returns a random Ed25519 key.
func NewSolana() Key {
	_, private, _ := ed25519.GenerateKey(nil) // the system's random source never fails
	return solana{private}
}

func (k solana) Address() string { return base58.Encode(k.private[ed25519.SeedSize:]) }
func (solana) Path() []uint32    { return []uint32{44, 501, 0, 0, 0} }
func (k solana) Bytes() []byte   { return k.private.Seed() }

func (solana) Payload(message string, isFormatted bool) ([]byte, error) {
	raw, err := hex.DecodeString(message)
	if err != nil || isFormatted {
		return nil, errors.New("a Solana message must be hex with no 0x, and not formatted")
	}
	return raw, nil
}

func (k solana) Sign(message []byte) ([]byte, error) { return ed25519.Sign(k.private, message), nil }
