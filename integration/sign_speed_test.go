package integration

import (
	"context"
	"crypto/ecdsa"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"strings"
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/wallet"
)

// localParty signs with a whole key, and joins no room.
type localParty struct {
	mpc.Party
	key *ecdsa.PrivateKey
}

func (p localParty) Sign(_ context.Context, job mpc.Job) ([]byte, error) {
	return crypto.Sign(job.Message, p.key)
}

type approveFunc = func(context.Context, wallet.Request) error

// cannedWallet returns a delegated wallet for key, whose requests get canned replies.
func cannedWallet(b *testing.B, key *ecdsa.PrivateKey, approve approveFunc) *wallet.Wallet {
	details := fmt.Sprintf(`{"wallet":{"accountAddress":"%s","chainName":"EVM"}}`, crypto.PubkeyToAddress(key.PublicKey))
	room := "event: room_created\ndata: {\"roomId\":\"" + strings.Repeat("r", 32) + "\"}\n\n"
	const id = "5f2c1d0e-8a47-4b6e-9c3d-1e2f3a4b5c6d"
	cfg := stepup.Config{EnvironmentID: id, BaseURL: "http://127.0.0.1/api/v0"}
	cfg.Base = rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) {
		body, kind := details, "application/json"
		if req.Method == http.MethodPost {
			body, kind = room, "text/event-stream"
			_, _ = io.Copy(io.Discard, req.Body)
			_ = req.Body.Close()
		}
		header := http.Header{"Content-Type": {kind}}
		return &http.Response{StatusCode: http.StatusOK, Header: header, Body: io.NopCloser(strings.NewReader(body)), Request: req}, nil
	})
	return rig.Must(wallet.Open(b.Context(), wallet.Config{
		Client: rig.Must(stepup.New(cfg))(b), Party: localParty{key: key}, ID: id, Share: mpc.NewShare([]byte("{}")),
		Delegation: stepup.Delegation{APIToken: "dyn_token", WalletAPIKey: "wallet-key"},
		Approve:    approve,
	}))(b)
}

// BenchmarkSignTx compares a wallet with go-ethereum signing and verifying by
// itself. Run it with CGO_ENABLED=0 too, where go-ethereum uses other code.
func BenchmarkSignTx(b *testing.B) {
	key, chainID := rig.Must(crypto.GenerateKey())(b), big.NewInt(1)
	tx := types.NewTx(&types.DynamicFeeTx{
		ChainID: chainID, Nonce: 7, To: &common.Address{1}, Value: big.NewInt(1e18), Data: make([]byte, 68),
		Gas: 60_000, GasFeeCap: big.NewInt(30e9), GasTipCap: big.NewInt(1e9),
	})
	withWallet := func(approve approveFunc) func(*testing.B) {
		return func(b *testing.B) {
			b.ReportAllocs()
			for w := cannedWallet(b, key, approve); b.Loop(); {
				if _, err := w.SignTx(b.Context(), tx, chainID); err != nil {
					b.Fatal(err)
				}
			}
		}
	}
	b.Run("stepup", withWallet(nil))
	b.Run("stepup+Approve", withWallet(func(context.Context, wallet.Request) error { return nil }))
	b.Run("go-ethereum", func(b *testing.B) {
		b.ReportAllocs()
		for signer := types.LatestSignerForChainID(chainID); b.Loop(); {
			signed, err := types.SignTx(tx, signer, key)
			if err == nil {
				_, err = types.Sender(signer, signed)
			}
			if err != nil {
				b.Fatal(err)
			}
		}
	})
}
