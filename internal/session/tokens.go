package session

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/tokenstate"
)

// expiryMargin covers the time that a token spends on the wire, both ways.
const expiryMargin = 5 * time.Second

// Want describes the held tokens that can serve one call.
type Want struct {
	Scope string
	// For lists the values of Token.For that will do. The empty one is a token that
	// was approved for no call in particular.
	For []string
	// Except lists tokens that are not to be used.
	Except []tokenstate.Token
}

// Excepts reports whether token is one of w.Except.
func (w *Want) Excepts(token tokenstate.Token) bool {
	return slices.ContainsFunc(w.Except, func(t tokenstate.Token) bool { return t.JWT == token.JWT })
}

func (w *Want) find(tokens []tokenstate.Token, now time.Time) (tokenstate.Token, bool) {
	for _, t := range tokens {
		fits := slices.Contains(t.Scopes, w.Scope) && slices.Contains(w.For, t.For)
		if fits && now.Before(t.ExpiresAt) && !w.Excepts(t) {
			return t, true
		}
	}
	return tokenstate.Token{}, false
}

// Find returns the first live token that w describes, and leaves it in the store.
func (s *Snapshot) Find(w Want) (tokenstate.Token, bool) { return w.find(s.Tokens, s.At) }

// whileSignedIn returns a change that runs edit, or fails if the sign-in of s has ended.
func (s *Snapshot) whileSignedIn(edit func(*tokenstate.State)) change {
	return func(state tokenstate.State) (tokenstate.State, error) {
		if !s.usable || state.Session == "" || lineage.ID(state.Login) != s.stored.ID {
			return state, ErrUserChanged
		}
		edit(&state)
		return state, nil
	}
}

// Tokens changes the held tokens. Each method that is given a snapshot fails with
// ErrUserChanged if its sign-in has ended.
type Tokens struct {
	store *store
	clock *api.Clock
}

// Parse reads the elevated token in a reply. Its life is the time from its issue to its
// expiry, and is counted from now, so that a wrong clock does not matter.
func (t Tokens) Parse(res api.Result) (tokenstate.Token, error) {
	if res.Token == "" {
		return tokenstate.Token{}, errors.New("stepup: the server accepted the proof but sent no elevated token")
	}
	read, err := claims.Parse(res.Token)
	if err == nil && read.ExpiresAt == nil {
		err = errors.New("it has no expiry")
	}
	if err != nil {
		return tokenstate.Token{}, fmt.Errorf("stepup: the elevated token: %w", err)
	}
	now, issued := t.clock.Now(), claims.Time(read.IssuedAt)
	if issued.IsZero() {
		if issued, err = http.ParseTime(res.Date); err != nil {
			issued = now
		}
	}
	life, scopes := read.ExpiresAt.Sub(issued), read.Scopes()
	return tokenstate.Token{
		JWT: res.Token, Scopes: scopes, ExpiresAt: now.Add(life - min(expiryMargin, life/10)),
		SingleUse: read.IsSingleUse(),
	}, nil
}

// Take returns a held token that w describes, and removes it if it is single-use.
// No two callers get the same single-use token.
func (t Tokens) Take(ctx context.Context, snap Snapshot, w Want) (token tokenstate.Token, ok bool, err error) {
	if token, ok = snap.Find(w); !token.SingleUse {
		return token, ok, nil
	}
	err = t.store.update(ctx, snap.whileSignedIn(func(state *tokenstate.State) {
		if token, ok = w.find(state.Tokens, t.clock.Now()); token.SingleUse {
			state.Remove(token.JWT)
		}
	}))
	if err != nil {
		return tokenstate.Token{}, false, err
	}
	return token, ok, nil
}

// Add puts a token in the store. The write goes on if ctx ends first.
func (t Tokens) Add(ctx context.Context, snap Snapshot, token tokenstate.Token) error {
	return t.store.save(ctx, snap.whileSignedIn(func(state *tokenstate.State) {
		state.Add(token, t.clock.Now())
	}))
}

// Remove drops a token that Dynamic has refused. The write goes on if ctx ends first.
func (t Tokens) Remove(ctx context.Context, token tokenstate.Token) error {
	return t.store.save(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		state.Remove(token.JWT)
		return state, nil
	})
}

// ClaimPeriod claims the TOTP period around now for this client, or returns the
// wait for one that no client of the store has used.
func (t Tokens) ClaimPeriod(ctx context.Context, now time.Time, period time.Duration) (wait time.Duration, err error) {
	seconds := int64(period / time.Second)
	end := time.Unix((now.Unix()/seconds+1)*seconds, 0)
	err = t.store.update(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		// A claim far ahead was made on a wrong clock, and its code is not today's.
		if wait = state.TOTPUsedUntil.Sub(now); wait <= 0 || wait > 2*period+time.Minute {
			wait, state.TOTPUsedUntil = 0, end
		}
		return state, nil
	})
	return wait, err
}
