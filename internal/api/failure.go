package api

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/wire"
)

const (
	// maxFailure is how much of an error body is read. Dynamic's are a line long.
	maxFailure = 64 << 10
	// failureTimeout is how long an error body may take. After it, the response is
	// judged by what has come.
	failureTimeout = 2 * time.Second
)

// Failure is what an error body says.
type Failure struct{ wire.Failure }

// errorCodes maps Dynamic's error codes to the SDK's errors.
var errorCodes = map[string]error{
	"mfa_invalid_code":               errs.ErrInvalidCode,
	"wrong_email_verification_token": errs.ErrInvalidCode,
	"wrong_sms_verification_token":   errs.ErrInvalidCode,

	"invalid_verification":       errs.ErrProofExpired,
	"invalid_email_verification": errs.ErrProofExpired,
	"invalid_sms_verification":   errs.ErrProofExpired,

	"mfa_rate_limited":                     errs.ErrRateLimited,
	"too_many_requests":                    errs.ErrRateLimited,
	"too_many_verification_attempts":       errs.ErrRateLimited,
	"too_many_email_verification_attempts": errs.ErrRateLimited,
	"too_many_sms_verification_attempts":   errs.ErrRateLimited,

	"reassign_wallet_error":                    errs.ErrConflict,
	"reassign_wallet_confirm":                  errs.ErrConflict,
	"merge_accounts_confirmation":              errs.ErrConflict,
	"merge_accounts_invalid":                   errs.ErrConflict,
	"embedded_wallet_address_already_linked":   errs.ErrConflict,
	"email_already_exists":                     errs.ErrConflict,
	"email_associated_with_different_provider": errs.ErrConflict,
	"social_account_already_exists":            errs.ErrConflict,

	"invalid_email":     errs.ErrInvalidInput,
	"invalid_phone":     errs.ErrInvalidInput,
	"invalid_scopes":    errs.ErrInvalidInput,
	"invalid_wallet_id": errs.ErrInvalidInput,
}

// JudgesProof reports whether the error comes from behind a route's gate,
// whatever its status, so that the request's token is spent.
func (f Failure) JudgesProof() bool {
	return errorCodes[f.Code] != nil && f.Code != "too_many_requests"
}

// sentinel returns the SDK's error that a refusal of r stands for, if any.
func (f Failure) sentinel(r *Request, status int) error {
	switch {
	case status == http.StatusTooManyRequests:
		return errs.ErrRateLimited
	case f.Code == "invalid_sms_verification" && r.Path == "users":
		return errs.ErrInvalidInput // there it means a bad number
	case errorCodes[f.Code] != nil:
		return errorCodes[f.Code]
	case status == http.StatusUnauthorized && r.Bearer != "" && !r.Caller.Authorized:
		return errs.ErrSessionExpired
	case status == http.StatusForbidden && f.WantsStepUp():
		return errs.ErrStepUpRequired
	case status == http.StatusConflict, strings.HasPrefix(f.Code, "user_has_already_account"):
		return errs.ErrConflict
	}
	return nil
}

// judgeRefusal reads the body of a refusal that a layer may act on, and decides whether
// the request may have run all the same.
func (r *Request) judgeRefusal(resp *http.Response) {
	r.Failure = Failure{}
	switch resp.StatusCode {
	case http.StatusUnauthorized, http.StatusTooManyRequests:
		// These come before the gate, unless their code says otherwise.
		r.Failure = peekFailure(r.Context(), resp)
		r.MayHaveRun = r.Failure.JudgesProof()
	case http.StatusForbidden:
		if r.Scope != "" {
			r.Failure = peekFailure(r.Context(), resp)
		}
	}
}

// peekFailure reads the start of an error body, and puts it back.
func peekFailure(ctx context.Context, resp *http.Response) Failure {
	if resp.Body == nil {
		return Failure{}
	}
	ctx, cancel := context.WithTimeout(ctx, failureTimeout)
	defer cancel()
	var head []byte
	head, resp.Body = retry.Peek(ctx, resp.Body, maxFailure)
	return Failure{wire.ParseFailure(decompress(head, resp.Header.Get("Content-Encoding")))}
}

// decompress decodes a body that net/http left alone, because the caller set
// Accept-Encoding itself.
func decompress(body []byte, encoding string) []byte {
	var plain io.Reader
	var err error
	switch strings.ToLower(encoding) {
	case "gzip", "x-gzip":
		plain, err = gzip.NewReader(bytes.NewReader(body))
	case "deflate":
		if plain, err = zlib.NewReader(bytes.NewReader(body)); errors.Is(err, zlib.ErrHeader) {
			plain, err = flate.NewReader(bytes.NewReader(body)), nil // some servers leave the wrapper out
		}
	default:
		return body
	}
	if err != nil {
		return nil
	}
	decoded, _ := io.ReadAll(io.LimitReader(plain, maxFailure)) // what is cut short fails as JSON
	return decoded
}

// Discard closes a response that the caller will not see.
func Discard(resp *http.Response) {
	if resp.Body != nil {
		_ = resp.Body.Close()
	}
}
