package backend

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/tokenstate"
)

var (
	errCrossSite  = errors.New("backend: another site made the browser send the session cookie")
	errCodeUsedUp = errors.New("backend: the code that was sent has had too many wrong answers")
	errNotPost    = errors.New("backend: the method is not POST")
)

// failure is all that a page is told of an error.
type failure struct {
	status        int
	code, message string
}

type failureReply struct {
	Code        string    `json:"error"`
	Message     string    `json:"message,omitempty"`
	AvailableAt time.Time `json:"availableAt,omitzero"`
}

var (
	invalidInput = failure{400, "invalid_input", "The request is not valid."}
	signedOut    = failure{401, "unauthorized", "Sign in again."}
	refused      = failure{403, "refused", "Dynamic refused the request."}
	tooNew       = failure{403, "no_method", "Your credentials were added too recently to confirm this."}
	internal     = failure{500, "internal", "Something went wrong on the server."}
	badGateway   = failure{502, "upstream", "The request to Dynamic failed. Try again."}
	unavailable  = failure{503, "unavailable", "The service is unavailable. Try again shortly."}
)

// failures is searched in order. An unknown outcome is first, because whatever
// else is true of it, the page must not simply try again.
var failures = []struct {
	err error
	failure
}{
	{stepup.ErrOutcomeUnknown, failure{502, "outcome_unknown", "It may have worked. Check before you try again."}},
	{errNoKeys, unavailable},
	{tokenstate.ErrUnavailable, unavailable},
	{errCrossSite, failure{403, "cross_site", "The request came from another site."}},
	{errNotPost, failure{405, "method_not_allowed", "Use POST."}},
	{stepup.ErrSessionExpired, signedOut},
	{stepup.ErrDeviceRegistration, signedOut},
	{errCodeUsedUp, failure{429, "rate_limited", "There were too many wrong codes. Ask for a new code."}},
	{stepup.ErrRateLimited, failure{429, "rate_limited", "There were too many attempts. Wait, then try again."}},
	{stepup.ErrInvalidCode, failure{422, "invalid_code", ""}},
	{errInvalidToken, failure{422, "invalid_token", "That proof was not accepted. Try again."}},
	{stepup.ErrProofExpired, failure{404, "challenge_not_found", "That step is unknown or has expired. Start again."}},
	{stepup.ErrConflict, failure{409, "conflict", "That credential belongs to another account."}},
	{stepup.ErrInvalidInput, invalidInput},
	{stepup.ErrExclusiveScope, invalidInput},
	{stepup.ErrAnotherMethod, failure{403, "no_method", "That method is turned off. Choose another."}},
	{stepup.ErrNoMethod, failure{403, "no_method", "That credential cannot be used here, or you have none that can."}},
	{stepup.ErrStepUpRequired, refused},
	{context.DeadlineExceeded, failure{504, "timeout", "The request took too long. Try again."}},
	{context.Canceled, unavailable},
	{errs.ErrNoReply, badGateway},
}

func (b *Backend) failureOf(err error) failure {
	if errors.As(err, new(*errs.TooNewError)) {
		return tooNew
	}
	for _, f := range failures {
		if errors.Is(err, f.err) {
			return f.failure
		}
	}
	if raw, ok := errors.AsType[*url.Error](err); ok && strings.HasPrefix(raw.URL, b.client.BaseURL+"/") {
		return badGateway // the handler's own request to Dynamic
	}
	refusal, ok := errors.AsType[*stepup.APIError](err)
	if !ok {
		return internal
	}
	switch refusal.Status {
	case http.StatusBadRequest, http.StatusNotFound, http.StatusUnprocessableEntity:
		return invalidInput
	case http.StatusForbidden:
		return refused
	}
	return badGateway
}

func isAnyOf(err error, targets ...error) bool {
	return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
}

func (b *Backend) writeFailure(w http.ResponseWriter, r *http.Request, err error) {
	f, level := b.failureOf(err), slog.LevelDebug
	reply := failureReply{Code: f.code, Message: f.message}
	if tooNew, ok := errors.AsType[*errs.TooNewError](err); ok {
		reply.AvailableAt = tooNew.At.UTC()
	}
	switch {
	case f.status == http.StatusBadRequest:
		reply.Message = cmp.Or(whatIsInvalid(err), f.message)
	case f.status == http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case f.status == http.StatusTooManyRequests:
		seconds := (retryAfter(err) + time.Second - 1) / time.Second
		w.Header().Set("Retry-After", strconv.FormatInt(int64(seconds), 10))
	case f.status >= http.StatusInternalServerError && !errors.Is(err, context.Canceled):
		level = slog.LevelError
	}
	attrs := []any{"route", r.Pattern, "status", f.status, "error", text.Scrub(err.Error())}
	if user, ok := UserFrom(r.Context()); ok {
		attrs = append(attrs, "user", user.ID)
	}
	b.client.Logger.Log(r.Context(), level, "error reply sent", attrs...)
	writeJSON(w, f.status, reply)
}

var packagePrefix = regexp.MustCompile(`^(backend|reauth|mfa|passkey|wallet): `)

// whatIsInvalid returns the words of the error that found the fault, without what
// callers have wrapped around it.
func whatIsInvalid(err error) string {
	if refusal, ok := errors.AsType[*stepup.APIError](err); ok {
		return text.Scrub(refusal.Message)
	}
	if !errors.Is(err, stepup.ErrInvalidInput) {
		return ""
	}
	for cause := invalidCause(err); cause != nil; cause = invalidCause(err) {
		err = cause
	}
	words := strings.TrimSuffix(err.Error(), ": "+stepup.ErrInvalidInput.Error())
	if rest, isClients := strings.CutPrefix(words, "stepup: "); isClients {
		words, _, _ = strings.Cut(rest, ": ") // what follows is advice for a Go programmer
	}
	return text.Scrub(packagePrefix.ReplaceAllString(words, ""))
}

// invalidCause returns an error that err wraps, and that itself wraps ErrInvalidInput.
func invalidCause(err error) error {
	causes := []error{errors.Unwrap(err)}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		causes = joined.Unwrap()
	}
	for _, cause := range causes {
		isSentinel := cause == stepup.ErrInvalidInput //nolint:errorlint // wrappers are what is wanted
		if errors.Is(cause, stepup.ErrInvalidInput) && !isSentinel {
			return cause
		}
	}
	return nil
}

// retryAfter is a minute where the wait is not known.
func retryAfter(err error) time.Duration {
	if limit, ok := errors.AsType[limitError](err); ok {
		return limit.wait
	}
	if refusal, ok := errors.AsType[*stepup.APIError](err); ok && refusal.RetryAfter > 0 {
		return refusal.RetryAfter
	}
	return time.Minute
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the page has gone
}

// limitError says that one of the backend's own limits was reached, and how long to wait.
type limitError struct {
	reason string
	wait   time.Duration
}

func (e limitError) Error() string { return fmt.Sprintf("backend: %s: wait %v", e.reason, e.wait) }

func (limitError) Unwrap() error { return stepup.ErrRateLimited }
