package reauth

import (
	"context"
	"net/mail"
	"regexp"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
	"github.com/stepup-go/stepup/reauth/internal/dialing"
)

// EmailIdentity is an email address to sign in with or to link.
func EmailIdentity(address string, ask stepup.CodeFunc) stepup.Identity {
	cred := stepup.Credential{Kind: stepup.KindEmail, Email: text.Unquote(address)}
	return stepup.Identity{Credential: cred, Method: Email(ask)}
}

// Phone is a phone number. To make one from a single string, use the package
// [github.com/stepup-go/stepup/reauth/phone].
type Phone struct {
	Country     string // such as US; if it is empty, the environment's country for CallingCode
	CallingCode string // such as 1
	// Number is the national number, in any grouping. A prefix in front of it is
	// removed: the one dialled within the country, as in 07700 900123, or the
	// calling code, as in +44 7700 900123. If it is unclear whether the first
	// digits are a prefix, the number is refused. A zero that belongs to the number, as
	// in Italy, is kept, and a number that Dynamic already holds is never changed.
	Number string
}

// PhoneIdentity is a phone to sign in with or to link.
func PhoneIdentity(phone Phone, ask stepup.CodeFunc) stepup.Identity {
	cred := stepup.Credential{Kind: stepup.KindPhone, Country: phone.Country, CallingCode: phone.CallingCode, Phone: phone.Number}
	// Begin cleans the number too, and reports what is wrong with it. So it is
	// left as it was typed unless Begin will read the clean form the same way.
	if clean, err := cleanPhone(cred); err == nil && dialing.IsClear(clean.CallingCode, clean.Phone) {
		cred = clean
	}
	return stepup.Identity{Credential: cred, Method: SMS(ask)}
}

// cleanRecipient returns the proof's email address or phone as Dynamic wants it.
func cleanRecipient(p *stepup.Proof) (stepup.Credential, error) {
	c := p.Credential
	// What Dynamic holds, or has already sent a code to, is not ours to change.
	switch known := c.ID != "" || p.State != ""; {
	case known && c.Kind == stepup.KindPhone && (c.Phone == "" || c.CallingCode == ""):
		return c, errs.Invalid("reauth: %w", dialing.ErrNotDigits)
	case known:
		return c, nil
	case c.Kind == stepup.KindPhone:
		return cleanPhone(c)
	}
	if c.Email = text.Unquote(c.Email); !isEmail(c.Email) {
		return c, errs.Invalid("reauth: the email address is not of the form name@example.com")
	}
	return c, nil
}

func isEmail(address string) bool {
	const maxEmail = 254 // RFC 5321
	if len(address) > maxEmail || !text.Visible(address) {
		return false
	}
	parsed, err := mail.ParseAddress(address)
	_, domain, _ := strings.Cut(address, "@")
	return err == nil && parsed.Address == address && strings.Contains(domain, ".")
}

var countryPattern = regexp.MustCompile(`^([A-Z]{2})?$`)

func cleanPhone(c stepup.Credential) (_ stepup.Credential, err error) {
	if c.CallingCode, c.Phone, err = dialing.Read(c.CallingCode, c.Phone); err != nil {
		return c, errs.Invalid("reauth: %w", err)
	}
	if c.Country = dialing.Region(c.Country); !countryPattern.MatchString(c.Country) {
		return c, errs.Invalid("reauth: a phone's country is two letters, such as US, or is empty")
	}
	return c, nil
}

// recipient says where the code goes, and leaves the same in p.Credential.
func recipient(ctx context.Context, p *stepup.Proof) (wire.SendCode, error) {
	c, err := cleanRecipient(p)
	if err == nil && c.Kind == stepup.KindPhone && c.Country == "" {
		c.Country, err = countryOf(ctx, p, c.CallingCode)
	}
	if err != nil {
		return wire.SendCode{}, err
	}
	if p.Credential = c; c.Kind == stepup.KindEmail {
		return wire.SendCode{Email: c.Email}, nil
	}
	return wire.SendCode{ISOCountryCode: c.Country, PhoneCountryCode: c.CallingCode, PhoneNumber: c.Phone}, nil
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
	return "", errs.Invalid("reauth: the environment sends no SMS to +%s", text.Scrub(callingCode))
}
