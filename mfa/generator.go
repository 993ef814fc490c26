package mfa

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/pquerna/otp"
	otptotp "github.com/pquerna/otp/totp"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

// Generator is an authenticator app for a bot, and a [stepup.Method] that needs
// nobody there. It follows the server's clock, and never sends a code twice. A
// second proof within one period, which is usually 30 seconds, waits for the next
// period or until its context ends.
//
// Whoever holds its secret can pass MFA, so keep it apart from the session.
// Make one with NewGenerator.
type Generator struct {
	code   func(time.Time) (string, error) // a closure keeps the secret from fmt
	period time.Duration
}

var algorithms = map[string]otp.Algorithm{
	"SHA1": otp.AlgorithmSHA1, "SHA256": otp.AlgorithmSHA256, "SHA512": otp.AlgorithmSHA512,
}

const maxSecret = 64 << 10 // a URI may have an image in it

// NewGenerator takes a base32 secret, in any case and grouping, or an otpauth://
// URI with its own digits, period and algorithm. Either may be in quotes, and
// may have 64 KiB.
func NewGenerator(secret string) (*Generator, error) {
	if len(secret) > maxSecret {
		return nil, errs.Invalid("mfa: the TOTP secret is over the limit of 64 KiB")
	}
	secret = text.Unquote(text.Decode([]byte(secret)))
	params := url.Values{"secret": {secret}}
	if strings.Contains(secret, ":") {
		if !strings.HasPrefix(strings.ToLower(secret), "otpauth://totp") {
			return nil, errs.Invalid("mfa: the URI is not a valid otpauth://totp/ one")
		}
		params = paramsOf(secret)
	}
	secret = strings.TrimRight(text.Ungroup(params.Get("secret")), "=")
	digits, digitsErr := strconv.Atoi(cmp.Or(params.Get("digits"), "6"))
	period, periodErr := strconv.ParseUint(cmp.Or(params.Get("period"), "30"), 10, 12)
	algorithm, known := algorithms[strings.ToUpper(text.Ungroup(cmp.Or(params.Get("algorithm"), "SHA1")))]
	switch {
	case secret == "":
		return nil, errs.Invalid("mfa: the TOTP secret is empty")
	case digitsErr != nil || digits < 6 || digits > 8:
		return nil, errs.Invalid("mfa: the URI's digits must be 6, 7 or 8")
	case periodErr != nil || period == 0:
		return nil, errs.Invalid("mfa: the URI's period must be from 1 to 4095 seconds")
	case !known:
		return nil, errs.Invalid("mfa: the URI's algorithm must be SHA1, SHA256 or SHA512")
	}
	options := otptotp.ValidateOpts{Period: uint(period), Digits: otp.Digits(digits), Algorithm: algorithm}
	g := &Generator{
		code:   func(t time.Time) (string, error) { return otptotp.GenerateCodeCustom(secret, t, options) },
		period: time.Duration(period) * time.Second,
	}
	if _, err := g.code(time.Unix(0, 0)); err != nil {
		return nil, errs.Invalid("mfa: the TOTP secret is not base32, which has only the letters and the digits 2 to 7")
	}
	return g, nil
}

var paramPattern = regexp.MustCompile(`(?i)[?&](?:amp;)?(secret|digits|period|algorithm)=([^&#]*)`)

// paramsOf reads only the parameters that a code depends on. Apps put names in
// the label and the issuer without escaping them, so the rest may not parse.
func paramsOf(uri string) url.Values {
	params := url.Values{}
	query := uri[max(0, strings.IndexByte(uri, '?')):]
	for _, match := range paramPattern.FindAllStringSubmatch(query, -1) {
		value, err := url.QueryUnescape(match[2])
		if err != nil {
			value = match[2] // kept, so that it is refused and not replaced by a default
		}
		params.Add(strings.ToLower(match[1]), value)
	}
	return params
}

// Code returns the code at time t, as [stepup.Client.ConfirmTOTP] wants one.
func (g *Generator) Code(t time.Time) string {
	code, _ := g.code(t) // NewGenerator has seen that the secret decodes
	return code
}

// String names the method.
func (*Generator) String() string { return "totp generator" }

// Accepts implements stepup.Method.
func (*Generator) Accepts(c stepup.Credential) bool { return c.Kind == stepup.KindTOTP }

// Begin implements stepup.Method.
func (g *Generator) Begin(context.Context, *stepup.Proof) error {
	if g == nil || g.code == nil {
		return errs.Invalid("mfa: make a Generator with NewGenerator")
	}
	return nil
}

// Ask implements stepup.Method. If Dynamic refuses a code, it tries the next one,
// since a person's app may have used the first. After two refusals it gives up,
// because more would lock the user out.
func (g *Generator) Ask(ctx context.Context, p *stepup.Proof) (string, error) {
	return p.AskCode(ctx, func(ctx context.Context, r stepup.CodeRequest) (string, error) {
		if r.Attempt > 2 {
			return "", fmt.Errorf("mfa: two codes were refused, so the secret may not be this authenticator app's: %w", r.LastError)
		}
		at, err := p.ClaimPeriod(ctx, g.period)
		if err != nil {
			return "", fmt.Errorf("mfa: waiting for the next code: %w", err)
		}
		return g.Code(at), nil
	})
}

// Finish implements stepup.Method.
func (*Generator) Finish(ctx context.Context, p *stepup.Proof, answer string) error {
	return submitTOTP(ctx, p, answer)
}
