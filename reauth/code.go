// Package reauth proves a credential: an email address, a phone, an external
// wallet, a social account, or a user of the app's own auth.
//
// Each has a [stepup.Method], for step-up, and a [stepup.Identity], to sign in
// with and, for all but the last, to link.
package reauth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/mail"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// Email proves an email address, with a code that Dynamic sends and ask
// collects. For a split proof ask may be nil, and the answer is the code.
func Email(ask stepup.CodeFunc) stepup.Method {
	return sentCode{stepup.KindEmail, "emailVerifications/", ask}
}

// SMS is Email for a phone.
func SMS(ask stepup.CodeFunc) stepup.Method {
	return sentCode{stepup.KindPhone, "smsVerifications/", ask}
}

// EmailIdentity is an email address to sign in with or to link.
func EmailIdentity(address string, ask stepup.CodeFunc) stepup.Identity {
	return stepup.Identity{Credential: stepup.Credential{Kind: stepup.KindEmail, Email: text.Trim(address)}, Method: Email(ask)}
}

// Phone is a phone number.
type Phone struct {
	Country     string // such as US; if it is empty, the environment's country for CallingCode
	CallingCode string // such as 1
	Number      string // the national number, in any grouping
}

// PhoneIdentity is a phone to sign in with or to link.
func PhoneIdentity(phone Phone, ask stepup.CodeFunc) stepup.Identity {
	bare := strings.NewReplacer("(", "", ")", "", ".", "")
	// Anything but digits leaves a field empty, which Begin reports.
	number, _ := text.Digits(bare.Replace(phone.Number))
	calling, _ := text.Digits(strings.TrimPrefix(text.Trim(phone.CallingCode), "+"))
	return stepup.Identity{
		Credential: stepup.Credential{Kind: stepup.KindPhone, Country: strings.ToUpper(text.Trim(phone.Country)), CallingCode: calling, Phone: number},
		Method:     SMS(ask),
	}
}

// sentCode is a code that Dynamic sends. Its state is the verification's UUID.
type sentCode struct {
	kind   stepup.Kind
	routes string
	ask    stepup.CodeFunc
}

func (m sentCode) String() string                   { return string(m.kind) }
func (m sentCode) Accepts(c stepup.Credential) bool { return c.Kind == m.kind }

func (m sentCode) Begin(ctx context.Context, p *stepup.Proof) error {
	to, err := recipient(ctx, p)
	if err != nil {
		return err
	}
	if p.Blocking && m.ask == nil {
		return errors.New("reauth: the method has no CodeFunc, so it serves only split proofs")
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

func recipient(ctx context.Context, p *stepup.Proof) (wire.SendCode, error) {
	c := &p.Credential
	if c.Kind == stepup.KindEmail {
		// An address that the server holds is not ours to judge.
		if parsed, err := mail.ParseAddress(c.Email); c.ID == "" && (err != nil || parsed.Address != c.Email) {
			return wire.SendCode{}, errors.New("reauth: the email address is not of the form name@example.com")
		}
		return wire.SendCode{Email: c.Email}, nil
	}
	if c.Phone == "" || c.CallingCode == "" {
		return wire.SendCode{}, errors.New("reauth: a phone needs a calling code and a national number, both in digits")
	}
	var err error
	if c.Country == "" {
		c.Country, err = countryOf(ctx, p, c.CallingCode)
	}
	return wire.SendCode{ISOCountryCode: c.Country, PhoneCountryCode: c.CallingCode, PhoneNumber: c.Phone}, err
}

// countryOf finds the ISO code that the API requires and a credential may lack.
func countryOf(ctx context.Context, p *stepup.Proof, callingCode string) (string, error) {
	if callingCode == "1" {
		return "US", nil
	}
	sms, err := findProvider(ctx, p, "sms")
	if err != nil {
		return "", err
	}
	for _, country := range sms.Countries {
		if strings.TrimPrefix(country.PhoneCountryCode, "+") == callingCode {
			return country.ISOCountryCode, nil
		}
	}
	return "", fmt.Errorf("reauth: the environment sends no SMS to +%s", text.Scrub(callingCode))
}

func findProvider(ctx context.Context, p *stepup.Proof, name string) (wire.Provider, error) {
	var settings wire.Settings
	if err := p.Call(ctx, http.MethodGet, "settings", nil, &settings); err != nil {
		return wire.Provider{}, err
	}
	for _, provider := range settings.Providers {
		if provider.Name == name {
			return provider, nil
		}
	}
	return wire.Provider{}, fmt.Errorf("reauth: the environment has not enabled the provider %s", text.Scrub(name))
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
	return p.Submit(ctx, m.routes+route, wire.VerifyCode{Scoped: wire.Request(p.Scopes), Verification: wire.Verification{UUID: p.State}, Code: code})
}
