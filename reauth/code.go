package reauth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// Email proves an email address, with a code that Dynamic sends and ask
// collects. For a split proof ask may be nil, and the answer is the code.
func Email(ask stepup.CodeFunc) stepup.Method {
	return sentCode{stepup.KindEmail, "emailVerifications/", ask}
}

// SMS proves a phone number, with a code that Dynamic texts and ask collects. For
// a split proof ask may be nil, and the answer is the code.
func SMS(ask stepup.CodeFunc) stepup.Method {
	return sentCode{stepup.KindPhone, "smsVerifications/", ask}
}

// sentCode is a code that Dynamic sends. Its state is the verification's UUID.
type sentCode struct {
	kind   stepup.Kind
	routes string
	ask    stepup.CodeFunc
}

func (m sentCode) String() string                   { return string(m.kind) }
func (m sentCode) Accepts(c stepup.Credential) bool { return c.Kind == m.kind }

func (m sentCode) Validate(p *stepup.Proof) error {
	if _, err := cleanRecipient(p); err != nil {
		return err
	}
	if p.Blocking && m.ask == nil {
		return errs.Invalid("reauth: the method has no CodeFunc, so it serves only split proofs: give it one")
	}
	return nil
}

func (m sentCode) Begin(ctx context.Context, p *stepup.Proof) error {
	if err := m.Validate(p); err != nil {
		return err
	}
	to, err := recipient(ctx, p)
	if err != nil {
		return err
	}
	if to.CaptchaToken, err = p.Captcha(ctx); err != nil {
		return err
	}
	var sent wire.Verification
	switch to.UUID = p.State; {
	case to.UUID != "":
		err = p.Call(ctx, http.MethodPost, m.routes+"retry", to, &sent)
	case p.Purpose == stepup.PurposeLink:
		sent, err = sendForLink(ctx, p, to)
	default:
		err = p.Call(ctx, http.MethodPost, m.routes+"create", to, &sent)
	}
	if err != nil {
		return err
	}
	if p.State = cmp.Or(sent.UUID, p.State); p.State == "" && !p.Done {
		return errors.New("reauth: the server sent no verification id")
	}
	return nil
}

func sendForLink(ctx context.Context, p *stepup.Proof, to wire.SendCode) (wire.Verification, error) {
	update := wire.UserUpdate{Email: to.Email, CaptchaToken: to.CaptchaToken}
	if to.PhoneNumber != "" {
		update.PhoneNumber = "+" + to.PhoneCountryCode + to.PhoneNumber
	}
	var updated wire.UserUpdated
	err := p.Call(ctx, http.MethodPut, "users", update, &updated)
	p.Done = err == nil && updated.NextView == "done"
	return cmp.Or(updated.Email, updated.SMS), err
}

func (m sentCode) Ask(ctx context.Context, p *stepup.Proof) (string, error) {
	return p.AskCode(ctx, m.ask)
}

func (m sentCode) Finish(ctx context.Context, p *stepup.Proof, answer string) error {
	code, ok := text.Code(answer)
	if !ok {
		return fmt.Errorf("reauth: a code has six digits: %w", stepup.ErrInvalidCode)
	}
	route := "verify"
	if p.Purpose == stepup.PurposeSignIn {
		route = "signin"
	}
	return p.Submit(ctx, m.routes+route, wire.VerifyCode{
		Scoped: wire.Request(p.Scopes), Verification: wire.Verification{UUID: p.State}, Code: code,
	})
}
