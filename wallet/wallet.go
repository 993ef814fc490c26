// Package wallet signs with an embedded wallet, and exports its private key.
//
// Dynamic splits each embedded wallet's key between its servers and you. To sign
// or to export, both sides join a short session called a room. A [Wallet] asks
// Dynamic for the room, steps up if that is required, and has an [mpc.Party] join
// with your share of the key. It checks the result against the wallet's address
// before it returns it.
//
// The wallet is the signed-in user's own, or one that a user has delegated to
// your app. It is on Ethereum, on another EVM chain, or on Solana.
//
// If the client has no Prompt, a call that needs a proof returns a
// [stepup.ChallengeError]. Answer the challenge, then repeat the call with the
// same arguments.
//
// This package has run only against the sandbox in stepuptest. It has not met
// Dynamic's live API, and has taken part in no real ceremony.
package wallet

import (
	"context"
	"fmt"
	"log/slog"
	"math/big"

	"github.com/ethereum/go-ethereum/accounts/abi/bind/v2"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
)

// Wallet is one embedded wallet. Its methods are safe for concurrent use, and it
// needs no closing.
type Wallet struct {
	account    account
	ceremonies *ceremonies
	approver   approver
}

// Address returns the wallet's address: in hex with its EIP-55 checksum for EVM,
// and in base58 for Solana.
func (w *Wallet) Address() string { return w.account.String() }

// Chain returns [stepup.ChainEVM] or [stepup.ChainSolana].
func (w *Wallet) Chain() stepup.Chain { return w.account.chain() }

// SignMessage signs a message of up to 100,000 bytes.
//
// An EVM wallet signs it with the prefix of EIP-191, as personal_sign does. The
// signature has 65 bytes, and its last, v, is 27 or 28.
//
// A Solana wallet signs the bytes themselves with ed25519. It refuses an empty
// message, and one that could be a transaction of this wallet, because that
// would get around the limits on transactions.
func (w *Wallet) SignMessage(ctx context.Context, message []byte) ([]byte, error) {
	if len(message) > maxSize {
		return nil, tooLarge("the message")
	}
	p, err := w.account.messagePayload(append([]byte{}, message...))
	if err != nil {
		return nil, err
	}
	return w.sign(ctx, p)
}

// SignTypedData signs EIP-712 typed data with an EVM wallet. The signature has
// 65 bytes, and its last, v, is 27 or 28.
//
// The type EIP712Domain may be left out of data.Types. An integer may be any of
// Go's, a *big.Int, or a string in decimal or hex. The data may have up to
// 100,000 bytes and 10,000 values, 32 levels deep, and its types 256 fields.
// No name of a type or a field may have a comma or a parenthesis.
func (w *Wallet) SignTypedData(ctx context.Context, data apitypes.TypedData) ([]byte, error) {
	if err := w.needChain(stepup.ChainEVM, "typed data"); err != nil {
		return nil, err
	}
	p, err := typedDataPayload(w.Address(), data)
	if err != nil {
		return nil, err
	}
	return w.sign(ctx, p)
}

// SignTx returns a signed copy of an EVM transaction of any type, and does not
// send it. chainID is required, and must equal the transaction's own if that is
// set. The transaction may have up to 100,000 bytes, not counting blobs.
func (w *Wallet) SignTx(
	ctx context.Context, tx *types.Transaction, chainID *big.Int,
) (*types.Transaction, error) {
	if err := w.needChain(stepup.ChainEVM, "an EVM transaction"); err != nil {
		return nil, err
	}
	unsigned, err := newEVMTx(tx, chainID)
	if err != nil {
		return nil, err
	}
	p, err := unsigned.payload(w.Address())
	if err == nil {
		p.request.Tx, err = unsigned.decode()
	}
	if err != nil {
		return nil, err
	}
	signature, err := w.sign(ctx, p)
	if err != nil {
		return nil, err
	}
	return unsigned.withSignature(signature)
}

// TransactOpts returns options with which go-ethereum's contract bindings sign
// through [Wallet.SignTx]. ctx becomes their Context, and bounds each signature.
func (w *Wallet) TransactOpts(ctx context.Context, chainID *big.Int) (*bind.TransactOpts, error) {
	if err := w.needChain(stepup.ChainEVM, "an EVM transaction"); err != nil {
		return nil, err
	}
	chainID, err := copyChainID(chainID)
	if err != nil {
		return nil, err
	}
	address := common.HexToAddress(w.Address())
	sign := func(from common.Address, tx *types.Transaction) (*types.Transaction, error) {
		if from != address {
			return nil, errs.Mark(bind.ErrNotAuthorized, stepup.ErrInvalidInput)
		}
		return w.SignTx(ctx, tx, chainID)
	}
	return &bind.TransactOpts{From: address, Signer: sign, Context: ctx}, nil
}

// SignSolanaTx signs a Solana transaction, and returns the 64-byte signature for
// you to put into it. message is the transaction's serialized message, legacy or
// version 0, without the signatures that come before it. The wallet must be one
// of its signers. A message does not say which cluster it is for, so you name it.
func (w *Wallet) SignSolanaTx(ctx context.Context, message []byte, c Cluster) ([]byte, error) {
	if err := w.needChain(stepup.ChainSolana, "a Solana transaction"); err != nil {
		return nil, err
	}
	p, err := w.account.(solanaAccount).txPayload(message, c)
	if err != nil {
		return nil, err
	}
	return w.sign(ctx, p)
}

// Export returns the wallet's private key. It needs a new proof each time, and
// the wallet's own share: a delegated share cannot export.
func (w *Wallet) Export(ctx context.Context) (Key, error) {
	request := Request{Export: true, Description: "export the private key of wallet " + w.Address()}
	var secret string
	err := w.approver.run(ctx, request, func(held access) (err error) {
		secret, err = w.ceremonies.export(ctx, held, request.Description)
		if err == nil && !w.account.owns([]byte(secret)) {
			return w.wrongResult("key")
		}
		return err
	})
	if err != nil {
		return Key{}, err
	}
	return Key{chain: w.Chain(), address: w.Address(), secret: &secret}, nil
}

// sign is the one way to a signature: approval, ceremony, verification.
func (w *Wallet) sign(ctx context.Context, p payload) (signature []byte, err error) {
	err = w.approver.run(ctx, p.request, func(held access) error {
		result, err := w.ceremonies.sign(ctx, held, p)
		if err != nil {
			return err
		}
		var ok bool
		if signature, ok = w.account.verify(p.input, []byte(result)); !ok {
			return w.wrongResult("signature")
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return signature, nil
}

func (w *Wallet) needChain(chain stepup.Chain, what string) error {
	if w.Chain() != chain {
		return errs.Invalid("wallet: %s is on another chain, and cannot sign %s", w.Address(), what)
	}
	return nil
}

func (w *Wallet) wrongResult(what string) error {
	return fmt.Errorf("wallet: the ceremony gave a %s that does not match %s, so it was discarded: "+
		"check that Config.Share belongs to this wallet", what, w.Address())
}

// Format prints the wallet's address, and none of its secrets.
func (w Wallet) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "Wallet{%v}", w.account) }

// LogValue logs what Format prints.
func (w Wallet) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(w)) }
