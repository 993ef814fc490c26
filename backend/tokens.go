package backend

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// maxTokens bounds the elevated tokens and approvals of one sign-in.
	maxTokens = 32
	// Tokens expire on Dynamic's clock and their record on ours, so the record's
	// life has a floor and a ceiling.
	minTokensLife = 10 * time.Minute
	maxTokensLife = 24 * time.Hour

	// requestLogin is the Login of every request's client. Sign-ins are told apart
	// by their keys in the Store.
	requestLogin = "request"
)

var errFixedSession = errs.Invalid("backend: a request's client cannot be given another session: " +
	"make a client with stepup.New for that")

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

func tokenRecord(store Store, signIn string) record[tokensV1] {
	return record[tokensV1]{store, "tokens:" + signIn}
}

// life returns how long the record is worth keeping.
func (t *tokensV1) life(now time.Time) time.Duration {
	if len(t.Tokens) == 0 && t.TOTPUsedUntil.IsZero() {
		return 0
	}
	life := minTokensLife
	for _, token := range t.Tokens {
		life = max(life, token.ExpiresAt.Sub(now))
	}
	return min(life, maxTokensLife)
}

// requestStore is the tokenstate.Store of one request's client. The tokens are the
// sign-in's. The session and the page's own token come from the request, and are
// never stored.
//
// Once a load of those tokens has failed, the request goes on as if there were
// none, and only a change that adds one tries the store again. So an outage grants
// nothing, and does not stop a sign-out or a call that needs no token.
type requestStore struct {
	shared    record[tokensV1]
	jwt       string
	pageToken tokenstate.Token // zero if the page sent none
	now       func() time.Time
	logger    *slog.Logger

	signedOut, pageTokenGone, loadFailed atomic.Bool
	// The client never prompts or refreshes, so its locks need not be shared.
	locks tokenstate.Memory
}

func (s *requestStore) Load(ctx context.Context) (tokenstate.State, error) {
	var shared tokensV1
	if !s.loadFailed.Load() {
		var err error
		if shared, err = s.shared.load(ctx); err != nil && ctx.Err() == nil {
			s.loadFailed.Store(true)
			s.logger.WarnContext(ctx, "tokens not loaded", "error", err)
		}
	}
	return s.join(shared), ctx.Err()
}

func (s *requestStore) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	_, release, err := s.locks.Lock(ctx, "update")
	if err != nil {
		return err
	}
	defer release()
	var state tokenstate.State
	apply := func(shared *tokensV1) (time.Duration, error) {
		state = s.join(*shared)
		if err := cmp.Or(change(&state), checkLogin(&state)); err != nil {
			return 0, err
		}
		next := s.sharedPart(state)
		if reflect.DeepEqual(next, *shared) {
			return 0, errUnchanged
		}
		*shared = next
		return shared.life(s.now()), nil
	}
	if s.loadFailed.Load() {
		_, err = apply(new(tokensV1)) // errUnchanged, unless there is something to store
	}
	if err == nil {
		err = s.shared.update(ctx, apply)
	}
	if err != nil && !errors.Is(err, errUnchanged) {
		return err
	}
	s.signedOut.Store(state.Session == "")
	s.pageTokenGone.Store(!slices.ContainsFunc(state.Tokens, s.isPageToken))
	return nil
}

// checkLogin refuses another user's session. A reply's newer JWT keeps the Login,
// and is ignored.
func checkLogin(state *tokenstate.State) error {
	if id, _, _ := strings.Cut(state.Login, "."); state.Session != "" && id != requestLogin {
		return errFixedSession
	}
	return nil
}

func (s *requestStore) Lock(ctx context.Context, t tokenstate.Turn) (context.Context, func(), error) {
	return s.locks.Lock(ctx, t)
}

func (s *requestStore) isPageToken(t tokenstate.Token) bool { return t.JWT == s.pageToken.JWT }

// join returns the state that the client sees.
func (s *requestStore) join(shared tokensV1) tokenstate.State {
	if s.signedOut.Load() {
		return tokenstate.State{}
	}
	state := tokenstate.State{Session: s.jwt, Login: requestLogin, TOTPUsedUntil: shared.TOTPUsedUntil}
	for _, token := range shared.Tokens {
		state.Tokens = append(state.Tokens, tokenstate.Token(token))
	}
	// It comes last, so that a page which repeats its request with a spent token
	// still gets the benefit of the challenge that it has just answered.
	if s.pageToken.JWT != "" && !s.pageTokenGone.Load() {
		state.Tokens = append(state.Tokens, s.pageToken)
	}
	return state
}

// sharedPart returns what is to be stored of a state that the client has changed.
func (s *requestStore) sharedPart(state tokenstate.State) (shared tokensV1) {
	if state.Session == "" {
		return shared
	}
	shared.TOTPUsedUntil = state.TOTPUsedUntil
	for _, token := range state.Tokens {
		if !s.isPageToken(token) {
			shared.Tokens = append(shared.Tokens, tokenV1(token))
		}
	}
	for len(shared.Tokens) > maxTokens {
		first := slices.MinFunc(shared.Tokens, func(a, b tokenV1) int { return a.ExpiresAt.Compare(b.ExpiresAt) })
		shared.Tokens = slices.DeleteFunc(shared.Tokens, func(t tokenV1) bool { return t.JWT == first.JWT })
	}
	return shared
}

// readPageToken returns the elevated token that a page sent, or the zero Token if
// it is of no use to this user. Its signature is for Dynamic to check: the claims
// only say on which calls to send it.
func readPageToken(header, userID string) tokenstate.Token {
	var claims tokenClaims
	if !fitsHeader(header) {
		return tokenstate.Token{}
	}
	_, _, err := jwt.NewParser().ParseUnverified(header, &claims)
	if err != nil || claims.ExpiresAt == nil || cmp.Or(claims.Subject, userID) != userID {
		return tokenstate.Token{}
	}
	scopes, singleUse := strings.Fields(claims.Scope), cmp.Or(claims.SingleUse, claims.SingleUseSnake)
	return tokenstate.Token{
		JWT: header, Scopes: scopes, ExpiresAt: claims.ExpiresAt.Time,
		SingleUse: singleUse != nil && *singleUse || slices.Contains(scopes, string(stepup.ScopeWalletExport)),
	}
}
