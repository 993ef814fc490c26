// Package errs defines the SDK's sentinel errors, so that internal packages can
// return them. The root package exports and documents them.
package errs

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// The sentinels that the root package exports.
var (
	ErrStepUpRequired     = errors.New("step-up is required: prove the user's identity, then call again")
	ErrNoMethod           = errors.New("no method fits the user's credentials: configure one that does")
	ErrExclusiveScope     = errors.New("this scope cannot be combined with others: request it alone")
	ErrInvalidCode        = errors.New("the code is not right: check it and try again")
	ErrInvalidInput       = errors.New("the input is not valid: correct it before calling again")
	ErrRateLimited        = errors.New("rate limited: wait, then try again")
	ErrSessionExpired     = errors.New("there is no valid session: sign in again")
	ErrProofExpired       = errors.New("the proof has expired: begin a new one")
	ErrConflict           = errors.New("the credential belongs to another account: unlink it there first")
	ErrOutcomeUnknown     = errors.New("the outcome is unknown: check whether it took effect before trying again")
	ErrDeviceRegistration = errors.New("device registration is required: give the emailed link to RegisterDevice")
)

// ErrNoReply marks one of the SDK's own calls that got no whole reply from Dynamic. It
// lets backend tell that from a failure of the app's own network.
var ErrNoReply = errors.New("no reply from Dynamic")

// ErrNoBackup is exported by the package wallet.
var ErrNoBackup = errors.New("the wallet has no backup at Dynamic: set its share in wallet.Config.Share")

// TooNewError says that none of the user's credentials is as old as Confirm demands.
// It matches ErrNoMethod.
type TooNewError struct {
	// At is when the first one will be old enough. It is zero if none has a date.
	At time.Time
}

func (e *TooNewError) Error() string {
	if e.At.IsZero() {
		return "none of the user's credentials has a date, so none is old enough to confirm with"
	}
	return "none of the user's credentials is old enough to confirm with: try again at " +
		e.At.UTC().Format(time.RFC3339)
}

func (e *TooNewError) Unwrap() error { return ErrNoMethod }

// Invalid is fmt.Errorf for an argument that can never work. The error matches
// ErrInvalidInput, and its text is only what the format says.
func Invalid(format string, args ...any) error {
	return Mark(fmt.Errorf(format, args...), ErrInvalidInput)
}

// Mark returns an error that has err's text and also matches sentinel.
func Mark(err, sentinel error) error { return marked{err, sentinel} }

type marked struct{ err, sentinel error }

func (m marked) Error() string   { return m.err.Error() }
func (m marked) Unwrap() []error { return []error{m.err, m.sentinel} }

// Step says in which step err arose, and names the SDK only once. The step may be empty.
func Step(step string, err error) error { return stepError{step, err} }

type stepError struct {
	step string
	err  error
}

func (e stepError) Error() string {
	cause := strings.TrimPrefix(e.err.Error(), "stepup: ")
	if e.step == "" {
		return "stepup: " + cause
	}
	return "stepup: " + e.step + ": " + cause
}

func (e stepError) Unwrap() error { return e.err }

// NotSent returns err without ErrOutcomeUnknown. It is for the failure of a step
// that comes before the caller's own write, such as a proof: whatever became of
// that step, the caller's write was not sent.
func NotSent(err error) error {
	if !errors.Is(err, ErrOutcomeUnknown) {
		return err
	}
	return notSent{err}
}

type notSent struct{ err error }

func (e notSent) Error() string {
	return strings.ReplaceAll(e.err.Error(), ": "+ErrOutcomeUnknown.Error(), "")
}

func (e notSent) Is(target error) bool {
	return !errors.Is(target, ErrOutcomeUnknown) && errors.Is(e.err, target)
}

func (e notSent) As(target any) bool { return errors.As(e.err, target) }
