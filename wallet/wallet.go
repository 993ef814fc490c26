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
	"cmp"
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
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/wallet/internal/eip712"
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
// If data.Types has no EIP712Domain, the domain has the fields that are not empty.
// To sign an empty one, declare it in that type. An integer may be any of Go's, a
// *big.Int, or a string in decimal or hex. A value that the types do not name is
// refused, and so is a float64 that may have lost digits.
//
// The data may have up to 100,000 bytes and 10,000 values, 32 levels deep, and its
// types 256 fields. No name of a type or a field may have a comma or a parenthesis.
//
// For JSON from a dapp, use [Wallet.SignTypedDataJSON]. Decoding it into a TypedData
// loses empty domain fields, and so can change the digest.
func (w *Wallet) SignTypedData(ctx context.Context, data apitypes.TypedData) ([]byte, error) {
	return w.signTypedData(ctx, func() (eip712.Document, error) { return eip712.FromGo(data) })
}

// SignTypedDataJSON signs the JSON of eth_signTypedData_v4, as a dapp sends it: an
// object with types, primaryType, domain and message, or a JSON string that holds
// one. The signature and the limits are those of [Wallet.SignTypedData].
//
// It signs the digest that the JavaScript library viem computes, and refuses what
// viem refuses. So keys match by exact case, and values that the types do not name
// are left out: Approve, the person and Dynamic never see them. It also refuses
//   - a JSON number beyond 2^53 - 1, which JavaScript rounds, and a repeated key;
//   - a domain type with a field that [Request.TypedData] cannot hold;
//   - a value that viem would convert to another kind, such as a number for a
//     string, text that is not hex for bytes, or "" for an integer.
func (w *Wallet) SignTypedDataJSON(ctx context.Context, data []byte) ([]byte, error) {
	return w.signTypedData(ctx, func() (eip712.Document, error) { return eip712.FromJSON(data) })
}

func (w *Wallet) signTypedData(
	ctx context.Context, read func() (eip712.Document, error),
) ([]byte, error) {
	if err := w.needChain(stepup.ChainEVM, "typed data"); err != nil {
		return nil, err
	}
	doc, err := read()
	if err != nil {
		return nil, errs.Invalid("wallet: the typed data cannot be signed: %s", text.Scrub(err.Error()))
	}
	return w.sign(ctx, typedDataPayload(w.Address(), doc))
}

// SignAuthorization signs an EIP-7702 authorization with an EVM wallet, and returns
// it with V, R and S set, for the AuthList of a set-code transaction.
//
// The authorization gives the code at auth.Address full control of the wallet, and
// the zero address removes such code. A ChainID of 0 makes it valid on every chain.
// Nonce must be the wallet's nonce when the authorization is applied. If the wallet
// itself sends the transaction, that is the transaction's nonce plus one.
func (w *Wallet) SignAuthorization(
	ctx context.Context, auth types.SetCodeAuthorization,
) (types.SetCodeAuthorization, error) {
	if err := w.needChain(stepup.ChainEVM, "an EIP-7702 authorization"); err != nil {
		return types.SetCodeAuthorization{}, err
	}
	p, err := authorizationPayload(w.Address(), auth)
	if err != nil {
		return types.SetCodeAuthorization{}, err
	}
	signature, err := w.sign(ctx, p)
	if err != nil {
		return types.SetCodeAuthorization{}, err
	}
	auth.R.SetBytes(signature[:32])
	auth.S.SetBytes(signature[32:64])
	auth.V = signature[64] - vOffset
	return auth, nil
}

// SignTx returns a signed copy of an EVM transaction of any type, and does not
// send it. chainID is required, and must equal the transaction's own if that is
// set, as it is in a legacy transaction that has been signed. The transaction may
// have up to 100,000 bytes, not counting blobs.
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
// through [Wallet.SignTx]. ctx becomes their Context, which bounds each signature.
// You may set another Context on these options later, but a copy of them keeps
// signing under the original's.
func (w *Wallet) TransactOpts(ctx context.Context, chainID *big.Int) (*bind.TransactOpts, error) {
	if err := w.needChain(stepup.ChainEVM, "an EVM transaction"); err != nil {
		return nil, err
	}
	chainID, err := copyChainID(chainID)
	if err != nil {
		return nil, err
	}
	address := common.HexToAddress(w.Address())
	opts := &bind.TransactOpts{From: address, Context: ctx}
	opts.Signer = func(from common.Address, tx *types.Transaction) (*types.Transaction, error) {
		if from != address {
			return nil, errs.Mark(bind.ErrNotAuthorized, stepup.ErrInvalidInput)
		}
		return w.SignTx(cmp.Or(opts.Context, ctx), tx, chainID)
	}
	return opts, nil
}

// SignSolanaTx signs a Solana transaction, and returns the 64-byte signature for
// you to put into it. message is the transaction's serialized message, without its
// signatures. The wallet must be one of its signers. A message does not say which
// cluster it is for, so you name it.
//
// A legacy or version 0 message may have 1,232 bytes. A version 1 transaction may
// have 4,096, with its signatures.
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

// Export returns the wallet's private key. It needs the wallet's own share: a
// delegated share cannot export. Where the environment enforces wallet:export, each
// export needs a new proof. Elsewhere, ask for one with [stepup.Client.Confirm].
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
