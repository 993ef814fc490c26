// Package demo is what the examples share: a prompt for the sandbox, where
// nobody has a real inbox.
package demo

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/term"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/terminal"
)

// StandIn tells the reader that no real ceremony ran.
const StandIn = "No real MPC ceremony ran: the sandbox stood in for it, with the wallet's whole key."

// Prompt proves the user's email address. It shows the code that the sandbox
// sent, and lets the person type it. With no terminal it answers by itself.
func Prompt(user *stepuptest.User) stepup.Prompt {
	prove := stepup.Auto(reauth.Email(func(ctx context.Context, r stepup.CodeRequest) (string, error) {
		code, err := user.Answer(ctx, r)
		if err != nil {
			return "", err
		}
		if r.LastError == nil {
			fmt.Printf("  [sandbox inbox] Your code is %s\n", code)
		}
		if term.IsTerminal(int(os.Stdin.Fd())) {
			if typed, err := terminal.Ask(ctx, r); !errors.Is(err, terminal.ErrNoTerminal) {
				return typed, err
			}
		}
		fmt.Println("  There is no terminal, so the example answers by itself.")
		return code, nil
	}))
	return func(ctx context.Context, ch *stepup.Challenge) error {
		fmt.Printf("  Prompt: confirm that you want to %s %v\n", ch.Operation, ch.Scopes)
		return prove(ctx, ch)
	}
}

// Main runs an example, and exits with its error.
func Main(run func(context.Context) error) {
	if err := run(context.Background()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
