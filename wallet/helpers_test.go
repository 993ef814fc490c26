package wallet_test

import (
	"bytes"
	"context"
	"math/big"
	"slices"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

var (
	base      = big.NewInt(8453)
	bob       = common.HexToAddress("0xbBbBBBBbbBBBbbbBbbBbbbbBBbBbbbbBbBbbBBbB")
	solanaBob = bytes.Repeat([]byte{2}, 32)
)

// fixture is a wallet in the sandbox, and a configuration for it.
type fixture struct {
	*rig.Rig
	embedded *stepuptest.Wallet
	cfg      wallet.Config
}

// on runs test on a simulated clock, with the user's own wallet on chain.
func on(t *testing.T, chain stepup.Chain, test func(*testing.T, *fixture)) {
	t.Helper()
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		w := rig.Must(r.User.AddWallet(chain))(t)
		test(t, &fixture{r, w, wallet.Config{Party: r.Party(), ID: w.ID, Share: w.Share()}})
	})
}

func onBothChains(t *testing.T, test func(*testing.T, *fixture)) {
	for _, chain := range []stepup.Chain{stepup.ChainEVM, stepup.ChainSolana} {
		t.Run(string(chain), func(t *testing.T) { on(t, chain, test) })
	}
}

// delegate makes the wallet a bot's, which has no session.
func (f *fixture) delegate() {
	f.Cfg.Session = ""
	f.cfg.Share, f.cfg.Delegation = f.embedded.DelegatedShare(), f.embedded.Delegation()
}

func (f *fixture) open() *wallet.Wallet {
	f.T.Helper()
	f.cfg.Client = f.Client()
	return rig.Must(wallet.Open(f.T.Context(), f.cfg))(f.T)
}

func (f *fixture) lastRoom() stepuptest.Room {
	rooms := f.Rooms()
	return rooms[len(rooms)-1]
}

// partyFunc is a Party that has a function in front of its ceremonies.
type partyFunc struct {
	mpc.Party
	around func(ctx context.Context, job mpc.Job, next func() ([]byte, error)) ([]byte, error)
}

func (p partyFunc) Sign(ctx context.Context, job mpc.Job) ([]byte, error) {
	return p.around(ctx, job, func() ([]byte, error) { return p.Party.Sign(ctx, job) })
}

func (p partyFunc) Export(ctx context.Context, job mpc.Job) ([]byte, error) {
	return p.around(ctx, job, func() ([]byte, error) { return p.Party.Export(ctx, job) })
}

// openAround opens the wallet with around in front of the sandbox's Party.
func (f *fixture) openAround(around func(context.Context, mpc.Job, func() ([]byte, error)) ([]byte, error)) *wallet.Wallet {
	f.cfg.Party = partyFunc{f.Party(), around}
	return f.open()
}

// ceremonies returns a call for each kind of ceremony.
func ceremonies(w *wallet.Wallet) []func(context.Context) ([]byte, error) {
	return []func(context.Context) ([]byte, error){
		func(ctx context.Context) ([]byte, error) { return w.SignMessage(ctx, []byte("hello")) },
		func(ctx context.Context) ([]byte, error) {
			key, err := w.Export(ctx)
			return key.Bytes(), err
		},
	}
}

// everyCall returns each call that w supports.
func everyCall(ctx context.Context, w *wallet.Wallet) map[string]func() error {
	calls := map[string]func() error{
		"message": func() error { return rig.Err(w.SignMessage(ctx, []byte("hello"))) },
		"export":  func() error { return rig.Err(w.Export(ctx)) },
	}
	if w.Chain() == stepup.ChainSolana {
		calls["transaction"] = func() error { return rig.Err(w.SignSolanaTx(ctx, solanaTransfer(w), wallet.SolanaDevnet)) }
	} else {
		calls["transaction"] = func() error { return rig.Err(w.SignTx(ctx, transfer(5e17), base)) }
		calls["typed data"] = func() error { return rig.Err(w.SignTypedData(ctx, permit())) }
	}
	return calls
}

func transfer(wei int64) *types.Transaction {
	return types.NewTx(&types.DynamicFeeTx{
		Nonce: 7, To: &bob, Value: big.NewInt(wei), Gas: 21000, GasFeeCap: big.NewInt(1e9), GasTipCap: big.NewInt(1),
	})
}

func permit() apitypes.TypedData {
	return apitypes.TypedData{
		Domain: apitypes.TypedDataDomain{Name: "Coin", ChainId: math.NewHexOrDecimal256(1), VerifyingContract: bob.Hex()},
		Types: apitypes.Types{
			"EIP712Domain": {{Name: "name", Type: "string"}, {Name: "chainId", Type: "uint256"}, {Name: "verifyingContract", Type: "address"}},
			"Permit":       {{Name: "spender", Type: "address"}, {Name: "value", Type: "uint256"}, {Name: "memo", Type: "bytes"}},
		},
		PrimaryType: "Permit",
		Message:     map[string]any{"spender": bob.Hex(), "value": big.NewInt(1e18 + 1), "memo": []byte{1, 2}},
	}
}

func solanaKey(w *wallet.Wallet) []byte {
	key, _ := base58.Decode(w.Address())
	return key
}

// solanaTransfer is the message of a transaction that sends 1,500,000 lamports to solanaBob.
func solanaTransfer(w *wallet.Wallet) []byte {
	system, blockHash := make([]byte, 32), bytes.Repeat([]byte{9}, 32)
	instruction := []byte{2, 2, 0, 1, 12, 2, 0, 0, 0, 0x60, 0xe3, 0x16, 0, 0, 0, 0, 0}
	return slices.Concat([]byte{1, 0, 1, 3}, solanaKey(w), solanaBob, system, blockHash, []byte{1}, instruction)
}

// signer recovers the address from a signature whose v is 27 or 28, and whose s is low.
func signer(t *testing.T, digest, signature []byte) string {
	t.Helper()
	raw := append(slices.Clone(signature[:64]), signature[64]-27)
	public := rig.Must(crypto.SigToPub(digest, raw))(t)
	rig.Equal(t, len(signature) == 65 && crypto.VerifySignature(crypto.FromECDSAPub(public), digest, raw[:64]), true)
	return crypto.PubkeyToAddress(*public).Hex()
}

func sender(t *testing.T, tx *types.Transaction) string {
	t.Helper()
	return rig.Must(types.Sender(types.LatestSignerForChainID(base), tx))(t).Hex()
}
