// Package reauth proves a credential: an email address, a phone, an external
// wallet, a social account, or a user of the app's own auth.
//
// Each has a [stepup.Method], for step-up, and a [stepup.Identity], to sign in
// with. Every identity but that of the app's own auth can also be linked. A method
// waits for the person's answer, unless it is used in a split proof, which
// [stepup.Challenge.Begin] begins and [stepup.Client.Finish] ends.
//
// An address, key, signature or URL that can never work gives an error that
// matches [stepup.ErrInvalidInput], before anything is sent. A malformed code
// gives [stepup.ErrInvalidCode] instead, so that it is asked for again.
//
// # Forms and limits
//
// Any input may have white space or quotes around it.
//   - A code or a phone number may be in any grouping and any script's digits, and may have
//     invisible characters, in at most 256 bytes.
//   - An email address may have 254 bytes.
//   - A wallet's address may have 256 bytes, and an Ethereum one may be in any case.
//   - A signature is hex of any length for Ethereum, and base64, base58 or hex for Solana.
//     On other chains it is the text that the wallet gave.
//   - A callback is the whole URL, or only its query.
//   - A signature, a callback or an assertion may have 64 KiB.
package reauth

import (
	"context"
	"net/http"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// maxAnswer bounds a signature, a callback URL and an assertion. The longest
// real ones are the signatures of smart-contract wallets, at a few KiB.
const maxAnswer = 64 << 10

var errLongAnswer = errs.Invalid("reauth: the answer is over the limit of 64 KiB")

// findProvider returns the environment's settings for a social provider, or for "sms".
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
	return wire.Provider{}, errs.Invalid("reauth: the environment has not enabled the provider %s", text.Scrub(name))
}
