package api

import (
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/retry"
)

// The headers that carry credentials, and the prefixes of their values.
const (
	HeaderAuthorization = "Authorization"
	HeaderElevated      = "X-Dyn-Elevated-Access-Token"

	BearerPrefix   = "Bearer "
	APITokenPrefix = "dyn_"

	headerRequestID = "X-Dyn-Request-Id"
	// SessionCookie holds the session in an environment that uses cookies.
	SessionCookie = "DYNAMIC_JWT_TOKEN"
)

// Request is one request to the environment, which may take several attempts.
// The layers above fill in its credentials.
type Request struct {
	// HTTP is the caller's request, which is never changed.
	HTTP *http.Request
	Area Area
	// Path is relative to the area, as in "verify/unlink".
	Path string
	// Route is the path's row in the table of routes, and IDs is the ids in the path.
	Route *Route
	IDs   string
	Body  retry.Body
	// Caller is what the request's own headers say about who is asking.
	Caller CallerAuth

	// Bearer is the Authorization header of the session, or is empty. User is the
	// session's user, for the log.
	Bearer, User string
	// Token is the elevated token, or is empty. Scope is what it is needed for,
	// and is set for any request that a 403 could send to step-up.
	Token, Scope string
	SingleUse    bool
	// Authorizer, if it is set, is called after every wait.
	Authorizer Authorizer
	// BeforeSend, if it is set, is the last thing before each attempt. Its error
	// stops the request unsent.
	BeforeSend func(context.Context) error
	// Places, if it is set, has the request's place in the pacer.
	Places *pace.Reservation

	// MayHaveRun is set once the server may have acted on the last attempt.
	MayHaveRun bool
	// Failure is what the last response's body says, if it is a 401 or a 429, or a
	// 403 to a request with a Scope.
	Failure Failure

	typed    bool // it is one of the SDK's own calls, not a raw request
	attempts int
	waits    int      // for a 429
	secrets  []string // that were added to an attempt, and that an error must not repeat
}

// Authorizer brings a request's Bearer up to date, or stops a request whose user
// has signed out while it waited.
type Authorizer interface {
	Reauthorize(context.Context) error
}

func (r *Request) reauthorize() error {
	if r.Authorizer == nil {
		return nil
	}
	return r.Authorizer.Reauthorize(r.Context())
}

// Open takes over the body of req, a request at path. Close the Body afterwards.
func (r *Request) Open(req *http.Request, area Area, path string) (err error) {
	r.HTTP, r.Area, r.Path = req, area, path
	r.Route, r.IDs = findRoute(area, r.Method(), path)
	r.Caller = callerAuthOf(req.Header)
	if r.Body, err = retry.BodyOf(req); err != nil {
		return fmt.Errorf("stepup: %w", err)
	}
	return nil
}

// Context returns the caller's context.
func (r *Request) Context() context.Context { return r.HTTP.Context() }

// Method returns the request's method, which net/http allows to be empty for GET.
func (r *Request) Method() string {
	if r.HTTP.Method == "" {
		return http.MethodGet
	}
	return r.HTTP.Method
}

// String returns the method and the path, as in "POST verify/unlink".
func (r *Request) String() string { return r.Method() + " " + r.Path }

// repeatable reports whether the request may be sent again after any failure. A
// caller's own elevated token may be single-use for all we know.
func (r *Request) repeatable() bool {
	hasBody := r.HTTP.Body != nil && r.HTTP.Body != http.NoBody
	harmless := retry.IsRead(r.HTTP.Method) && !hasBody || r.Route.Is(readOnly)
	return harmless && !r.SingleUse && !r.Caller.Elevated
}

// unknownOutcome marks err as the failure of a request that the server may have
// carried out, if that could have changed anything.
func (r *Request) unknownOutcome(err error) error {
	switch {
	case r.Route.Is(readOnly):
		return err
	case r.Route.Is(signs):
		err = fmt.Errorf("%w: no signature was given out, so signing again is safe", err)
		return errs.Mark(err, errs.ErrOutcomeUnknown)
	}
	return fmt.Errorf("%w: %w", err, errs.ErrOutcomeUnknown)
}

// CallerAuth is the credentials that a caller put on its own request.
type CallerAuth struct {
	Authorized bool   // it has an Authorization header
	Bearer     string // the token in that header, if it is a bearer's
	Elevated   bool   // it has an elevated token
	// Cookie says that it has a session cookie, of its own or from Config.Header. The
	// latter is known once the request has been sent.
	Cookie bool
}

// IsAPIToken reports whether the request speaks for the app, and not for a user.
func (a CallerAuth) IsAPIToken() bool { return strings.HasPrefix(a.Bearer, APITokenPrefix) }

// callerAuthOf returns the credentials in a caller's header. It looks at every key,
// since a header that is set by hand may have any case.
func callerAuthOf(header http.Header) (a CallerAuth) {
	for name, values := range header {
		switch name = http.CanonicalHeaderKey(name); {
		case isSessionCookie(name, values):
			a.Cookie = true
		case len(values) == 0 || values[0] == "":
		case name == HeaderAuthorization:
			a.Authorized = true
			if hasPrefixFold(values[0], BearerPrefix) {
				a.Bearer = strings.TrimSpace(values[0][len(BearerPrefix):])
			}
		case name == HeaderElevated:
			a.Elevated = true
		}
	}
	return a
}
