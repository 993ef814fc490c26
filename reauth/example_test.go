package reauth_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
)

// userWith returns a sandbox, and a user of it with these credentials.
func userWith(creds ...stepup.Credential) (*stepuptest.Server, *stepuptest.User) {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		log.Panic(err)
	}
	user := sandbox.NewUser()
	for _, cred := range creds {
		user.Add(cred)
	}
	return sandbox, user
}

func stepUp(cfg stepup.Config) error {
	client, err := stepup.New(cfg)
	if err != nil {
		return err
	}
	return client.Elevate(context.Background(), stepup.ScopeWalletExport)
}

func ExampleEmail() {
	sandbox, user := userWith()
	defer sandbox.Close()
	cfg := user.Config()
	readCode := func() string { return sandbox.Inbox(user.Email)[0].Code }

	ask := func(_ context.Context, r stepup.CodeRequest) (string, error) {
		fmt.Printf("Enter the code for your %s (try %d)\n", r.Credential, r.Attempt)
		return readCode(), nil // or fail with stepup.ErrResend or stepup.ErrAnotherMethod
	}
	cfg.Prompt = stepup.Auto(reauth.Email(ask), reauth.SMS(ask))
	fmt.Println(stepUp(cfg))
	// Output:
	// Enter the code for your email user1+dynamic_test@example.com (try 1)
	// <nil>
}

func ExampleWallet() {
	sandbox, user := userWith()
	defer sandbox.Close()
	cfg, hexKey := user.Config(), strings.Repeat("1", 64)

	wallet, err := evm.FromHex(hexKey)
	if err != nil {
		log.Panic(err)
	}
	cfg.Origin = "https://app.example.com"
	cfg.Prompt = stepup.Auto(reauth.Wallet(wallet))
	cfg.Identity = reauth.WalletIdentity(wallet) // to sign in with it too

	user.Add(cfg.Identity.Credential)
	fmt.Println(stepUp(cfg))
	// Output: <nil>
}

func ExampleWalletOn() {
	sandbox, user := userWith(stepup.Credential{Kind: stepup.KindWallet, Chain: stepup.ChainEVM, Address: "0x" + strings.Repeat("1", 40)})
	defer sandbox.Close()
	ctx := context.Background()
	client, err := stepup.New(user.Config())
	if err != nil {
		log.Panic(err)
	}
	challenge, err := client.Check(ctx, stepup.ScopeWalletExport)
	if err != nil {
		log.Panic(err)
	}
	wallet := challenge.Credentials[1]

	pending, err := challenge.Begin(ctx, wallet, reauth.WalletOn("8453"))
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(strings.Contains(pending.Data(), "Chain ID: 8453")) // the message for the page's wallet to sign
	// Output: true
}

func ExampleSocial() {
	sandbox, user := userWith(stepup.Credential{Kind: stepup.KindSocial, Provider: "github", Username: "ada"})
	defer sandbox.Close()
	cfg := user.Config()
	open := func(_ context.Context, url string) error { // terminal.ShowURL, for a person
		_, err := sandbox.Authorize(url, "ada")
		return err
	}

	cfg.Prompt = stepup.Auto(reauth.Social(reauth.SocialConfig{Open: open, Poll: true}))
	fmt.Println(stepUp(cfg))
	// Output: <nil>
}

func ExampleAssertion() {
	sandbox, user := userWith(stepup.Credential{Kind: stepup.KindExternal, Username: "user-7"})
	defer sandbox.Close()
	cfg, signer := user.Config(), ed25519.NewKeyFromSeed(make([]byte, 32))
	sandbox.Trust("key-1", "https://auth.example.com", signer.Public())

	key := reauth.AssertionKey{Signer: signer, KeyID: "key-1", Issuer: "https://auth.example.com"}
	cfg.Prompt = stepup.Auto(reauth.Assertion(key.Sign))
	fmt.Println(stepUp(cfg))
	// Output: <nil>
}
