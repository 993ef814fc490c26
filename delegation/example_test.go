package delegation_test

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"os"

	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/stepuptest"
)

func ExampleNew() {
	key, err := delegation.ParseKey([]byte(os.Getenv("DYNAMIC_DELEGATION_KEY")))
	if err != nil {
		log.Fatal(err)
	}
	receiver, err := delegation.New(delegation.Config{
		EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID"),
		Secret:        os.Getenv("DYNAMIC_WEBHOOK_SECRET"),
		Key:           key,
		Store:         delegation.Dir("/var/lib/bot/delegations"),
		Logger:        slog.Default(),
	})
	if err != nil {
		log.Fatal(err)
	}
	http.Handle("/webhooks/dynamic", receiver)
}

// The sandbox plays Dynamic here, and sends both webhooks.
func ExampleReceiver() {
	ctx := context.Background()
	sandbox := must(stepuptest.Start("127.0.0.1:0"))
	defer sandbox.Close()
	folder := must(os.MkdirTemp("", "delegations"))
	defer func() { _ = os.RemoveAll(folder) }()
	key := must(rsa.GenerateKey(rand.Reader, 2048))

	receiver := must(delegation.New(delegation.Config{
		EnvironmentID: sandbox.EnvironmentID,
		Secret:        "the webhook's secret",
		Key:           key,
		Store:         delegation.Dir(folder),
	}))
	owned := sandbox.NewUser().Wallet()
	delegated := must(owned.Delegate("the webhook's secret", &key.PublicKey))
	fmt.Println("delivered:", delegated.Deliver(ctx, receiver) == nil)

	grant := must(receiver.Grant(ctx, owned.ID))
	fmt.Println("may sign:", receiver.Check(ctx, grant) == nil)

	fmt.Println("delivered:", owned.Revoke("the webhook's secret").Deliver(ctx, receiver) == nil)
	fmt.Println("revoked:", errors.Is(receiver.Check(ctx, grant), delegation.ErrNotDelegated))
	// Output:
	// delivered: true
	// may sign: true
	// delivered: true
	// revoked: true
}

// Once every replica has the new key, move the stored shares to it.
func ExampleReceiver_Rewrap() {
	ctx := context.Background()
	sandbox := must(stepuptest.Start("127.0.0.1:0"))
	defer sandbox.Close()
	folder := must(os.MkdirTemp("", "delegations"))
	defer func() { _ = os.RemoveAll(folder) }()
	oldKey, newKey := must(rsa.GenerateKey(rand.Reader, 2048)), must(rsa.GenerateKey(rand.Reader, 2048))
	cfg := delegation.Config{
		EnvironmentID: sandbox.EnvironmentID,
		Secret:        "the webhook's secret",
		Key:           oldKey,
		Store:         delegation.Dir(folder),
	}
	delegated := must(sandbox.NewUser().Wallet().Delegate(cfg.Secret, &oldKey.PublicKey))
	if err := delegated.Deliver(ctx, must(delegation.New(cfg))); err != nil {
		panic(err)
	}

	cfg.Key, cfg.OldKeys = newKey, []crypto.Decrypter{oldKey}
	receiver := must(delegation.New(cfg))
	fmt.Println(receiver.Rewrap(ctx))
	fmt.Println(receiver.Rewrap(ctx))
	// Output:
	// 1 <nil>
	// 0 <nil>
}

func ExampleReceiver_List() {
	ctx := context.Background()
	sandbox := must(stepuptest.Start("127.0.0.1:0"))
	defer sandbox.Close()
	folder := must(os.MkdirTemp("", "delegations"))
	defer func() { _ = os.RemoveAll(folder) }()
	key := must(rsa.GenerateKey(rand.Reader, 2048))
	receiver := must(delegation.New(delegation.Config{
		EnvironmentID: sandbox.EnvironmentID,
		Secret:        "the webhook's secret",
		Key:           key,
		Store:         delegation.Dir(folder),
	}))
	delegated := must(sandbox.NewUser().Wallet().Delegate("the webhook's secret", &key.PublicKey))
	if err := delegated.Deliver(ctx, receiver); err != nil {
		panic(err)
	}

	for info, err := range receiver.List(ctx) {
		if err != nil {
			log.Print(err) // the other wallets still follow
			continue
		}
		fmt.Println("a wallet on", info.Chain)
	}
	// Output: a wallet on eip155
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
