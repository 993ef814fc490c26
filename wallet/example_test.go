package wallet_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"math/big"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/math"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/params"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
	"github.com/holiman/uint256"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/mpc/node"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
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

// A bot in a real environment, which signs with a wallet that a user has delegated.
func Example_bot() {
	ctx := context.Background()
	walletID, nonce := "the id of a delegated wallet", uint64(0)

	environmentID := os.Getenv("DYNAMIC_ENVIRONMENT_ID")
	key, err := delegation.ParseKey([]byte(os.Getenv("DYNAMIC_DELEGATION_KEY")))
	check(err)
	receiver, err := delegation.New(delegation.Config{
		EnvironmentID: environmentID,
		Secret:        os.Getenv("DYNAMIC_WEBHOOK_SECRET"),
		Key:           key,
		Store:         delegation.Dir("/var/lib/bot/delegations"),
		OnChange:      func(walletID string) { log.Println("delegated or revoked:", walletID) },
	})
	check(err)
	server := &http.Server{Addr: "127.0.0.1:8080", Handler: receiver, ReadTimeout: 10 * time.Second}
	go func() { log.Fatal(server.ListenAndServe()) }()

	grant, err := receiver.Grant(ctx, walletID)
	check(err) // delegation.ErrNotDelegated until the webhook has come

	party, err := node.Start(ctx, node.Config{Dir: "/opt/bot/mpc"})
	check(err)
	defer party.Close()

	chainID := big.NewInt(11155111) // Sepolia
	payee := common.HexToAddress("0xbBbBBBBbbBBBbbbBbbBbbbbBBbBbbbbBbBbbBBbB")
	approve := func(ctx context.Context, r wallet.Request) error {
		switch tx := r.Tx; {
		case tx == nil || tx.Type() != types.DynamicFeeTxType || len(tx.Data()) > 0:
			return errors.New("only plain transfers are allowed")
		case tx.ChainId().Cmp(chainID) != 0 || tx.To() == nil || *tx.To() != payee:
			return errors.New("only the payee on Sepolia may be paid")
		case tx.Cost().Cmp(big.NewInt(params.Ether/100)) > 0:
			return errors.New("the value and the fee come to more than 0.01 ETH")
		}
		return receiver.Check(ctx, grant) // fails once the delegation is revoked
	}

	cfg := stepup.Config{EnvironmentID: environmentID}
	client, err := stepup.New(cfg)
	check(err)
	w, err := wallet.Open(ctx, wallet.Config{
		Client: client,
		Party:  party,
		ID:     grant.WalletID,
		Share:  grant.Share,
		Delegation: stepup.Delegation{
			APIToken:     os.Getenv("DYNAMIC_API_TOKEN"),
			WalletAPIKey: grant.WalletAPIKey,
		},
		Approve: approve,
	})
	check(err)

	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	signed, err := w.SignTx(ctx, types.NewTx(&types.DynamicFeeTx{
		Nonce:     nonce,
		To:        &payee,
		Value:     big.NewInt(params.Ether / 1000),
		Gas:       21000,
		GasFeeCap: big.NewInt(20 * params.GWei),
		GasTipCap: big.NewInt(params.GWei),
	}), chainID)
	if errors.Is(err, delegation.ErrNotDelegated) {
		return // the owner has revoked the delegation, or replaced it
	}
	check(err)
	fmt.Println("signed", signed.Hash())
}

// Where wallet:sign is enforced, a bot signs in as the wallet's owner and proves
// that identity, with a key that is linked to the owner's account.
func Example_enforced() {
	cfg := stepup.Config{EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID")}

	signer, err := evm.FromKeystore("sign-in-key.json", os.Getenv("KEYSTORE_PASSWORD"))
	check(err)
	cfg.Origin = "https://app.example.com"
	cfg.Identity = reauth.WalletIdentity(signer)
	cfg.Prompt = stepup.Auto(reauth.Wallet(signer))

	_, err = stepup.New(cfg)
	check(err)
}
