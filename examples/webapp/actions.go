package main

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
)

// methods has no callbacks, since every answer comes from a form.
var methods = map[stepup.Kind]stepup.Method{
	stepup.KindEmail:        reauth.Email(nil),
	stepup.KindPasskey:      passkey.Method(nil),
	stepup.KindRecoveryCode: mfa.RecoveryCode(nil),
}

var errStale = errors.New("that form is out of date")

// perform runs an action. If it needs step-up, the page shows the challenge next.
func (v *visitor) perform(r *http.Request, act action) {
	err := act(r.Context(), v, r)
	if needed, ok := errors.AsType[*stepup.ChallengeError](err); ok {
		v.challenge, v.pending, v.retry = needed.Challenge, nil, act
		if len(v.challenge.Scopes) == 0 {
			v.retry = nil // the MFA of a sign-in, which the proof itself completes
		}
		return
	}
	switch {
	case errors.Is(err, stepup.ErrInvalidCode):
		v.problem = "That code is not right. Try again."
	case err != nil:
		v.problem = err.Error()
	}
}

func signIn(ctx context.Context, v *visitor, r *http.Request) (err error) {
	v.reset()
	v.pending, err = v.client.BeginSignIn(ctx, reauth.EmailIdentity(r.PostFormValue("email"), nil))
	return err
}

func signOut(ctx context.Context, v *visitor, _ *http.Request) error {
	v.reset()
	return v.client.SignOut(ctx)
}

func export(ctx context.Context, v *visitor, _ *http.Request) error {
	creds, err := v.client.Credentials(ctx)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(creds, func(c stepup.Credential) bool { return c.Embedded })
	if i < 0 {
		return errors.New("the user has no embedded wallet")
	}
	// A real export id comes from Dynamic's MPC library, which then joins the room.
	room, err := v.client.ExportWallet(ctx, stepup.ExportRequest{WalletID: creds[i].ID, ExportID: "example"})
	if err != nil {
		return err
	}
	v.notice = "Export room " + room.ID + " opened. The sandbox has no key to give."
	return room.Close()
}

func enrol(ctx context.Context, v *visitor, _ *http.Request) (err error) {
	v.reset()
	v.pending, err = v.client.BeginLink(ctx, passkey.Identity(nil))
	return err
}

// choose begins the proof of one of the challenge's credentials.
func choose(ctx context.Context, v *visitor, r *http.Request) (err error) {
	if v.challenge == nil {
		return errStale
	}
	for _, cred := range v.challenge.Credentials {
		if cred.ID == r.PostFormValue("credential") {
			v.pending, err = v.challenge.Begin(ctx, cred, methods[cred.Kind])
			return err
		}
	}
	return errStale
}

// answer finishes the pending proof, and repeats the action that asked for it.
func answer(ctx context.Context, v *visitor, r *http.Request) (err error) {
	if v.pending == nil {
		return errStale
	}
	kind := v.pending.Credential().Kind
	if err := v.client.Finish(ctx, v.pending, methods[kind], r.PostFormValue("answer")); err != nil {
		return err
	}
	enrolled, retry := kind == stepup.KindPasskey && v.challenge == nil, v.retry
	if v.reset(); retry != nil {
		v.perform(r, retry)
	}
	if enrolled {
		v.notice = "Passkey added. Keep these recovery codes in case you lose it."
		v.codes, err = v.client.RecoveryCodes(ctx)
	}
	return err
}

func resend(ctx context.Context, v *visitor, _ *http.Request) error {
	pending, err := v.client.Resend(ctx, v.pending, methods[stepup.KindEmail])
	if err == nil {
		v.pending, v.notice = pending, "A new code was sent."
	}
	return err
}

func cancel(_ context.Context, v *visitor, _ *http.Request) error {
	v.reset()
	return nil
}

func (v *visitor) reset() { v.challenge, v.pending, v.retry = nil, nil, nil }
