package bot_test

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/bot"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// delegated starts a sandbox in which a user has delegated their wallet.
func delegated() (sandbox *stepuptest.Server, user *stepuptest.User, cfg bot.Config, stop func()) {
	sandbox, dir := must(stepuptest.Start("127.0.0.1:0")), must(os.MkdirTemp("", "delegations"))
	user, key := sandbox.NewUser(), must(rsa.GenerateKey(rand.Reader, 2048))
	receiver := must(delegation.New(delegation.Config{
		EnvironmentID: sandbox.EnvironmentID, Secret: "secret", Key: key, Store: delegation.Dir(dir),
	}))
	if err := must(user.Wallet().Delegate("secret", &key.PublicKey)).Deliver(context.Background(), receiver); err != nil {
		log.Fatal(err)
	}
	cfg = bot.Config{
		Client: sandbox.Config(), APIToken: user.Delegation().APIToken, Receiver: receiver, Party: sandbox.Party(),
		Approve: func(_ context.Context, r bot.Request) error {
			if string(r.Message) != "hello" {
				return errors.New("this bot only says hello")
			}
			return nil
		},
	}
	return sandbox, user, cfg, func() {
		sandbox.Close()
		_ = os.RemoveAll(dir)
	}
}

func ExampleBot() {
	_, user, cfg, stop := delegated()
	defer stop()
	ctx, b := context.Background(), must(bot.New(cfg))

	w := must(b.Wallet(ctx, user.WalletID))
	signature, err := w.SignMessage(ctx, []byte("hello"))
	fmt.Println(len(signature), err)

	fmt.Println(b.Revoke(ctx, user.WalletID))
	_, err = w.SignMessage(ctx, []byte("hello"))
	fmt.Println(errors.Is(err, delegation.ErrNotDelegated))
	// Output:
	// 65 <nil>
	// <nil>
	// true
}

// Where wallet:sign is enforced, the app vouches for each owner with a backend assertion.
func ExampleConfig_owner() {
	sandbox, user, cfg, stop := delegated()
	defer stop()
	var signer crypto.Signer = must(rsa.GenerateKey(rand.Reader, 2048))
	sandbox.Trust("key-1", "https://app.example.com", signer.Public())
	sandbox.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: true})
	user.Add(stepup.Credential{Kind: stepup.KindExternal, Username: "customer-1"})
	subjectOf := func(context.Context, string) (string, error) { return "customer-1", nil }

	key := reauth.AssertionKey{Signer: signer, KeyID: "key-1", Issuer: "https://app.example.com"}
	cfg.Owner = func(ctx context.Context, userID string, client *stepup.Config) error {
		subject, err := subjectOf(ctx, userID) // your own id for Dynamic's user
		client.Identity = reauth.ExternalIdentity(subject, key.Sign)
		client.Prompt = stepup.Auto(reauth.Assertion(key.Sign))
		return err
	}

	ctx := context.Background()
	w := must(must(bot.New(cfg)).Wallet(ctx, user.WalletID))
	must(w.SignMessage(ctx, []byte("hello")))
	before := len(sandbox.Requests(""))
	must(w.SignMessage(ctx, []byte("hello")))
	fmt.Println("Requests for each further signature:", len(sandbox.Requests(""))-before)
	// Output: Requests for each further signature: 3
}
