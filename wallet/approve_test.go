package wallet_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

func (f *fixture) recordApprovals() *[]wallet.Request {
	var seen []wallet.Request
	f.cfg.Approve = func(_ context.Context, r wallet.Request) error {
		seen = append(seen, r)
		return nil
	}
	return &seen
}

func TestARefusalByApproveCostsNoRequest(t *testing.T) {
	onBothChains(t, func(t *testing.T, f *fixture) {
		overLimit := errors.New("over the limit")
		f.cfg.Approve = func(context.Context, wallet.Request) error { return overLimit }
		w := f.open()
		before := len(f.Requests(""))
		for _, call := range everyCall(t.Context(), w) {
			rig.Is(t, call(), overLimit)
		}
		f.cfg.Approve = func(context.Context, wallet.Request) error { panic("oops") }
		f.Count("", before)
		for _, call := range everyCall(t.Context(), f.open()) {
			rig.Says(t, call(), "not approved", "panicked")
		}
		rig.Equal(t, len(f.Rooms()), 0)
	})
}

func TestApproveRunsWhenATokenIsHeldAndThePromptDoesNot(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		f.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true})
		seen := f.recordApprovals()
		w := f.open()
		rig.Must(w.SignTx(t.Context(), types.NewTx(&types.LegacyTx{To: &bob}), base))(t)
		rig.Must(w.SignMessage(t.Context(), nil))(t)
		rig.Must(w.SignTypedData(t.Context(), permit()))(t)
		f.Prompted(1)
		rig.Equal(t, (*seen)[0].Tx.ChainId().Int64(), 8453)
		rig.Equal(t, (*seen)[1].Message != nil, true)
		rig.Equal(t, (*seen)[2].TypedData.Message["value"], "1000000000000000001")
	})
}

// In these two tests, Approve overwrites both what it is given and the caller's arguments.

func TestWhatApproveSawIsWhatIsSignedOnEVM(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		newTx := func() *types.Transaction {
			list := types.AccessList{{StorageKeys: []common.Hash{{1}}}}
			return types.NewTx(&types.DynamicFeeTx{To: &bob, Data: []byte{1}, AccessList: list})
		}
		message, data, tx, chainID := []byte("pay 1"), permit(), newTx(), new(big.Int).Set(base)
		f.cfg.Approve = func(_ context.Context, r wallet.Request) error {
			switch {
			case r.Tx != nil:
				for _, tx := range []*types.Transaction{tx, r.Tx} {
					tx.Data()[0]++
					tx.AccessList()[0].StorageKeys[0][0]++
					tx.ChainId().SetInt64(1)
				}
				chainID.SetInt64(1)
			case r.TypedData != nil:
				for _, data := range []*apitypes.TypedData{&data, r.TypedData} {
					data.Message["value"], data.Types["Permit"][0].Name = "9", "other"
					(*big.Int)(data.Domain.ChainId).SetInt64(5)
				}
			default:
				message[4], r.Message[4] = '9', '8'
			}
			return nil
		}
		w := f.open()

		signature := rig.Must(w.SignMessage(t.Context(), message))(t)
		rig.Equal(t, signer(t, accounts.TextHash([]byte("pay 1")), signature), w.Address())

		digest, _, _ := apitypes.TypedDataAndHash(permit())
		rig.Equal(t, signer(t, digest, rig.Must(w.SignTypedData(t.Context(), data))(t)), w.Address())
		rig.Equal(t, strings.Contains(string(f.lastRoom().Context), "1000000000000000001"), true)

		signed, hash := rig.Must(w.SignTx(t.Context(), tx, chainID))(t), types.LatestSignerForChainID(base).Hash
		rig.Equal(t, hash(signed), hash(newTx()))
		rig.Equal(t, sender(t, signed), w.Address())
	})
}

func TestWhatApproveSawIsWhatIsSignedOnSolana(t *testing.T) {
	on(t, stepup.ChainSolana, func(t *testing.T, f *fixture) {
		var given []byte
		f.cfg.Approve = func(_ context.Context, r wallet.Request) error {
			clear(given)
			clear(r.Message)
			clear(r.SolanaTx)
			return nil
		}
		w := f.open()
		given = []byte("pay 1")
		signature := rig.Must(w.SignMessage(t.Context(), given))(t)
		rig.Equal(t, ed25519.Verify(solanaKey(w), []byte("pay 1"), signature), true)
		given = solanaTransfer(w)
		signature = rig.Must(w.SignSolanaTx(t.Context(), given, wallet.SolanaMainnet))(t)
		rig.Equal(t, ed25519.Verify(solanaKey(w), solanaTransfer(w), signature), true)
	})
}

// showing opens the wallet, and returns a check of what a call shows the person.
// In want, W stands for the wallet's address and B for the recipient's.
func (f *fixture) showing(recipient string) (*wallet.Wallet, func(err error, want string)) {
	var shown string
	f.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: true})
	f.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
		shown = ch.Operation.String()
		return f.Answer(ctx, ch)
	}
	w := f.open()
	return w, func(err error, want string) {
		f.T.Helper()
		rig.OK(f.T, err)
		rig.Equal(f.T, strings.NewReplacer(w.Address(), "W", recipient, "B").Replace(shown), want)
	}
}

func TestThePersonIsToldWhatTheyApproveOnEVM(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		w, shows := f.showing(bob.Hex())
		ctx := t.Context()
		signTx := func(tx types.TxData) error { return rig.Err(w.SignTx(ctx, types.NewTx(tx), big.NewInt(137))) }
		signText := func(s string) error { return rig.Err(w.SignMessage(ctx, []byte(s))) }
		tokenTransfer := slices.Concat(common.FromHex("a9059cbb"), common.LeftPadBytes(bob[:], 32), common.LeftPadBytes([]byte{1, 0}, 32))

		shows(rig.Err(w.Export(ctx)), "export the private key of wallet W")
		shows(rig.Err(w.SignTx(ctx, transfer(5e17), base)),
			"send 0.5 ETH from wallet W to B on Base (chain 8453), for a fee of up to 0.000021 ETH, plus the chain's data fee, which is not shown")
		shows(rig.Err(w.SignTx(ctx, transfer(5), big.NewInt(999))),
			"send 5 wei from wallet W to B on chain 999, for a fee of up to 21000000000000 wei, plus any fee of the chain's own, which is not shown")
		shows(signTx(&types.LegacyTx{To: &bob, Data: tokenTransfer}),
			"send 0 POL from wallet W to B on Polygon (chain 137), calling transfer(B, 256), for a fee of up to 0 POL")
		shows(signTx(&types.LegacyTx{Data: []byte{1, 2}, Value: new(big.Int).Mul(big.NewInt(1e18), big.NewInt(10))}),
			"send 10 POL from wallet W to a new contract on Polygon (chain 137), with 2 data bytes that are not shown, for a fee of up to 0 POL")
		auth, err := w.SignAuthorization(ctx, types.SetCodeAuthorization{Address: bob, Nonce: 4})
		shows(err, "give the code at B full control of wallet W on every chain, at the wallet's nonce 4")
		shows(signTx(&types.SetCodeTx{To: bob, AuthList: []types.SetCodeAuthorization{auth}}),
			"send 0 POL from wallet W to B on Polygon (chain 137), and give the code at B full control of account W on every chain, for a fee of up to 0 POL")
		shows(rig.Err(w.SignTypedData(ctx, permit())),
			`use wallet W to sign "Permit" data for "Coin" at contract B on Ethereum (chain 1), which lets B spend tokens: {"memo":"0x0102","spender":"B","value":"1000000000000000001"}`)
		shows(signText("hi\"\n\x1b[2J\u202e"), `use wallet W to sign the message "hi\"\n\x1b[2J\u202e"`)
		shows(signText("\xff\x01"), "use wallet W to sign the bytes 0xff01")
		shows(signText(strings.Repeat("é", 1005)), `use wallet W to sign the message "`+strings.Repeat("é", 1000)+`" and 5 more characters`)
	})
}

func TestThePersonIsToldWhatTheyApproveOnSolana(t *testing.T) {
	on(t, stepup.ChainSolana, func(t *testing.T, f *fixture) {
		w, shows := f.showing(base58.Encode(solanaBob))
		message := solanaTransfer(w)
		shows(rig.Err(w.SignSolanaTx(t.Context(), message, wallet.SolanaMainnet)),
			"use wallet W to sign a transaction on Solana mainnet (chain 101) that sends 0.0015 SOL from W to B; W pays a fee of 0.000005 SOL")
		message[len(message)-17] = 1 // the instruction's program
		shows(rig.Err(w.SignSolanaTx(t.Context(), message, "200")),
			"use wallet W to sign a transaction on chain 200 that calls program B, with effects that are not shown; "+
				"W pays a priority fee of up to 0 SOL, and a base fee that is not shown")
	})
}

// prove answers the challenge that err carries, as a server's second request would.
func (f *fixture) prove(err error) {
	f.T.Helper()
	needed, ok := errors.AsType[*stepup.ChallengeError](err)
	if !ok {
		f.T.Fatalf("the error is %v, want a challenge", err)
	}
	ctx, email := f.T.Context(), reauth.Email(nil)
	pending := rig.Must(needed.Challenge.Begin(ctx, needed.Challenge.Credentials[0], email))(f.T)
	inbox := f.Inbox(f.User.Email)
	rig.OK(f.T, f.cfg.Client.Finish(ctx, pending, email, inbox[len(inbox)-1].Code))
}

func TestWithNoPromptTheRepeatedCallSucceedsOnce(t *testing.T) {
	onBothChains(t, func(t *testing.T, f *fixture) {
		f.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: true})
		f.Cfg.Prompt = nil
		for _, call := range everyCall(t.Context(), f.open()) {
			f.prove(call())
			rig.OK(t, call())
			rig.Is(t, call(), stepup.ErrStepUpRequired)
		}
	})
}

func TestASplitApprovalSignsNothingElse(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		f.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: true})
		f.Cfg.Prompt = nil
		w := f.open()
		f.prove(rig.Err(w.SignTx(t.Context(), transfer(1), base)))
		rig.Is(t, rig.Err(w.SignTx(t.Context(), transfer(1000), base)), stepup.ErrStepUpRequired)
		rig.Must(w.SignTx(t.Context(), transfer(1), base))(t)
	})
}

func TestTypedDataCannotPassForOtherDataWithTheSameDigest(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		item := map[string]any{"id": common.Hash{1}.Hex()}
		order := apitypes.TypedData{Domain: permit().Domain, PrimaryType: "Order", Types: permit().Types}
		order.Types["Order"] = []apitypes.Type{{Name: "item", Type: "Item"}}
		order.Types["Item"] = []apitypes.Type{{Name: "id", Type: "bytes32"}}
		order.Message = map[string]any{"item": item}

		disguised := order
		disguised.PrimaryType = "Order(Item item)Item"
		disguised.Types[disguised.PrimaryType] = order.Types["Item"]
		disguised.Message = map[string]any{"id": rig.Must(order.HashStruct("Item", item))(t)}
		_, signed, err := apitypes.TypedDataAndHash(order)
		_, alsoSigned, alsoErr := apitypes.TypedDataAndHash(disguised)
		rig.OK(t, err, alsoErr)
		rig.Equal(t, alsoSigned, signed)

		rig.Is(t, rig.Err(f.open().SignTypedData(t.Context(), disguised)), stepup.ErrInvalidInput)
	})
}
