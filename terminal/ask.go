package terminal

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
)

// alternativesKey marks a context with whether there is another method to offer.
type alternativesKey struct{}

// Ask is a [stepup.CodeFunc] that reads a code without showing it. Use it to
// sign in or to link; Prompt uses it by itself.
//
// After a refused code it says whether the code was malformed or wrong, and how
// many tries are left.
func Ask(ctx context.Context, r stepup.CodeRequest) (string, error) {
	ctx, screen, err := acquire(ctx)
	if err != nil {
		return "", err
	}
	defer screen.release()

	others, known := ctx.Value(alternativesKey{}).(bool)
	others = others || !known && len(r.Scopes) > 0 // under Auto there may be
	hints := []string{"hidden"}
	if isSent(r.Credential) {
		hints = append(hints, "r to resend")
	}
	if others {
		hints = append(hints, "m for another method")
	}
	screen.say("%s", explain(r))
	line, err := screen.read(ctx, fmt.Sprintf("Code (%s): ", strings.Join(hints, "; ")), true)
	switch key := strings.ToLower(text.Trim(line)); {
	case key == "r" && isSent(r.Credential):
		return "", stepup.ErrResend
	case key == "m" && others:
		return "", stepup.ErrAnotherMethod
	}
	return line, err
}

// isSent reports whether Dynamic sends the codes for c.
func isSent(c stepup.Credential) bool {
	return c.Kind == stepup.KindEmail || c.Kind == stepup.KindPhone
}

// explain says why a code is wanted now.
func explain(r stepup.CodeRequest) string {
	switch {
	case errors.Is(r.LastError, stepup.ErrRateLimited):
		return "No new code can be sent yet. The last one still works."
	case isWrong(r.LastError):
		return "That code is not right." + describeTries(r.TriesLeft)
	case r.LastError != nil && r.Credential.Kind == stepup.KindRecoveryCode:
		return "That is not a recovery code, so it did not count." + describeTries(r.TriesLeft)
	case r.LastError != nil:
		return "A code has six digits, so that did not count." + describeTries(r.TriesLeft)
	case r.Resent:
		return fmt.Sprintf("A new code was sent to your %s.", r.Credential)
	case isSent(r.Credential):
		return fmt.Sprintf("A code was sent to your %s.", r.Credential)
	case r.Credential.Kind == stepup.KindTOTP:
		return fmt.Sprintf("Enter the code from your %s.", r.Credential)
	}
	return fmt.Sprintf("Enter a %s.", r.Credential)
}

// isWrong reports whether Dynamic refused a code. A malformed one is never sent.
func isWrong(err error) bool {
	refusal := new(*stepup.APIError)
	return errors.Is(err, stepup.ErrInvalidCode) && errors.As(err, refusal)
}

func describeTries(tries int) string {
	switch tries {
	case 0: // the request was made by hand
		return ""
	case 1:
		return " You have 1 try left."
	}
	return fmt.Sprintf(" You have %d tries left.", tries)
}

// Password asks for the password of a wallet's backup, without showing it. It suits
// wallet.Config.Password, which allows three tries.
func Password(ctx context.Context, triesLeft int) (string, error) {
	ctx, screen, err := acquire(ctx)
	if err != nil {
		return "", err
	}
	defer screen.release()
	if triesLeft >= 3 {
		screen.say("This wallet's backup has a password.")
	} else {
		screen.say("That password is not right.%s", describeTries(triesLeft))
	}
	return screen.read(ctx, "Password (hidden): ", true)
}
