package reauth

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"strings"

	"github.com/mr-tron/base58"
	"golang.org/x/crypto/sha3"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rawsig"
	"github.com/stepup-go/stepup/internal/text"
)

// chain is how one family of blockchains spells a wallet proof.
type chain struct {
	name, wireName string
	idLine         string
	address        func(string) (canonical string, ok bool)
	encode         func(signature []byte) string
	decode         func(string) (signature []byte, err error)
}

var chains = map[stepup.Chain]chain{
	stepup.ChainEVM: {
		name: "Ethereum", wireName: "EVM", idLine: "Chain ID: 1\n", // a key's signature is the same on every network
		address: checksummed, decode: decodeEVM,
		encode: func(signature []byte) string { return "0x" + hex.EncodeToString(signature) },
	},
	stepup.ChainSolana: {
		name: "Solana", wireName: "SOL",
		address: solanaAddress, decode: decodeSolana, encode: base64.StdEncoding.EncodeToString,
	},
}

func sameAddress(c stepup.Chain, a, b string) bool {
	a, b = text.Trim(a), text.Trim(b)
	return a == b || c == stepup.ChainEVM && strings.EqualFold(a, b)
}

// checksummed returns an address in the mixed case of EIP-55. go-ethereum has
// this too, but a program that only sends email codes should not link it.
func checksummed(address string) (string, bool) {
	digits := []byte(strings.TrimPrefix(strings.ToLower(text.Trim(address)), "0x"))
	if raw, err := hex.DecodeString(string(digits)); err != nil || len(raw) != 20 {
		return "", false
	}
	keccak := sha3.NewLegacyKeccak256()
	keccak.Write(digits)
	hash := hex.EncodeToString(keccak.Sum(nil))
	for i, digit := range digits {
		if digit >= 'a' && hash[i] >= '8' {
			digits[i] -= 'a' - 'A'
		}
	}
	return "0x" + string(digits), true
}

func decodeEVM(answer string) ([]byte, error) {
	signature, err := hex.DecodeString(strings.TrimPrefix(answer, "0x"))
	if err != nil || len(signature) != 65 {
		return nil, errors.New("reauth: an Ethereum signature is 65 bytes, in hex")
	}
	if signature[64] < 2 {
		signature[64] += 27 // v, as wallets give it
	}
	return signature, nil
}

func solanaAddress(address string) (string, bool) {
	if address = text.Trim(address); len(address) > 44 {
		return "", false
	}
	key, err := base58.Decode(address)
	return address, err == nil && len(key) == ed25519.PublicKeySize
}

func decodeSolana(answer string) ([]byte, error) {
	signature, err := base64.StdEncoding.DecodeString(answer)
	if err != nil || len(signature) != ed25519.SignatureSize {
		return nil, errors.New("reauth: a Solana signature is 64 bytes, in standard base64")
	}
	return signature, nil
}

// SolanaSigner returns the wallet of an ed25519 key, such as an ed25519.PrivateKey.
func SolanaSigner(key crypto.Signer) (Signer, error) {
	errKey := errors.New("reauth: a Solana wallet needs a whole ed25519 key")
	if !whole(key) {
		return nil, errKey
	}
	public, ok := key.Public().(ed25519.PublicKey)
	if !ok {
		return nil, errKey
	}
	return solanaSigner{base58.Encode(public), func(message []byte) ([]byte, error) { return rawsig.Sign(key, 0, message) }}, nil
}

// whole reports whether key's methods can be called without a panic.
func whole(key crypto.Signer) bool {
	raw, isEd25519 := key.(ed25519.PrivateKey)
	return key != nil && (!isEd25519 || len(raw) == ed25519.PrivateKeySize)
}

type solanaSigner struct {
	address string
	sign    func([]byte) ([]byte, error) // a closure keeps the key from fmt
}

func (solanaSigner) Chain() stepup.Chain { return stepup.ChainSolana }
func (s solanaSigner) Address() string   { return s.address }

func (s solanaSigner) SignMessage(_ context.Context, message []byte) ([]byte, error) {
	return s.sign(message)
}
