// Package evm makes Ethereum signers for [reauth.Wallet], with go-ethereum.
//
// go-ethereum is under the LGPL-3.0. A program links it only by importing evm,
// wallet or stepuptest.
package evm

import (
	"context"
	"crypto/ecdsa"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/reauth"
)

type signer struct {
	address common.Address
	sign    func(message []byte) ([]byte, error) // a closure keeps the key from fmt
}

func (signer) Chain() stepup.Chain { return stepup.ChainEVM }
func (s signer) Address() string   { return s.address.Hex() }

// SignMessage returns when ctx ends, though an external signer may still be
// waiting for its owner's approval.
func (s signer) SignMessage(ctx context.Context, message []byte) ([]byte, error) {
	return guard.Go(ctx, "evm: the wallet", func() ([]byte, error) { return s.sign(message) })
}

// FromKey returns the signer of a secp256k1 key.
func FromKey(key *ecdsa.PrivateKey) (reauth.Signer, error) {
	if key == nil || key.Curve == nil || key.Params().P.Cmp(crypto.S256().Params().P) != 0 {
		return nil, errs.Invalid("evm: the key is not on secp256k1")
	}
	// Without cgo, go-ethereum signs only with its own instance of the curve.
	key, err := guard.Call("reading the key", func() (*ecdsa.PrivateKey, error) {
		return crypto.ToECDSA(crypto.FromECDSA(key))
	})
	if err != nil {
		return nil, errs.Invalid("evm: the key is not a valid private key")
	}
	return signer{crypto.PubkeyToAddress(key.PublicKey), func(message []byte) ([]byte, error) {
		return crypto.Sign(accounts.TextHash(message), key)
	}}, nil
}

const maxHexKey = 4 << 10

// FromHex returns the signer of a key in hex, as it was pasted or read from a
// file: with or without 0x or quotes, in at most 4 KiB.
func FromHex(key string) (reauth.Signer, error) {
	if len(key) > maxHexKey {
		return nil, errs.Invalid("evm: a private key is 64 hex digits, and this text is over the limit of 4 KiB")
	}
	parsed, err := crypto.HexToECDSA(strings.TrimPrefix(strings.ToLower(text.Unquote(text.Decode([]byte(key)))), "0x"))
	if err != nil { // not wrapped, since it quotes part of the key
		return nil, errs.Invalid("evm: a private key is 64 hex digits, and neither zero nor above the curve's order")
	}
	return FromKey(parsed)
}

var errCannotSignText = errs.Mark(errs.Invalid("evm: go-ethereum cannot sign text with this wallet, as with any Ledger or Trezor: "+
	"sign in a browser with a split proof, or implement reauth.Signer"), accounts.ErrNotSupported)

// FromWallet returns the signer of an account in any go-ethereum wallet that can
// sign text, such as an unlocked keystore or Clef.
//
// It refuses a Ledger or a Trezor, because go-ethereum's USB driver cannot sign
// text with them. Use such a device through the person's browser, in a split proof.
func FromWallet(wallet accounts.Wallet, account accounts.Account) (reauth.Signer, error) {
	return guard.Call("evm: the wallet", func() (reauth.Signer, error) {
		if wallet != nil && slices.Contains(usbSchemes, wallet.URL().Scheme) {
			return nil, errCannotSignText
		}
		if wallet == nil || !wallet.Contains(account) {
			return nil, errs.Invalid("evm: the wallet does not have the account %s", account.Address.Hex())
		}
		return signer{account.Address, func(message []byte) ([]byte, error) { return signText(wallet, account, message) }}, nil
	})
}

// usbSchemes repeats two constants of the package usbwallet, which would link a USB library.
var usbSchemes = []string{"ledger", "trezor"}

func signText(wallet accounts.Wallet, account accounts.Account, message []byte) ([]byte, error) {
	switch signature, err := wallet.SignText(account, message); {
	case errors.Is(err, accounts.ErrNotSupported):
		return nil, errCannotSignText
	case err == nil && len(signature) < crypto.SignatureLength:
		return nil, fmt.Errorf("evm: the wallet returned %d bytes, too few for a signature", len(signature))
	default:
		return signature, err
	}
}
