// Package evm makes Ethereum signers for [reauth.Wallet], with go-ethereum.
//
// go-ethereum is under the LGPL-3.0. A program links it only by importing
// evm or stepuptest.
package evm

import (
	"context"
	"crypto/ecdsa"
	"errors"
	"strings"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/reauth"
)

type signer struct {
	address common.Address
	sign    func(message []byte) ([]byte, error) // a closure keeps the key from fmt
}

func (signer) Chain() stepup.Chain { return stepup.ChainEVM }
func (s signer) Address() string   { return s.address.Hex() }

// SignMessage returns when ctx ends, though a hardware wallet may still be
// waiting for its button.
func (s signer) SignMessage(ctx context.Context, message []byte) ([]byte, error) {
	var signature []byte
	done := make(chan error, 1)
	go func() {
		var err error
		signature, err = s.sign(message)
		done <- err
	}()
	select {
	case err := <-done:
		return signature, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// FromKey returns the signer of a secp256k1 key.
func FromKey(key *ecdsa.PrivateKey) (reauth.Signer, error) {
	if key == nil || key.Curve == nil || key.Params().P.Cmp(crypto.S256().Params().P) != 0 {
		return nil, errors.New("evm: the key is not on secp256k1")
	}
	// Without cgo, go-ethereum signs only with its own instance of the curve.
	key, err := crypto.ToECDSA(crypto.FromECDSA(key))
	if err != nil {
		return nil, errors.New("evm: the key is not a valid private key")
	}
	return signer{crypto.PubkeyToAddress(key.PublicKey), func(message []byte) ([]byte, error) {
		return crypto.Sign(accounts.TextHash(message), key)
	}}, nil
}

// FromHex returns the signer of a key in hex, with or without 0x, as it was
// pasted or read from a file.
func FromHex(key string) (reauth.Signer, error) {
	parsed, err := crypto.HexToECDSA(strings.TrimPrefix(strings.ToLower(text.Decode([]byte(key))), "0x"))
	if err != nil { // not wrapped, since it quotes part of the key
		return nil, errors.New("evm: a private key is 64 hex digits, and neither zero nor above the curve's order")
	}
	return FromKey(parsed)
}

// FromWallet returns the signer of an account in any go-ethereum wallet that can
// sign text, such as an unlocked keystore or Clef.
func FromWallet(wallet accounts.Wallet, account accounts.Account) (reauth.Signer, error) {
	if wallet == nil || !wallet.Contains(account) {
		return nil, errors.New("evm: the wallet does not have the account " + account.Address.Hex())
	}
	return signer{account.Address, func(message []byte) ([]byte, error) { return wallet.SignText(account, message) }}, nil
}
