package stepup

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
)

// Errors to test for with errors.Is.
var (
	// ErrStepUpRequired means that a call needs a proof that it could not get.
	// If there was no prompt to ask, the error is a [*ChallengeError].
	ErrStepUpRequired = errs.ErrStepUpRequired
	// ErrNoMethod means that no configured method fits a credential that the user may prove.
	ErrNoMethod = errs.ErrNoMethod
	// ErrExclusiveScope means that wallet:export or wallet:sign was requested with another scope.
	ErrExclusiveScope = errs.ErrExclusiveScope
	// ErrInvalidCode means that a code was wrong or malformed.
	ErrInvalidCode = errs.ErrInvalidCode
	// ErrInvalidInput marks an argument that can never work: a malformed id,
	// address or signature, or a credential that the user lacks.
	ErrInvalidInput = errs.ErrInvalidInput
	// ErrRateLimited means too many requests or wrong codes. [APIError.RetryAfter] has the wait.
	ErrRateLimited = errs.ErrRateLimited
	// ErrSessionExpired means that the user is not signed in, or no longer is.
	ErrSessionExpired = errs.ErrSessionExpired
	// ErrProofExpired means that a [Pending] proof is too old, or that an emailed
	// or texted code is too old or was already used.
	ErrProofExpired = errs.ErrProofExpired
	// ErrConflict means that the credential to link belongs to another account.
	ErrConflict = errs.ErrConflict
	// ErrOutcomeUnknown means that a write failed after it may have reached the
	// server. It was not resent.
	ErrOutcomeUnknown = errs.ErrOutcomeUnknown
	// ErrDeviceRegistration means that a sign-in waits for the link that Dynamic emailed.
	ErrDeviceRegistration = errs.ErrDeviceRegistration
)

// Errors for a [CodeFunc] or a [Method] to return, to pass on what the person asked for.
var (
	// ErrResend asks for a new email or text message.
	ErrResend = errors.New("the person asked for a new code")
	// ErrAnotherMethod asks to prove another credential.
	ErrAnotherMethod = errors.New("the person asked for another method")
)

var (
	errSignedOut   = fmt.Errorf("stepup: %w", ErrSessionExpired)
	errUserChanged = fmt.Errorf("stepup: the user signed out or changed during the call: %w", ErrSessionExpired)
)

// stepError says in which step an error arose, and names this package only once.
type stepError struct {
	step string
	err  error
}

func (e stepError) Error() string {
	return "stepup: " + e.step + ": " + strings.TrimPrefix(e.err.Error(), "stepup: ")
}

func (e stepError) Unwrap() error { return e.err }

// errorCodes maps Dynamic's error codes to the errors above.
var errorCodes = map[string]error{
	"mfa_invalid_code":               ErrInvalidCode,
	"wrong_email_verification_token": ErrInvalidCode,
	"wrong_sms_verification_token":   ErrInvalidCode,

	"invalid_verification":       ErrProofExpired,
	"invalid_email_verification": ErrProofExpired,
	"invalid_sms_verification":   ErrProofExpired,

	"mfa_rate_limited":                     ErrRateLimited,
	"too_many_requests":                    ErrRateLimited,
	"too_many_verification_attempts":       ErrRateLimited,
	"too_many_email_verification_attempts": ErrRateLimited,
	"too_many_sms_verification_attempts":   ErrRateLimited,

	"reassign_wallet_error":                    ErrConflict,
	"reassign_wallet_confirm":                  ErrConflict,
	"merge_accounts_confirmation":              ErrConflict,
	"email_already_exists":                     ErrConflict,
	"email_associated_with_different_provider": ErrConflict,
	"social_account_already_exists":            ErrConflict,
}

// judgesProof reports whether an error code comes from behind a route's gate,
// whatever its status, so that the request's token is spent.
func judgesProof(code string) bool { return errorCodes[code] != nil && code != "too_many_requests" }

// APIError is a refusal from Dynamic, or a reply that could not be understood.
// Its text is cut short, and cleared of tokens and control characters.
type APIError struct {
	Status    int    // 200 for an error within an event stream
	Code      string // Dynamic's name for the error, if it gave one
	Message   string
	RequestID string
	// RetryAfter is the wait that the server asked for, or zero.
	RetryAfter time.Duration

	kind error
}

func (e *APIError) Error() string {
	var b strings.Builder
	fmt.Fprintf(&b, "status %d: %s (", e.Status, e.Message)
	if e.Code != "" {
		fmt.Fprintf(&b, "%s, ", e.Code)
	}
	if e.RetryAfter > 0 {
		fmt.Fprintf(&b, "retry after %v, ", e.RetryAfter)
	}
	fmt.Fprintf(&b, "request %s)", e.RequestID)
	if e.kind != nil {
		fmt.Fprintf(&b, ": %v", e.kind)
	}
	return b.String()
}

// Unwrap returns the error of this package that the refusal stands for, if any.
func (e *APIError) Unwrap() error { return e.kind }

// ChallengeError is returned by a call that needs step-up when Config.Prompt is
// nil. Answer its Challenge, and make the call again.
type ChallengeError struct {
	Challenge *Challenge
}

func (e *ChallengeError) Error() string {
	return fmt.Sprintf("stepup: no Config.Prompt to %s: %v", cmp.Or(e.Challenge, new(Challenge)).Operation, ErrStepUpRequired)
}

// Unwrap returns ErrStepUpRequired.
func (e *ChallengeError) Unwrap() error { return ErrStepUpRequired }
