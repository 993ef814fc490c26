package integration

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"math/big"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
	"github.com/holiman/uint256"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/mpc/node"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

// TestLiveDelegatedSigning runs real ceremonies with a wallet that was delegated
// in a Dynamic environment. Like TestLive, it runs only when asked.
func TestLiveDelegatedSigning(t *testing.T) {
	walletID := os.Getenv("DYNAMIC_TEST_DELEGATED_WALLET_ID")
	if walletID == "" {
		t.Skip("opt-in: see docs/protocol.md")
	}
	need := func(name string) string {
		if os.Getenv(name) == "" {
			t.Fatalf("set %s: see docs/protocol.md", name)
		}
		return os.Getenv(name)
	}
	cfg := stepup.Config{EnvironmentID: need("DYNAMIC_ENVIRONMENT_ID"), BaseURL: os.Getenv("DYNAMIC_BASE_URL")}
	apiToken := need("DYNAMIC_API_TOKEN")
	receiver := rig.Must(delegation.New(delegation.Config{
		EnvironmentID: cfg.EnvironmentID,
		Secret:        rand.Text(), // it only reads the store
		Key:           rig.Must(delegation.ParseKey([]byte(need("DYNAMIC_DELEGATION_KEY"))))(t),
		Store:         delegation.Dir(need("DYNAMIC_DELEGATION_DIR")),
	}))(t)
	grant := rig.Must(receiver.Grant(t.Context(), walletID))(t)
	party := rig.Must(node.Start(t.Context(), node.Config{Dir: need("DYNAMIC_NODE_DIR"), Relay: os.Getenv("DYNAMIC_RELAY")}))(t)
	defer party.Close()

	for _, step := range probeSigning(t, cfg, party, grant, apiToken) {
		t.Run(step.name, func(t *testing.T) { rig.OK(t, step.err) })
	}
}

type signingStep struct {
	name string
	err  error
}

// probeSigning signs one harmless thing of each kind. The wallet verifies each
// signature, so a step with no error had a valid one.
func probeSigning(t *testing.T, cfg stepup.Config, party mpc.Party, grant delegation.Grant, apiToken string) []signingStep {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	w, err := wallet.Open(ctx, wallet.Config{
		Client: rig.Must(stepup.New(cfg))(t), Party: party, ID: grant.WalletID, Share: grant.Share,
		Delegation: stepup.Delegation{APIToken: apiToken, WalletAPIKey: grant.WalletAPIKey, ShareSetID: grant.ShareSetID},
	})
	steps := []signingStep{{"open", err}}
	if err != nil {
		return steps
	}
	steps = append(steps, signingStep{"message", rig.Err(w.SignMessage(ctx, []byte("A test of stepup")))})

	if w.Chain() == stepup.ChainSolana {
		// It sends nothing to itself, and its block hash of zeros is never valid.
		self, zeros := rig.Must(base58.Decode(w.Address()))(t), make([]byte, 32)
		message := slices.Concat([]byte{1, 0, 1, 2}, self, zeros, zeros, []byte{1, 1, 2, 0, 0, 12, 2, 0, 0, 0}, zeros[:8])
		version1 := slices.Concat([]byte{0x81, 1, 0, 1, 0, 0, 0, 0}, zeros, []byte{1, 2}, self, zeros, []byte{1, 2, 12, 0, 0, 0, 2, 0, 0, 0}, zeros[:8])
		return append(steps,
			signingStep{"version 1 transaction", rig.Err(w.SignSolanaTx(ctx, version1, wallet.SolanaDevnet))},
			signingStep{"binary message", rig.Err(w.SignMessage(ctx, []byte{0xfe, 0}))},
			signingStep{"transaction", rig.Err(w.SignSolanaTx(ctx, message, wallet.SolanaDevnet))})
	}

	// These have no value, are for a test network, and have a nonce that it will never reach.
	const sepolia, nonce = 11155111, 1 << 40
	self, fee := common.HexToAddress(w.Address()), big.NewInt(1)
	signTx := func(tx types.TxData) error { return rig.Err(w.SignTx(ctx, types.NewTx(tx), big.NewInt(sepolia))) }
	signTyped := func(salt string) error {
		return rig.Err(w.SignTypedData(ctx, apitypes.TypedData{
			Domain: apitypes.TypedDataDomain{Name: "A test of stepup", ChainId: math.NewHexOrDecimal256(sepolia), Salt: salt},
			Types:  apitypes.Types{"Test": {{Name: "number", Type: "uint256"}}}, PrimaryType: "Test", Message: map[string]any{"number": 1},
		}))
	}
	const fromDapp = `{"primaryType": "Test", "message": {}, "domain": {"version": "", "verifyingContract": "A test of stepup"},
		"types": {"Test": [], "EIP712Domain": [{"name": "version", "type": "string"}, {"name": "verifyingContract", "type": "string"}]}}`
	noCode := types.SetCodeAuthorization{ChainID: *uint256.NewInt(sepolia), Nonce: nonce}
	return append(steps,
		signingStep{"authorization", rig.Err(w.SignAuthorization(ctx, noCode))},
		signingStep{"typed data from a dapp", rig.Err(w.SignTypedDataJSON(ctx, []byte(fromDapp)))},
		signingStep{"typed data", signTyped("")},
		signingStep{"typed data with a salt", signTyped(common.Hash{1}.Hex())},
		signingStep{"legacy transaction", signTx(&types.LegacyTx{Nonce: nonce, To: &self, Gas: 21000, GasPrice: fee})},
		signingStep{"transaction", signTx(&types.DynamicFeeTx{Nonce: nonce, To: &self, Gas: 21000, GasFeeCap: fee})},
		signingStep{"access list", signTx(&types.AccessListTx{Nonce: nonce, To: &self, Gas: 30000, GasPrice: fee, AccessList: types.AccessList{{Address: self}}})},
		signingStep{"deployment", signTx(&types.DynamicFeeTx{Nonce: nonce, Gas: 60000, GasFeeCap: fee, Data: []byte{0}})})
}

func TestTheSigningProbePassesAgainstTheSandboxAndReportsARefusal(t *testing.T) {
	r, key := rig.New(t), rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
	receiver := rig.Must(delegation.New(delegation.Config{
		EnvironmentID: r.EnvironmentID, Secret: "secret", Key: key, Store: delegation.Dir(t.TempDir()),
	}))(t)
	for chain, rooms := range map[stepup.Chain]int{stepup.ChainEVM: 9, stepup.ChainSolana: 4} {
		w := rig.Must(r.User.AddWallet(chain))(t)
		rig.OK(t, rig.Must(w.Delegate("secret", &key.PublicKey))(t).Deliver(t.Context(), receiver))
		grant := rig.Must(receiver.Grant(t.Context(), w.ID))(t)
		failures := func() (err error) {
			for _, step := range probeSigning(t, r.Config(), r.Party(), grant, w.Delegation().APIToken) {
				if step.err != nil {
					err = errors.Join(err, fmt.Errorf("step %q: %w", step.name, step.err))
				}
			}
			return err
		}
		before := len(r.Rooms())
		rig.OK(t, failures())
		rig.Equal(t, len(r.Rooms())-before, rooms)

		r.Inject(stepuptest.Fault{Route: "POST waas/*/delegatedAccess/signMessage", Status: 400, Body: `{"error":"bad context"}`})
		rig.Says(t, failures(), `step "message"`, "bad context")
	}
}
