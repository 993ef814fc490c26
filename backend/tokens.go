package backend

import (
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// maxTokens bounds the elevated tokens and approvals of one sign-in.
	maxTokens = 32
	// Tokens expire on Dynamic's clock and their record on ours, so the record's
	// life has a floor and a ceiling.
	minTokensLife = 10 * time.Minute
	maxTokensLife = 24 * time.Hour
)

// tokensV1 is the stored form of what the requests of one sign-in share.
type tokensV1 struct {
	Tokens        []tokenV1 `json:"tokens,omitempty"`
	TOTPUsedUntil time.Time `json:"totpUsedUntil,omitzero"`
}

type tokenV1 struct {
	JWT       string    `json:"jwt"`
	Scopes    []string  `json:"scopes"`
	SingleUse bool      `json:"singleUse,omitempty"`
	ExpiresAt time.Time `json:"expiresAt"`
	For       string    `json:"for,omitempty"`
}

// state returns the tokens in the form that a client uses.
func (t tokensV1) state() tokenstate.State {
	state := tokenstate.State{TOTPUsedUntil: t.TOTPUsedUntil}
	for _, token := range t.Tokens {
		state.Tokens = append(state.Tokens, tokenstate.Token(token))
	}
	return state
}

// tokensIn returns what is stored of state. Of too many tokens, it drops those
// that expire first.
func tokensIn(state tokenstate.State) tokensV1 {
	stored := tokensV1{TOTPUsedUntil: state.TOTPUsedUntil}
	for len(state.Tokens) > maxTokens {
		state.Remove(slices.MinFunc(state.Tokens, func(a, b tokenstate.Token) int {
			return a.ExpiresAt.Compare(b.ExpiresAt)
		}).JWT)
	}
	for _, token := range state.Tokens {
		stored.Tokens = append(stored.Tokens, tokenV1(token))
	}
	return stored
}

func (t tokensV1) isEmpty() bool { return len(t.Tokens) == 0 && t.TOTPUsedUntil.IsZero() }

// life returns how long the record is worth keeping.
func (t tokensV1) life(now time.Time) time.Duration {
	if t.isEmpty() {
		return 0
	}
	life := minTokensLife
	for _, token := range t.Tokens {
		life = max(life, token.ExpiresAt.Sub(now))
	}
	return min(life, maxTokensLife)
}

// tokens holds the elevated tokens and approvals of one sign-in.
type tokens struct {
	record[tokensV1]
	now func() time.Time
}

func tokensOf(store Store, signIn string, now func() time.Time) tokens {
	return tokens{record[tokensV1]{store, "tokens:" + signIn}, now}
}

// change updates the tokens atomically. It writes nothing if they stay the same.
func (t tokens) change(ctx context.Context, change func(*tokenstate.State) error) error {
	return t.update(ctx, func(stored *tokensV1) (time.Duration, error) {
		state := stored.state()
		if err := change(&state); err != nil {
			return 0, err
		}
		next := tokensIn(state)
		if reflect.DeepEqual(next, *stored) {
			return 0, errUnchanged
		}
		*stored = next
		return next.life(t.now()), nil
	})
}
