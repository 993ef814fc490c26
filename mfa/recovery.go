package mfa

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// RecoveryCode spends a recovery code from ask. For a split proof ask may be
// nil, and the answer is the code.
//
// The code is sent as it was typed, apart from white space or quotes around it.
//
// If the environment has recovery codes turned off, nobody is asked. The error
// then matches [stepup.ErrNoMethod], and also [stepup.ErrAnotherMethod] so that
// a prompt moves on.
func RecoveryCode(ask stepup.CodeFunc) stepup.Method {
	return recovery{typed{stepup.KindRecoveryCode, ask}}
}

type recovery struct{ typed }

var errRecoveryOff = errs.Mark(
	errs.Mark(errors.New("mfa: recovery codes are turned off in this environment: use another method"), stepup.ErrNoMethod),
	stepup.ErrAnotherMethod)

func (m recovery) Begin(ctx context.Context, p *stepup.Proof) error {
	if err := m.Validate(p); err != nil {
		return err
	}
	if recoveryIsOff(ctx, p) {
		return errRecoveryOff
	}
	return ctx.Err()
}

// recoveryIsOff reports whether the environment has turned recovery codes off
// for every factor that the user has. If it cannot find out, it says no: a
// recovery code is the last way in, and Dynamic judges it in any case.
func recoveryIsOff(ctx context.Context, p *stepup.Proof) bool {
	var settings wire.MFASettings
	if p.Call(ctx, http.MethodGet, "settings", nil, &settings) != nil {
		return false
	}
	var off []string // the types of factor that have no recovery codes
	for _, method := range settings.Security.MFA.Methods {
		if method.AllowBackupCodes != nil && !*method.AllowBackupCodes {
			off = append(off, method.Type)
		}
	}
	var factors wire.Factors
	if len(off) == 0 || p.Call(ctx, http.MethodGet, "users/mfa/methods?verifiedOnly=true", nil, &factors) != nil {
		return false
	}
	byDevice := slices.ContainsFunc(factors.Devices, func(d wire.Factor) bool { return !slices.Contains(off, d.Type) })
	byPasskey := len(factors.Passkeys) > 0 && !slices.Contains(off, string(stepup.KindPasskey))
	return !byDevice && !byPasskey
}

func (recovery) Finish(ctx context.Context, p *stepup.Proof, answer string) error {
	code := text.Unquote(answer) // the format is not documented, so nothing else is touched
	if code == "" || len(answer) > text.MaxCode {
		return fmt.Errorf("mfa: the recovery code is empty, or over %d bytes: %w", text.MaxCode, stepup.ErrInvalidCode)
	}
	return p.Submit(ctx, "users/mfa/auth/recovery", wire.FactorCode{Scoped: wire.Request(p.Scopes), Code: code})
}
