package backend

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// User is the user of a verified session.
type User struct {
	// ID is Dynamic's id for the user.
	ID string
	// SessionID names the session. It changes when the page refreshes its JWT.
	SessionID string
	// Scopes has user:basic, and any words that the environment's access lists add.
	Scopes []string

	// payload is the middle part of the JWT. It is a pointer so that fmt does not print it.
	payload *string
}

func newUser(s *session, jwt string) User {
	_, rest, _ := strings.Cut(jwt, ".")
	payload, _, _ := strings.Cut(rest, ".")
	return User{ID: s.userID, SessionID: s.id, Scopes: strings.Fields(s.scope), payload: &payload}
}

// UserFrom returns the user of a request that has passed through Authenticate.
func UserFrom(ctx context.Context) (User, bool) {
	c, ok := ctx.Value(callerKey{}).(*caller)
	if !ok {
		return User{}, false
	}
	return newUser(c.session, c.jwt), true
}

// Claims decodes the claims of the verified JWT into a value, as json.Unmarshal does.
// They say what was true when Dynamic issued the JWT. The minified JWT that pages
// usually send leaves out the user's profile and credentials.
func (u User) Claims(into any) error {
	if u.payload == nil {
		return errors.New("backend: the User has no claims: get it from UserFrom or Verify")
	}
	payload, err := base64.RawURLEncoding.DecodeString(*u.payload)
	if err == nil {
		err = json.Unmarshal(payload, into)
	}
	if err != nil {
		return fmt.Errorf("backend: decoding the claims: %w", err)
	}
	return nil
}
