package stepup

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
)

// Errors to test for with errors.Is.
var (
	// ErrStepUpRequired means that a call needs a proof that it could not get.
	// If there was no prompt to ask, the error is a [*ChallengeError].
	ErrStepUpRequired = errs.ErrStepUpRequired
	// ErrNoMethod means that none of the prompt's methods can prove any credential that
	// the challenge offers.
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
	// ErrProofExpired means that a [Pending] proof or a saved [Challenge] is too old,
	// or that an emailed or texted code is too old or was already used.
	ErrProofExpired = errs.ErrProofExpired
	// ErrConflict means that the credential to link belongs to another account.
	ErrConflict = errs.ErrConflict
	// ErrOutcomeUnknown means that the caller's own write failed after the server
	// may have carried it out. It was not resent.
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

// APIError is a refusal from Dynamic, or a reply that could not be understood. A
// request that a [Pacer] cannot send in time gets one too, with status 429.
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

func newAPIError(r api.Refusal) error {
	return &APIError{
		Status: r.Status, Code: r.Code, Message: r.Message, RequestID: r.RequestID,
		RetryAfter: r.RetryAfter, kind: r.Kind,
	}
}

// Error describes the refusal. For a mistake that a person can correct, such as a
// wrong code, it leaves out the status and the request id.
func (e *APIError) Error() string {
	if errors.Is(e.kind, ErrInvalidCode) {
		return e.kind.Error()
	} else if api.IsForPerson(e.kind) {
		return strings.TrimSuffix(e.Message, ".") + ": " + e.kind.Error()
	}
	var details []string
	if e.Code != "" {
		details = append(details, e.Code)
	}
	if e.RetryAfter > 0 {
		details = append(details, "retry after "+e.RetryAfter.String())
	}
	if e.RequestID != "" {
		details = append(details, "request "+e.RequestID)
	}
	text := fmt.Sprintf("status %d: %s (%s)", e.Status, e.Message, strings.Join(details, ", "))
	if e.kind != nil {
		text += ": " + e.kind.Error()
	}
	return text
}

// Unwrap returns the error of this package that the refusal stands for, if any.
func (e *APIError) Unwrap() error { return e.kind }

// SignInError means that a sign-in has steps left, which its fields name. Until the
// client has a finished session, the calls named below act for this sign-in, and the
// last of them finishes it. Other calls fail with this error, which then also
// matches ErrSessionExpired.
type SignInError struct {
	// Fields lists the profile fields to give to [Client.UpdateProfile].
	Fields []string
	// EnrollMFA says that the user must add a second factor: by [Client.RegisterTOTP]
	// and [Client.ConfirmTOTP], or by [Client.Link] of a passkey.
	EnrollMFA bool
	// SaveRecoveryCodes says that the user must be shown [Client.RecoveryCodes],
	// followed by a call to [Client.AcknowledgeRecoveryCodes].
	SaveRecoveryCodes bool

	cause error // what the session's own claim says
}

// Error says what is missing, and which calls supply it.
func (e *SignInError) Error() string {
	text := "stepup: " + cmp.Or(e.cause, errors.New("the sign-in is unfinished")).Error()
	if len(e.Fields) > 0 {
		text += "; give UpdateProfile the fields " + strings.Join(e.Fields, ", ")
	}
	if e.EnrollMFA {
		text += "; the user has yet to enrol a factor for MFA, with RegisterTOTP or by linking a passkey"
	}
	if e.SaveRecoveryCodes {
		text += "; show the user their recovery codes, and call AcknowledgeRecoveryCodes"
	}
	return text
}

// Unwrap returns ErrNoMethod if the user has no second factor to prove.
func (e *SignInError) Unwrap() error {
	if e.EnrollMFA {
		return ErrNoMethod
	}
	return nil
}

// promptError is an error that came from a prompt, and not from the check before it.
type promptError struct{ error }

func (e promptError) Unwrap() error { return e.error }

var (
	errNoProof = fmt.Errorf("stepup: the prompt returned nil without a proof: %w", ErrStepUpRequired)
	errNested  = fmt.Errorf("stepup: a call made from a prompt or a sign-in cannot open another prompt: %w", ErrStepUpRequired)
)

// isOwnDeadline reports whether a shared step failed only because its owner could
// not wait, so that the other callers should try for themselves.
func isOwnDeadline(err error, deadline time.Time) bool {
	return !deadline.IsZero() && errors.Is(err, ErrRateLimited)
}

// printed keeps slog's JSON handler, which ignores Format, from reading v's fields.
func printed(v fmt.Formatter) slog.Value { return slog.StringValue(fmt.Sprint(v)) }
