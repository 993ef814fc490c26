package reauth

import (
	"context"
	"crypto"
	"crypto/ed25519"

	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/rawsig"
	"github.com/stepup-go/stepup/internal/text"
)

// Signer is an external wallet. The package evm makes them for Ethereum, and
// [SolanaSigner] for Solana. Implement it yourself for a smart-contract wallet,
// or for another chain.
type Signer interface {
	// Chain is [stepup.ChainEVM], [stepup.ChainSolana], "bip122" (Bitcoin),
	// "aleo", "algorand", "aptos", "cosmos", "eclipse", "flow", "midnight",
	// "spark", "stellar", "sui", "tempo", "ton" or "tron".
	Chain() stepup.Chain
	Address() string
	// SignMessage signs as a wallet does for a person.
	//
	// On Ethereum that is EIP-191 (personal_sign). A key's signature is 65
	// bytes, where v may be 0, 1, 27 or 28; a smart-contract wallet's may have
	// any length. On Solana it is plain ed25519. On Bitcoin the result is the
	// signature's bytes, or their base64. On any other chain it is the text that
	// the chain's wallets return, which goes to Dynamic unchanged.
	SignMessage(ctx context.Context, message []byte) ([]byte, error)
}

// NetworkSigner is a Signer that says which network of its chain it is on. A
// smart-contract wallet needs this, because Dynamic checks its signature there.
// On Ethereum, a Signer that names no network is on network 1.
type NetworkSigner interface {
	Signer
	// Network returns the network's id, such as "8453" for Base or "cosmoshub-4".
	Network() string
}

// account is what a Signer says about itself.
type account struct {
	chain            stepup.Chain
	address, network string
}

func accountOf(s Signer) (account, error) {
	if s == nil {
		return account{}, errs.Invalid("reauth: the Signer is nil")
	}
	return guard.Call("reauth: the Signer", func() (account, error) {
		a := account{chain: s.Chain(), address: text.Unquote(s.Address())}
		if named, ok := s.(NetworkSigner); ok {
			a.network = named.Network()
		}
		return a, nil
	})
}

// SolanaSigner returns the wallet of an ed25519 key, such as an ed25519.PrivateKey.
// It refuses 64 bytes that are not a seed followed by that seed's public key.
func SolanaSigner(key crypto.Signer) (Signer, error) {
	public, err := rawsig.Public(key)
	if err != nil {
		return nil, errs.Invalid("reauth: a Solana wallet needs a whole ed25519 key: %w", err)
	}
	address, ok := public.(ed25519.PublicKey)
	if !ok || len(address) != ed25519.PublicKeySize {
		return nil, errs.Invalid("reauth: a Solana wallet needs a whole ed25519 key")
	}
	sign := func(message []byte) ([]byte, error) { return rawsig.Sign(key, 0, message) }
	return solanaSigner{base58.Encode(address), sign}, nil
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
