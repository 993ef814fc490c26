// Package mfa proves a second factor, which is called multi-factor authentication
// (MFA). It takes a code from an authenticator app (TOTP), or a recovery code.
// Passkeys are in the package passkey.
package mfa

import (
	"context"
	"errors"
	"fmt"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// TOTP proves an authenticator app, with a code from ask. For a split proof ask
// may be nil, and the answer is the code.
func TOTP(ask stepup.CodeFunc) stepup.Method { return totp{typed{stepup.KindTOTP, ask}} }

// typed is a factor whose code the person already has.
type typed struct {
	kind stepup.Kind
	ask  stepup.CodeFunc
}

func (t typed) String() string                   { return string(t.kind) }
func (t typed) Accepts(c stepup.Credential) bool { return c.Kind == t.kind }

func (t typed) Validate(p *stepup.Proof) error {
	if p.Blocking && t.ask == nil {
		return errs.Invalid("mfa: the method has no CodeFunc, so it serves only split proofs: give it one")
	}
	return nil
}

func (t typed) Begin(_ context.Context, p *stepup.Proof) error { return t.Validate(p) }

func (t typed) Ask(ctx context.Context, p *stepup.Proof) (string, error) {
	return p.AskCode(ctx, t.ask)
}

type totp struct{ typed }

func (totp) Finish(ctx context.Context, p *stepup.Proof, answer string) error {
	code, ok := text.Code(answer)
	if !ok {
		return fmt.Errorf("mfa: a code has six digits: %w", stepup.ErrInvalidCode)
	}
	return submitTOTP(ctx, p, code)
}

func submitTOTP(ctx context.Context, p *stepup.Proof, code string) error {
	const path = "users/mfa/auth/totp"
	body := wire.FactorCode{Scoped: wire.Request(p.Scopes), Code: code, ID: p.Credential.ID}
	err := p.Submit(ctx, path, body)
	if refusal, ok := errors.AsType[*stepup.APIError](err); ok && refusal.Code == "mfa_device_not_found" {
		// The check's id may not be the device's. With none, the default device is meant.
		body.ID = ""
		return p.Submit(ctx, path, body)
	}
	return err
}
