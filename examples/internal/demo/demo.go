// Package demo is what the examples share: a prompt for the sandbox, where
// nobody has a real inbox.
package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/term"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/terminal"
)

// StandIn tells the reader that no real ceremony ran.
const StandIn = "No real MPC ceremony ran: the sandbox stood in for it, with the wallet's whole key."

// Prompt proves the user's email address with [Code].
func Prompt(user *stepuptest.User) stepup.Prompt {
	prove := stepup.Auto(reauth.Email(Code(user)))
	return func(ctx context.Context, ch *stepup.Challenge) error {
		fmt.Printf("  Prompt: confirm that you want to %s %v\n", ch.Operation, ch.Scopes)
		return prove(ctx, ch)
	}
}

// Code shows the code that the sandbox sent, and lets the person type it.
func Code(user *stepuptest.User) stepup.CodeFunc {
	return func(ctx context.Context, r stepup.CodeRequest) (string, error) {
		code, err := user.Answer(ctx, r)
		if err != nil {
			return "", err
		}
		if r.LastError == nil {
			fmt.Printf("  [sandbox inbox] Your code is %s\n", code)
		}
		return Typed(code, func() (string, error) { return terminal.Ask(ctx, r) })
	}
}

// Typed returns what ask gets from the person, or the right answer if there is no terminal.
func Typed(right string, ask func() (string, error)) (string, error) {
	if term.IsTerminal(int(os.Stdin.Fd())) {
		if typed, err := ask(); !errors.Is(err, terminal.ErrNoTerminal) {
			return typed, err
		}
	}
	fmt.Println("  There is no terminal, so the example answers by itself.")
	return right, nil
}

// Main runs an example, and exits with its error. Ctrl-C and SIGTERM end its context.
func Main(run func(context.Context) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	if err := run(ctx); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
