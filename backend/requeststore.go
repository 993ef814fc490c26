package backend

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// requestLogin is the id in the Login of every request's client. Sign-ins are
	// told apart by their keys in the Store.
	requestLogin = "request"
	// signOutPatience is how long a sign-out waits for the Store to drop its tokens.
	signOutPatience = 500 * time.Millisecond
)

var errFixedSession = errs.Invalid("backend: a request's client cannot be given another session: " +
	"make a client with stepup.New for that")

// requestStore is the tokenstate.Store of one request's client. The tokens are the
// sign-in's. The session and the page's own token come from the request, and are
// never stored.
//
// Once a load of the sign-in's tokens has failed, the request goes on as if there were
// none, and only a change that adds one tries the Store again. So an outage grants
// nothing, and does not stop a sign-out or a call that needs no token.
type requestStore struct {
	shared    tokens
	jwt       string
	pageToken tokenstate.Token // zero if the page sent none
	logger    *slog.Logger

	signedOut, pageTokenGone, loadFailed atomic.Bool
	// The client never prompts or refreshes, so its locks need not be shared.
	locks tokenstate.Memory
}

func (s *requestStore) Load(ctx context.Context) (tokenstate.State, error) {
	var shared tokensV1
	if !s.loadFailed.Load() {
		bounded, cancel := withHalfTheTime(ctx)
		defer cancel()
		var err error
		if shared, err = s.shared.load(bounded); err != nil && ctx.Err() == nil {
			s.loadFailed.Store(true)
			s.logger.WarnContext(ctx, "tokens not loaded", "error", err)
		}
	}
	return s.withRequest(shared.state()), ctx.Err()
}

// withHalfTheTime keeps a Store that hangs from using up the whole of a call's time.
func withHalfTheTime(ctx context.Context) (context.Context, context.CancelFunc) {
	deadline := retry.Deadline(ctx)
	if deadline.IsZero() {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, time.Until(deadline)/2)
}

func (s *requestStore) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	_, release, err := s.locks.Lock(ctx, "update")
	if err != nil {
		return err
	}
	defer release()
	var seen tokenstate.State // what the client sees after the change
	apply := func(shared *tokenstate.State) error {
		seen = s.withRequest(*shared)
		if err := cmp.Or(change(&seen), checkLogin(&seen)); err != nil {
			return err
		}
		*shared = seen
		shared.Remove(s.pageToken.JWT)
		return nil
	}
	// A trial with none of the sign-in's tokens shows whether the change needs the Store.
	var trial tokenstate.State
	switch err = apply(&trial); {
	case err != nil:
	case trial.Session == "":
		s.dropTokens(ctx)
	case !s.loadFailed.Load() || !tokensIn(trial).isEmpty():
		err = s.shared.change(ctx, apply)
	}
	if err != nil {
		return err
	}
	s.signedOut.Store(seen.Session == "")
	s.pageTokenGone.Store(!slices.ContainsFunc(seen.Tokens, s.isPageToken))
	return nil
}

// dropTokens is the Store's part of a sign-out, which does not depend on it. Tokens
// that stay behind serve only a session that Dynamic accepts, and then expire.
func (s *requestStore) dropTokens(ctx context.Context) {
	if s.signedOut.Load() || s.loadFailed.Load() {
		return
	}
	ctx = context.WithoutCancel(ctx)
	patience, cancel := context.WithTimeout(ctx, signOutPatience)
	defer cancel()
	_, err := guard.Go(patience, "Config.Store", func() (any, error) {
		ctx, cancel := context.WithTimeout(ctx, lateWriteTimeout)
		defer cancel()
		return nil, s.shared.change(ctx, func(state *tokenstate.State) error {
			*state = tokenstate.State{}
			return nil
		})
	})
	if err != nil {
		s.logger.WarnContext(ctx, "tokens not dropped", "error", err)
	}
}

// checkLogin refuses another user's session. A reply's newer JWT keeps the Login,
// and is ignored.
func checkLogin(state *tokenstate.State) error {
	if state.Session != "" && lineage.ID(state.Login) != requestLogin {
		return errFixedSession
	}
	return nil
}

func (s *requestStore) Lock(ctx context.Context, t tokenstate.Turn) (context.Context, func(), error) {
	return s.locks.Lock(ctx, t)
}

func (s *requestStore) isPageToken(t tokenstate.Token) bool { return t.JWT == s.pageToken.JWT }

// withRequest adds what the request brought to the sign-in's tokens.
func (s *requestStore) withRequest(state tokenstate.State) tokenstate.State {
	if s.signedOut.Load() {
		return tokenstate.State{}
	}
	state.Session, state.Login = s.jwt, lineage.Start(requestLogin, s.jwt).String()
	// The page's token comes last, so that a page which repeats its request with a spent
	// token still gets the benefit of the challenge that it has just answered.
	if s.pageToken.JWT != "" && !s.pageTokenGone.Load() {
		state.Tokens = append(state.Tokens, s.pageToken)
	}
	return state
}

// readPageToken returns the elevated token that a page sent, or the zero Token if
// it is of no use to this user. Its signature is for Dynamic to check: the claims
// only say on which calls to send it.
func readPageToken(header, userID string) tokenstate.Token {
	c, err := claims.Parse(header)
	if err != nil || c.ExpiresAt == nil || cmp.Or(c.Subject, userID) != userID {
		return tokenstate.Token{}
	}
	return tokenstate.Token{
		JWT: header, Scopes: c.Scopes(), SingleUse: c.IsSingleUse(), ExpiresAt: c.ExpiresAt.Time,
	}
}
