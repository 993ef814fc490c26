// Command link links a new Ethereum wallet to a sandbox user and unlinks it,
// with one proof for both.
package main

import (
	"context"
	"fmt"

	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
)

func main() { demo.Main(run) }

func run(ctx context.Context) error {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		return err
	}
	defer sandbox.Close()
	user := sandbox.NewUser()
	cfg := user.Config()
	cfg.Prompt = demo.Prompt(user)
	client, err := stepup.New(cfg)
	if err != nil {
		return err
	}
	key, err := crypto.GenerateKey()
	if err != nil {
		return err
	}
	wallet, err := evm.FromKey(key)
	if err != nil {
		return err
	}

	// Each call would step up by itself. Asking for both scopes first saves a prompt.
	fmt.Println("Stepping up for both calls, as", user.Email)
	if err := client.Elevate(ctx, stepup.ScopeCredentialLink, stepup.ScopeCredentialUnlink); err != nil {
		return err
	}
	linked, err := client.Link(ctx, reauth.WalletIdentity(wallet))
	if err != nil {
		return err
	}
	fmt.Println("Linked", linked)
	if err := client.Unlink(ctx, linked.ID); err != nil {
		return err
	}
	fmt.Println("Unlinked", linked)
	fmt.Println("Proofs:", len(sandbox.Requests("POST emailVerifications/verify")))
	return nil
}
