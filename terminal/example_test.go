package terminal_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/terminal"
	"github.com/stepup-go/stepup/tokenstate/keyring"
)

// A whole command-line tool, whose user signs in once.
func Example() {
	if err := run(context.Background(), os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, args []string) error {
	client, err := newClient()
	if err != nil {
		return err
	}
	switch {
	case len(args) == 2 && args[0] == "login":
		return signIn(ctx, client, args[1])
	case len(args) == 1 && args[0] == "list":
		creds, err := client.Credentials(ctx)
		for _, cred := range creds {
			fmt.Println(cred.ID, cred)
		}
		return err
	case len(args) == 2 && args[0] == "unlink":
		return client.Unlink(ctx, args[1])
	case len(args) == 1 && args[0] == "enroll":
		_, err := terminal.EnrollTOTP(ctx, client)
		return err
	case len(args) == 1 && args[0] == "logout":
		return client.SignOut(ctx)
	}
	return errors.New("usage: tool login EMAIL | list | unlink ID | enroll | logout")
}

func newClient() (*stepup.Client, error) {
	environment := os.Getenv("DYNAMIC_ENVIRONMENT_ID")
	store, err := keyring.New(keyring.Config{EnvironmentID: environment, Account: "default"})
	if err != nil {
		return nil, err
	}
	return stepup.New(stepup.Config{
		EnvironmentID: environment,
		BaseURL:       os.Getenv("DYNAMIC_BASE_URL"), // empty for Dynamic itself
		Store:         store,
		Prompt:        terminal.Prompt(),
	})
}

func signIn(ctx context.Context, client *stepup.Client, email string) error {
	err := client.SignIn(ctx, reauth.EmailIdentity(email, terminal.Ask))
	switch waiting, ok := errors.AsType[*stepup.SignInError](err); {
	case ok && waiting.EnrollMFA:
		_, err = terminal.EnrollTOTP(ctx, client)
	case ok && waiting.SaveRecoveryCodes:
		err = terminal.ShowRecoveryCodes(ctx, client)
	}
	if err == nil {
		_, err = client.Credentials(ctx) // fails if the sign-in still waits for something
	}
	return err
}

func ExampleEnrollTOTP() {
	client, err := newClient()
	if err != nil {
		log.Fatal(err)
	}
	app, err := terminal.EnrollTOTP(context.Background(), client)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("To remove it later, unlink", app.ID)
}

func ExamplePrompt() {
	cfg := stepup.Config{EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID")}

	cfg.Prompt = terminal.Prompt(reauth.Social(reauth.SocialConfig{Open: terminal.ShowURL}))
	cfg.Identity = reauth.EmailIdentity("ada@example.com", terminal.Ask)
	if _, err := stepup.New(cfg); err != nil {
		log.Fatal(err)
	}
}
