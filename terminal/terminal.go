// Package terminal is a ready step-up prompt for command-line programs.
//
// It talks to the controlling terminal, so it works when standard input and
// output are piped, and fails at once with [ErrNoTerminal] when there is none.
package terminal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
)

var (
	// ErrNoTerminal means that the process has no terminal to ask on.
	ErrNoTerminal = errors.New("terminal: there is no terminal to ask on; configure a method that needs nobody")
	// ErrInterrupted means that the person pressed Ctrl-C or Ctrl-D.
	ErrInterrupted = errors.New("terminal: interrupted")
)

// Prompt returns a prompt that says which action asked, and lets the person
// choose among their credentials. It has methods for TOTP, recovery codes, email
// and SMS. Those in more, such as a wallet or a passkey, are tried before them.
func Prompt(more ...stepup.Method) stepup.Prompt {
	methods := append(slices.Clone(more), mfa.TOTP(Ask), mfa.RecoveryCode(Ask), reauth.Email(Ask), reauth.SMS(Ask))
	return func(ctx context.Context, ch *stepup.Challenge) error {
		ctx, screen, err := acquire(ctx)
		if err != nil {
			return err
		}
		defer screen.release()
		choices := choicesFor(ch, methods)
		if len(choices) == 0 {
			return stepup.Auto(methods...)(ctx, ch) // its error names what is missing
		}
		if ch.Operation == (stepup.Operation{}) {
			screen.say("\nConfirm that you want to allow %s.", text.Plain(strings.Trim(fmt.Sprint(ch.Scopes), "[]")))
		} else {
			screen.say("\nConfirm that you want to %s.", ch.Operation)
		}
		ctx = context.WithValue(ctx, alternativesKey{}, len(choices) > 1)
		for {
			chosen, err := choose(ctx, screen, choices)
			if err != nil {
				return err
			}
			err = ch.Verify(ctx, chosen.cred, chosen.method)
			if !errors.Is(err, stepup.ErrAnotherMethod) || len(choices) == 1 {
				return err
			}
		}
	}
}

// alternativesKey marks a context with whether there is another method to offer.
type alternativesKey struct{}

type choice struct {
	cred   stepup.Credential
	method stepup.Method
}

func choicesFor(ch *stepup.Challenge, methods []stepup.Method) []choice {
	var choices []choice
	for _, cred := range ch.Credentials {
		if i := slices.IndexFunc(methods, func(m stepup.Method) bool { return m != nil && m.Accepts(cred) }); i >= 0 {
			choices = append(choices, choice{cred, methods[i]})
		}
	}
	return choices
}

func choose(ctx context.Context, screen *screen, choices []choice) (choice, error) {
	if len(choices) == 1 {
		return choices[0], nil
	}
	for i, c := range choices {
		screen.say("  %d. %s", i+1, c.cred)
	}
	for {
		line, err := screen.read(ctx, "Method [1]: ", false)
		if err != nil || text.Trim(line) == "" {
			return choices[0], err
		}
		digits, _ := text.Digits(line)
		if n, err := strconv.Atoi(digits); err == nil && n >= 1 && n <= len(choices) {
			return choices[n-1], nil
		}
		screen.say("Type a number from 1 to %d.", len(choices))
	}
}

// Ask is a [stepup.CodeFunc] that reads a code without showing it. Use it to
// sign in or to link; Prompt uses it by itself.
func Ask(ctx context.Context, r stepup.CodeRequest) (string, error) {
	ctx, screen, err := acquire(ctx)
	if err != nil {
		return "", err
	}
	defer screen.release()

	sent := r.Credential.Kind == stepup.KindEmail || r.Credential.Kind == stepup.KindPhone
	others, known := ctx.Value(alternativesKey{}).(bool)
	others = others || !known && len(r.Scopes) > 0 // under Auto there may be
	switch {
	case errors.Is(r.LastError, stepup.ErrRateLimited):
		screen.say("No new code can be sent yet. The last one still works.")
	case r.LastError != nil:
		screen.say("That code is not right.")
	case sent:
		screen.say("A code was sent to your %s.", r.Credential)
	case r.Credential.Kind == stepup.KindTOTP:
		screen.say("Enter the code from your %s.", r.Credential)
	default:
		screen.say("Enter a %s.", r.Credential)
	}
	hints := []string{"hidden"}
	if sent {
		hints = append(hints, "r to resend")
	}
	if others {
		hints = append(hints, "m for another method")
	}
	line, err := screen.read(ctx, fmt.Sprintf("Code (%s): ", strings.Join(hints, "; ")), true)
	switch key := strings.ToLower(text.Trim(line)); {
	case key == "r" && sent:
		return "", stepup.ErrResend
	case key == "m" && others:
		return "", stepup.ErrAnotherMethod
	}
	return line, err
}

// ShowURL shows a URL for the person to open. It suits [reauth.SocialConfig.Open].
func ShowURL(ctx context.Context, url string) error {
	_, screen, err := acquire(ctx)
	if err != nil {
		return err
	}
	defer screen.release()
	screen.say("Open this address in a browser:\n\n  %s\n", text.Plain(url))
	return nil
}
