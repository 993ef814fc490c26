package delegation_test

import (
	"context"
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

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
