// Package tokenstate holds a user's session and elevated tokens. The session is
// the JWT that Dynamic issues at sign-in. An elevated token is a short-lived JWT
// that it issues when the user proves their identity again.
//
// A client keeps its [State] in a [Store], which is a [Memory] unless it is
// given another. The packages keyring and redis have stores that outlast a
// process, and storetest checks a store of your own.
package tokenstate

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/stepup-go/stepup/internal/text"
)

// Token is an elevated access token.
type Token struct {
	JWT       string
	Scopes    []string
	SingleUse bool
	// ExpiresAt is a little before the token expires, on Dynamic's clock. A store
	// must not compare it with the local clock, which may be wrong.
	ExpiresAt time.Time
	// For identifies the one call that the person approved a single-use token
	// for. Only the client interprets it. If it is empty, the token serves any
	// call that needs its scope.
	For string
}

// State is all that is held for one user. A State with no Session is signed out.
//
// Copies of a State share the Tokens array, so its elements are never
// overwritten: change it through the methods.
type State struct {
	// Session is the user's JWT.
	Session string
	// Login is the client's record of the sign-in that Session belongs to. It is
	// a few hundred bytes of ASCII at most, and a store must return it unchanged.
	//
	// The part before the first dot is a random id, which stays the same from
	// sign-in to sign-out. The rest holds digests of the sign-in's JWTs, and
	// changes with each new one. A sign-out leaves a new id and no Session, so
	// that a delayed write cannot mistake the store for an empty one. A store
	// whose writes cannot be delayed past later ones need not save that id.
	Login string
	// Tokens is in order of preference, which a store must keep.
	Tokens []Token
	// TOTPUsedUntil is the end, on the server's clock, of the last period
	// whose TOTP code was sent.
	TOTPUsedUntil time.Time
}

// Find returns the first unexpired token that lets the named operation use scope.
// Here and in Take and Add, now is the time on Dynamic's clock.
func (s *State) Find(scope, operation string, now time.Time) (Token, bool) {
	for i := range s.Tokens {
		t := &s.Tokens[i]
		approved := t.For == "" || t.For == operation
		if approved && now.Before(t.ExpiresAt) && slices.Contains(t.Scopes, scope) {
			return *t, true
		}
	}
	return Token{}, false
}

// Take is Find that also removes the token if it is single-use. Within
// [Store.Update] it is atomic, so no two callers get the same one.
func (s *State) Take(scope, operation string, now time.Time) (Token, bool) {
	t, ok := s.Find(scope, operation, now)
	if t.SingleUse {
		s.Remove(t.JWT)
	}
	return t, ok
}

// Add holds t, and drops the tokens that have expired. Those approved for one
// operation go first, then the multi-use ones, then the rest, oldest first.
func (s *State) Add(t Token, now time.Time) {
	dead := func(held Token) bool { return !now.Before(held.ExpiresAt) || held.JWT == t.JWT }
	if slices.ContainsFunc(s.Tokens, dead) {
		s.Tokens = slices.DeleteFunc(slices.Clone(s.Tokens), dead)
	}
	at := len(s.Tokens)
	for at > 0 && s.Tokens[at-1].rank() > t.rank() {
		at--
	}
	if at == len(s.Tokens) {
		s.Tokens = append(s.Tokens, t)
	} else {
		s.Tokens = slices.Concat(s.Tokens[:at], []Token{t}, s.Tokens[at:])
	}
}

func (t Token) rank() int {
	switch {
	case t.For != "":
		return 0
	case !t.SingleUse:
		return 1
	}
	return 2
}

// Remove drops the token with this JWT, if it is held.
func (s *State) Remove(jwt string) {
	switch i := slices.IndexFunc(s.Tokens, func(t Token) bool { return t.JWT == jwt }); {
	case i < 0:
	case len(s.Tokens) == 1:
		s.Tokens = nil
	case i == 0: // the usual case needs no copy
		s.Tokens = s.Tokens[1:]
	default:
		s.Tokens = slices.Concat(s.Tokens[:i], s.Tokens[i+1:])
	}
}

// Format prints the token without its JWT.
func (t Token) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Token{Scopes: %q, SingleUse: %t, ExpiresAt: %s}", t.Scopes, t.SingleUse, t.ExpiresAt.Format(time.RFC3339))
}

// LogValue logs what Format prints.
func (t Token) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(t)) }

// Format prints the state without its JWTs.
func (s State) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "State{Session: %s, Tokens: %v}", text.Hide(s.Session), s.Tokens)
}

// LogValue logs what Format prints.
func (s State) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(s)) }
