package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"os"
	"strings"

	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
)

// environment is all that differs between the sandbox and Dynamic.
type environment struct {
	client   stepup.Config
	apiToken string
	webhook  delegation.Config
	address  string // where the webhook listens
	party    mpc.Party
	relay    string // where Dynamic's MPC library joins rooms

	// delegate and revoke are the part of the wallet's owner.
	delegate, revoke func(ctx context.Context, webhookURL string) error
	report, close    func()
}

func newEnvironment(withNode, singleUse bool) (*environment, error) {
	if withNode && os.Getenv("DYNAMIC_ENVIRONMENT_ID") != "" {
		return realEnvironment()
	}
	return sandboxEnvironment(singleUse)
}

// realEnvironment is one that does not enforce wallet:sign, so the bot needs no
// session. It reads these variables:
//
//	DYNAMIC_ENVIRONMENT_ID
//	DYNAMIC_API_TOKEN       an API token, which starts with dyn_
//	DYNAMIC_WEBHOOK_SECRET  the webhook's secret
//	DYNAMIC_DELEGATION_KEY  the RSA private key that shares are encrypted to, in PEM
//	DYNAMIC_DELEGATION_DIR  the folder in which to keep the shares
//
// DYNAMIC_WEBHOOK_ADDRESS, DYNAMIC_BASE_URL and DYNAMIC_RELAY are optional.
func realEnvironment() (*environment, error) {
	for _, name := range []string{"API_TOKEN", "WEBHOOK_SECRET", "DELEGATION_KEY", "DELEGATION_DIR"} {
		if os.Getenv("DYNAMIC_"+name) == "" {
			return nil, fmt.Errorf("set DYNAMIC_%s, or unset DYNAMIC_ENVIRONMENT_ID to use the sandbox", name)
		}
	}
	key, err := delegation.ParseKey([]byte(os.Getenv("DYNAMIC_DELEGATION_KEY")))
	if err != nil {
		return nil, err
	}
	ask := func(action string) func(context.Context, string) error {
		return func(_ context.Context, url string) error {
			fmt.Printf("%s in your app. The webhook listens at %s\n", action, url)
			return nil
		}
	}
	id := os.Getenv("DYNAMIC_ENVIRONMENT_ID")
	return &environment{
		client:   stepup.Config{EnvironmentID: id, BaseURL: os.Getenv("DYNAMIC_BASE_URL")},
		apiToken: os.Getenv("DYNAMIC_API_TOKEN"),
		webhook: delegation.Config{
			EnvironmentID: id, Secret: os.Getenv("DYNAMIC_WEBHOOK_SECRET"), Key: key,
			Store: delegation.Dir(os.Getenv("DYNAMIC_DELEGATION_DIR")),
		},
		address:  cmp.Or(os.Getenv("DYNAMIC_WEBHOOK_ADDRESS"), "127.0.0.1:8080"),
		relay:    os.Getenv("DYNAMIC_RELAY"),
		delegate: ask("Delegate an EVM wallet"),
		revoke:   ask("Now revoke the delegation"),
		report:   func() {},
		close:    func() {},
	}, nil
}

// sandboxEnvironment enforces wallet:sign, so the bot must be able to sign in as
// the wallet's owner. It does that with a key that is linked to the owner's account.
func sandboxEnvironment(singleUse bool) (*environment, error) {
	signInKey, err := crypto.GenerateKey() // a real bot calls evm.FromKeystore
	if err != nil {
		return nil, err
	}
	signer, err := evm.FromKey(signInKey)
	if err != nil {
		return nil, err
	}
	shareKey, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return nil, err
	}
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "stepup-bot")
	if err != nil {
		sandbox.Close()
		return nil, err
	}
	sandbox.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: singleUse})
	identity, owner, secret := reauth.WalletIdentity(signer), sandbox.NewUser(), rand.Text()
	owner.Add(identity.Credential)

	client := sandbox.Config() // it has no session
	client.Identity = identity // so the bot signs in on first use, and again when it must
	client.Prompt = stepup.Auto(reauth.Wallet(signer))
	return &environment{
		client:   client,
		apiToken: owner.Delegation().APIToken,
		webhook: delegation.Config{
			EnvironmentID: sandbox.EnvironmentID, Secret: secret, Key: shareKey, Store: delegation.Dir(dir),
		},
		address: "127.0.0.1:0",
		party:   sandbox.Party(),
		relay:   strings.Split(sandbox.BaseURL, "/")[2], // so that -node reaches no other machine
		delegate: func(ctx context.Context, url string) error {
			event, err := owner.Wallet().Delegate(secret, &shareKey.PublicKey)
			if err != nil {
				return err
			}
			return event.Post(ctx, url)
		},
		revoke: func(ctx context.Context, url string) error {
			return owner.Wallet().Revoke(secret).Post(ctx, url)
		},
		report: func() {
			fmt.Println("\nSigned in as", identity.Credential)
			fmt.Println("Rooms:   ", len(sandbox.Requests("POST waas/*/delegatedAccess/signMessage")))
			fmt.Println("Proofs:  ", len(sandbox.Requests("POST wallets/verify")))
			fmt.Println("Requests:", len(sandbox.Requests("")))
			fmt.Println(demo.StandIn)
		},
		close: func() {
			sandbox.Close()
			_ = os.RemoveAll(dir)
		},
	}, nil
}
