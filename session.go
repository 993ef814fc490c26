package stepup

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/text"
)

// The words of a session's scope claim.
const (
	sessionFinished    = "user:basic"
	sessionWantsMFA    = "requiresAdditionalAuth"
	sessionWantsDevice = "device:register"
)

// session is a parsed session JWT. It is never changed once it is shared.
type session struct {
	bearer   string // the Authorization header
	login    string // the stay that it belongs to, once it is in the store
	user, id string
	lacks    []string // the scope claim of an unfinished session
	external bool     // the user has a credential from the customer's own auth

	issued, expires, refreshUntil time.Time // on the server's clock
}

func (s *session) jwt() string {
	if s == nil {
		return ""
	}
	return s.bearer[len(bearerPrefix):]
}

func (c *Client) parseSession(jwt string) (*session, error) {
	if strings.HasPrefix(jwt, apiTokenPrefix) {
		return nil, errors.New("it is a dyn_ API token, not a user's session; an API token goes in a Delegation")
	}
	read, err := claims.Parse(jwt)
	if err != nil {
		return nil, err
	}
	if env := read.EnvironmentID; env != "" && !strings.EqualFold(env, c.cfg.EnvironmentID) {
		return nil, fmt.Errorf("it is a session of another environment, %s", text.Scrub(env))
	}
	s := &session{
		bearer: bearerPrefix + jwt, user: read.Subject, id: read.SessionID, external: read.Hashes.ExternalUser != "",
		issued: claims.Time(read.IssuedAt), expires: claims.Time(read.ExpiresAt), refreshUntil: claims.Time(read.RefreshExp),
	}
	if scopes := read.Scopes(); len(scopes) > 0 && !slices.Contains(scopes, sessionFinished) {
		s.lacks = scopes
	}
	// Of the scopes that have a colon, only two are a session's.
	elevated := func(scope string) bool { return strings.Contains(scope, ":") && scope != sessionWantsDevice }
	if read.SingleUse != nil || read.SingleUseSnake != nil || slices.ContainsFunc(s.lacks, elevated) {
		return nil, errors.New("it is an elevated access token, not a user's session")
	}
	return s, nil
}

// parseGiven parses a session as an app hands it over.
func (c *Client) parseGiven(jwt string) (*session, error) {
	jwt, err := cleanSecret("it", jwt)
	if err != nil {
		return nil, err
	}
	s, err := c.parseSession(jwt)
	if err != nil {
		return nil, err
	}
	return s, s.unfinished()
}

// unfinished says what a session lacks, if anything.
func (s *session) unfinished() error {
	switch {
	case s.lacks == nil:
		return nil
	case slices.Contains(s.lacks, sessionWantsDevice):
		return ErrDeviceRegistration
	}
	return fmt.Errorf("the sign-in is unfinished: it wants %s", text.Scrub(strings.Join(s.lacks, " and ")))
}
