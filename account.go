package stepup

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// account has the calls about the user's factors and profile.
type account struct {
	sessions *session.Manager
	gated    *caller
	signIns  *signInSteps
}

// do makes a call as the signed-in user or, while there is none, as the user whose
// sign-in waits for what the call supplies.
func (a *account) do(ctx context.Context, call api.Call) error {
	step, err := a.signIns.waiting(ctx)
	if err != nil {
		return err
	}
	if step != nil {
		if err := step.call(ctx, call); err != nil {
			return err
		}
		return step.complete(ctx, nil)
	}
	snap, err := a.sessions.Require(ctx)
	if err != nil {
		return err
	}
	return a.gated.do(ctx, snap, call, subject{})
}

func (a *account) credentials(ctx context.Context) (creds []Credential, err error) {
	snap, err := a.sessions.Require(ctx)
	if err != nil {
		return nil, err
	}
	user, err := a.gated.credentials(ctx, snap, nil)
	for _, c := range user {
		if !c.isFactor() {
			creds = append(creds, c.Credential)
		}
	}
	return creds, err
}

func (a *account) factors(ctx context.Context) ([]Credential, error) {
	found, err := listFactors(true, func(call api.Call) error { return a.do(ctx, call) })
	return found.factors, err
}

func (a *account) registerTOTP(ctx context.Context) (TOTPDevice, error) {
	var device wire.TOTPDevice
	err := a.do(ctx, api.Call{Method: http.MethodGet, Path: "users/mfa/register/totp", Out: &device})
	return TOTPDevice(device), err
}

func (a *account) confirmTOTP(ctx context.Context, deviceID, code string) error {
	id, err := input.ID("stepup: the device id", deviceID)
	if err != nil {
		return err
	}
	digits, ok := text.Code(code)
	if !ok {
		return fmt.Errorf("stepup: a code has six digits: %w", ErrInvalidCode)
	}
	body := wire.FactorCode{Code: digits, ID: id}
	if err := a.do(ctx, api.Call{Method: http.MethodPost, Path: "users/mfa/auth/totp", In: body, Secrets: []string{digits}}); err != nil {
		return err
	}
	// A bot that has just enrolled must not step up with the same code.
	if _, err := a.sessions.Tokens.ClaimPeriod(ctx, a.gated.api.Clock.Now(), 30*time.Second); err != nil {
		a.gated.log.WarnContext(ctx, "TOTP period not recorded", "error", err)
	}
	return nil
}

func (a *account) recoveryCodes(ctx context.Context, method string) ([]string, error) {
	var reply wire.RecoveryCodes
	err := a.do(ctx, api.Call{Method: method, Path: "users/mfa/recovery", Out: &reply})
	return reply.Codes, err
}

func (a *account) acknowledgeRecoveryCodes(ctx context.Context) error {
	return a.do(ctx, api.Call{Method: http.MethodPut, Path: "users", In: wire.UserUpdate{Acknowledgement: "complete"}})
}

func (a *account) updateProfile(ctx context.Context, fields map[string]string) error {
	body, err := wire.NewProfileUpdate(fields)
	if err != nil {
		return errs.Invalid("stepup: %w", err)
	}
	if body.HasMetadata() {
		var old wire.Metadata
		if err := a.do(ctx, api.Call{Method: http.MethodGet, Path: "users", Out: &old}); err != nil {
			return err
		}
		body.KeepMetadata(old)
	}
	var reply wire.UserUpdated
	before := a.sessions.Unfinished()
	if err := a.do(ctx, api.Call{Method: http.MethodPut, Path: "users", In: body, Out: &reply}); err != nil {
		return err
	}
	if reply.Email.UUID != "" || reply.SMS.UUID != "" {
		return errs.Invalid("stepup: the environment verifies that email address or phone with a code, so add it with Link")
	}
	if u := a.sessions.Unfinished(); u != nil && u != before {
		if missing, ok := errors.AsType[*SignInError](u.Err); ok && len(missing.Fields) > 0 {
			return missing
		}
	}
	return nil
}
