// Package session owns a user's session and elevated tokens. It is the only code
// that touches the tokenstate.Store.
//
// Read it in this order:
//
//   - transitions.go has the changes of the stored session, as plain functions.
//   - hold.go says which stored session a client may use.
//   - manager.go and request.go are what the layers above call.
package session

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

// The steps that a sign-in may wait for, as Session.Wants takes them.
const (
	WantsMFA    = claims.WantsMFA
	WantsDevice = claims.WantsDevice
)

// Errors that match errs.ErrSessionExpired.
var (
	ErrSignedOut   = fmt.Errorf("stepup: %w", errs.ErrSessionExpired)
	ErrUserChanged = fmt.Errorf("stepup: the user signed out or changed during the call: %w", errs.ErrSessionExpired)
)

// Session is a parsed session JWT. Its claims are not verified. It never changes.
type Session struct {
	// Bearer is the JWT as an Authorization header.
	Bearer string
	User   string
	// Unfinished is the scope claim of a sign-in that has steps left, and else nil.
	Unfinished []string
	// External says that the user has a credential from the customer's own auth.
	External bool

	id         string // it changes at a refresh
	originalID string // it does not, if Dynamic sends originalSid

	issued, expires, refreshUntil int64 // Unix times on the server's clock, or zero
}

// JWT returns the session's JWT, or an empty string for nil.
func (s *Session) JWT() string {
	if s == nil {
		return ""
	}
	return s.Bearer[len(api.BearerPrefix):]
}

// life returns how long s lasts, which is how long a write about it is worth repeating.
func (s *Session) life() time.Duration {
	if s == nil || s.issued == 0 || s.expires == 0 {
		return 2 * time.Hour // Dynamic's default
	}
	return time.Duration(s.expires-s.issued) * time.Second
}

// Wants reports whether the sign-in waits for the step that word names.
func (s *Session) Wants(word string) bool { return s != nil && slices.Contains(s.Unfinished, word) }

// parse parses a session. If environment is not empty, the session must be of that one.
func parse(jwt, environment string) (*Session, error) {
	if strings.HasPrefix(jwt, api.APITokenPrefix) {
		return nil, errors.New("it is a dyn_ API token, not a user's session; an API token goes in a Delegation")
	}
	read, err := claims.Parse(jwt)
	if err != nil {
		return nil, err
	}
	if other := read.EnvironmentID; environment != "" && other != "" && !strings.EqualFold(other, environment) {
		return nil, fmt.Errorf("it is a session of another environment, %s", text.Scrub(other))
	}
	words := read.Scopes()
	basic, pending := slices.Contains(words, claims.Finished), slices.ContainsFunc(words, claims.IsPending)
	if read.HasSingleUseClaim() || !basic && !pending && slices.ContainsFunc(words, isElevated) {
		return nil, errors.New("it is an elevated access token, not a user's session")
	}
	s := &Session{
		Bearer: api.BearerPrefix + jwt, User: read.Subject, External: read.Hashes.ExternalUser != "",
		id: read.SessionID, originalID: read.SignInID(),
		issued: claims.Unix(read.IssuedAt), expires: claims.Unix(read.ExpiresAt), refreshUntil: claims.Unix(read.RefreshExp),
	}
	if !read.IsFinished() {
		s.Unfinished = words // nil for a JWT with no scope claim, which is taken as finished
	}
	return s, nil
}

// isElevated reports whether word is in one of Dynamic's families of scopes.
func isElevated(word string) bool {
	family, _, ok := strings.Cut(word, ":")
	return ok && slices.Contains([]string{"wallet", "credential", "user", "business_account", "console"}, family)
}

// UnfinishedError says what an unfinished sign-in wants. It is nil for a finished one.
func (s *Session) UnfinishedError() error {
	switch {
	case s.Unfinished == nil:
		return nil
	case s.Wants(WantsDevice):
		return errs.ErrDeviceRegistration
	}
	wants := "a step that would add " + claims.Finished + " to its scope"
	isOther := func(word string) bool { return !claims.IsPending(word) }
	if pending := slices.DeleteFunc(slices.Clone(s.Unfinished), isOther); len(pending) > 0 {
		wants = strings.Join(pending, " and ")
	}
	return fmt.Errorf("the sign-in is unfinished: it wants %s", wants)
}

func sameUser(a, b *Session) bool { return a != nil && b != nil && a.User != "" && a.User == b.User }

func sameSignIn(a, b *Session) bool {
	return sameUser(a, b) && a.originalID != "" && a.originalID == b.originalID
}

// sameSession reports whether revoking or refreshing one of the JWTs ends the other.
func sameSession(a, b *Session) bool {
	return a != nil && b != nil && (a.Bearer == b.Bearer || a.id != "" && a.id == b.id)
}
