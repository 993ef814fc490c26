package wallet_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"math/big"
	"sync/atomic"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
	"github.com/holiman/uint256"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/terminal"
	"github.com/stepup-go/stepup/wallet"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// sandboxConfig returns the configuration of a user's own wallet in a new sandbox.
func sandboxConfig() (cfg wallet.Config, closeSandbox func()) {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	check(err)
	user := sandbox.NewUser()
	clientCfg := user.Config()
	clientCfg.Prompt = stepup.Auto(reauth.Email(user.Answer))
	client, err := stepup.New(clientCfg)
	check(err)
	cfg = wallet.Config{Client: client, Party: sandbox.Party(), ID: user.WalletID, Share: user.Share()}
	return cfg, sandbox.Close
}

func ExampleOpen() {
	ctx := context.Background()
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	check(err)
	defer sandbox.Close()
	user := sandbox.NewUser()
	client, err := stepup.New(user.Config())
	check(err)
	party, walletID, share := sandbox.Party(), user.WalletID, user.Share()

	w, err := wallet.Open(ctx, wallet.Config{Client: client, Party: party, ID: walletID, Share: share})
	check(err)
	signature, err := w.SignMessage(ctx, []byte("hello"))
	check(err)
	fmt.Println(len(signature))
	// Output: 65
}

func ExampleWallet_SignTx() {
	ctx := context.Background()
	cfg, closeSandbox := sandboxConfig()
	defer closeSandbox()
	w, err := wallet.Open(ctx, cfg)
	check(err)

	chainID, to := big.NewInt(1), common.HexToAddress("0xbBbBBBBbbBBBbbbBbbBbbbbBBbBbbbbBbBbbBBbB")
	signed, err := w.SignTx(ctx, types.NewTx(&types.DynamicFeeTx{
		To: &to, Value: big.NewInt(params.Ether), Gas: 21000, GasFeeCap: big.NewInt(params.GWei),
	}), chainID)
	check(err)
	from, err := types.Sender(types.LatestSignerForChainID(chainID), signed)
	check(err)
	fmt.Println(from.Hex() == w.Address())
	// Output: true
}

func ExampleWallet_SignTypedData() {
	ctx := context.Background()
	cfg, closeSandbox := sandboxConfig()
	defer closeSandbox()
	w, err := wallet.Open(ctx, cfg)
	check(err)

	signature, err := w.SignTypedData(ctx, apitypes.TypedData{
		Domain:      apitypes.TypedDataDomain{Name: "Polls", ChainId: math.NewHexOrDecimal256(1)},
		Types:       apitypes.Types{"Vote": {{Name: "choice", Type: "uint8"}}},
		PrimaryType: "Vote",
		Message:     map[string]any{"choice": 2},
	})
	check(err)
	fmt.Println(len(signature))
	// Output: 65
}

func ExampleWallet_SignTypedDataJSON() {
	ctx := context.Background()
	cfg, closeSandbox := sandboxConfig()
	defer closeSandbox()
	w, err := wallet.Open(ctx, cfg)
	check(err)

	signature, err := w.SignTypedDataJSON(ctx, []byte(`{
		"domain": {"name": "Polls", "version": "", "chainId": 1},
		"types": {"Vote": [{"name": "choice", "type": "uint8"}]},
		"primaryType": "Vote",
		"message": {"choice": 2}
	}`))
	check(err)
	fmt.Println(len(signature))
	// Output: 65
}

func ExampleWallet_SignAuthorization() {
	ctx := context.Background()
	cfg, closeSandbox := sandboxConfig()
	defer closeSandbox()
	w, err := wallet.Open(ctx, cfg)
	check(err)

	contract := common.HexToAddress("0xbBbBBBBbbBBBbbbBbbBbbbbBBbBbbbbBbBbbBBbB")
	auth, err := w.SignAuthorization(ctx, types.SetCodeAuthorization{
		ChainID: *uint256.NewInt(1), Address: contract, Nonce: 0,
	})
	check(err)
	authority, err := auth.Authority()
	check(err)
	fmt.Println(authority.Hex() == w.Address())
	// Output: true
}

func ExampleWallet_Export() {
	ctx := context.Background()
	cfg, closeSandbox := sandboxConfig()
	defer closeSandbox()
	w, err := wallet.Open(ctx, cfg)
	check(err)

	key, err := w.Export(ctx)
	check(err)
	fmt.Println(key.Address() == w.Address(), len(key.Bytes()))
	// Output: true 32
}

func ExampleConfig_approve() {
	ctx := context.Background()
	cfg, closeSandbox := sandboxConfig()
	defer closeSandbox()
	cfg.Approve = func(_ context.Context, r wallet.Request) error {
		if r.Tx == nil {
			return errors.New("this wallet signs only transactions")
		}
		return nil
	}
	w, err := wallet.Open(ctx, cfg)
	check(err)

	_, err = w.SignMessage(ctx, []byte("hello"))
	fmt.Println(err)
	// Output: wallet: not approved: this wallet signs only transactions
}

// Approve takes from an allowance, and Done puts back what a failed call took.
func ExampleConfig_done() {
	cfg, closeSandbox := sandboxConfig()
	defer closeSandbox()
	var left atomic.Int64
	left.Store(10)
	cfg.Approve = func(context.Context, wallet.Request) error {
		if left.Add(-1) < 0 {
			left.Add(1)
			return errors.New("no signatures are left")
		}
		return nil
	}
	cfg.Done = func(_ context.Context, _ wallet.Request, err error) {
		if err != nil {
			left.Add(1)
		}
	}
	w, err := wallet.Open(context.Background(), cfg)
	check(err)

	closeSandbox()
	_, err = w.SignMessage(context.Background(), []byte("hello"))
	fmt.Println(err != nil, left.Load())
	// Output: true 10
}

// A tool exports a key with nothing but its owner's email address.
func Example_restore() {
	ctx := context.Background()
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	check(err)
	defer sandbox.Close()
	user := sandbox.NewUser()
	cfg, party, walletID, email, ask := sandbox.Config(), sandbox.Party(), user.WalletID, user.Email, user.Answer
	cfg.Prompt = stepup.Auto(reauth.Email(ask))

	cfg.SessionKey, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(err)
	client, err := stepup.New(cfg)
	check(err)
	check(client.SignIn(ctx, reauth.EmailIdentity(email, ask)))
	w, err := wallet.Open(ctx, wallet.Config{Client: client, Party: party, ID: walletID, Password: terminal.Password})
	check(err)

	key, err := w.Export(ctx)
	check(err)
	fmt.Println(key.Address() == w.Address())
	// Output: true
}
