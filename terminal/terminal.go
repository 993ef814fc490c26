// Package terminal is a ready step-up prompt for command-line programs.
//
// It talks to the controlling terminal, so it works when standard input and
// output are piped, and fails at once with [ErrNoTerminal] when there is none.
// However a question ends, SIGTERM included, the terminal is left as it was.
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
		return offer(ctx, screen, ch, choices)
	}
}

// offer lets the person choose until they have proved something, or cannot.
func offer(ctx context.Context, screen *screen, ch *stepup.Challenge, choices []choice) error {
	for {
		i, err := choose(ctx, screen, choices)
		if err != nil {
			return err
		}
		chosen, others := choices[i], len(choices) > 1
		err = ch.Verify(context.WithValue(ctx, alternativesKey{}, others), chosen.cred, chosen.method)
		if !errors.Is(err, stepup.ErrAnotherMethod) || !others {
			return err
		}
		if !errors.Is(err, stepup.ErrNoMethod) {
			continue // the person asked for the list again
		}
		if chosen.cred.Kind == stepup.KindRecoveryCode {
			screen.say("Recovery codes are turned off for this app.")
		} else {
			screen.say("Your %s cannot be used here.", chosen.cred)
		}
		choices = slices.Delete(choices, i, i+1)
	}
}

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

// choose returns the index of the person's choice.
func choose(ctx context.Context, screen *screen, choices []choice) (int, error) {
	if len(choices) == 1 {
		return 0, nil
	}
	for i, c := range choices {
		screen.say("  %d. %s", i+1, c.cred)
	}
	for {
		line, err := screen.read(ctx, "Method [1]: ", false)
		if err != nil || text.Trim(line) == "" {
			return 0, err
		}
		digits, _ := text.Digits(line)
		if n, err := strconv.Atoi(digits); err == nil && n >= 1 && n <= len(choices) {
			return n - 1, nil
		}
		screen.say("Type a number from 1 to %d.", len(choices))
	}
}

// ShowURL shows a URL for the person to open. It suits [reauth.SocialConfig.Open].
func ShowURL(ctx context.Context, url string) error {
	return show(ctx, func(s *screen) { s.say("Open this address in a browser:\n\n  %s\n", text.Plain(url)) })
}
