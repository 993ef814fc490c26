package stepup

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// refreshPause is the wait after a failed refresh. The session still works,
	// so calls go on meanwhile.
	refreshPause = time.Minute
	// refreshLead is how long before expiry a session with no iat is refreshed.
	refreshLead = 10 * time.Minute
)

// renewal is what the client remembers about keeping its session alive.
type renewal struct {
	pausedAt atomic.Int64          // the Unix time of the last failed refresh
	failure  atomic.Pointer[error] // from the last automatic sign-in that failed
	// The user has signed out, and is not to be signed in automatically, while
	// these two differ.
	signOuts, resumed atomic.Uint64
	unregistered      atomic.Pointer[session] // a sign-in that waits for RegisterDevice
}

// current is load for a call that is about to use the session. It signs in if
// there is none and it can, and refreshes one that is due.
func (c *Client) current(ctx context.Context, login string) (snapshot, error) {
	held, err := c.load(ctx, login)
	switch {
	case err != nil:
	case held.session == nil && c.canSignIn(ctx):
		err = c.signInAgain(ctx, nil)
	case held.session != nil && c.refreshDue(&held):
		err = c.refresh(ctx)
	default:
		return held, nil
	}
	if err != nil {
		return snapshot{}, err
	}
	return c.load(ctx, login)
}

// signedIn is current for a call that needs a session.
func (c *Client) signedIn(ctx context.Context) (snapshot, error) {
	held, err := c.current(ctx, "")
	if err == nil && held.session == nil {
		err = errSignedOut
	}
	return held, err
}

// refreshDue reports whether the session is in the second half of its life, so
// that a bot which calls once an hour keeps a two-hour session. One that looks
// expired is sent as it is: it cannot be refreshed, or else our clock is wrong.
func (c *Client) refreshDue(held *snapshot) bool {
	s, now := held.session, c.clock.at(held.at)
	lead := refreshLead
	if !s.issued.IsZero() {
		lead = s.expires.Sub(s.issued) / 2
	}
	if left := s.expires.Sub(now); left > lead || left <= 0 || c.cfg.DisableRefresh {
		return false
	}
	paused := held.at.Sub(time.Unix(c.renewal.pausedAt.Load(), 0)).Abs() < refreshPause
	return !paused && (s.refreshUntil.IsZero() || now.Before(s.refreshUntil))
}

// refresh replaces the session, unless another caller or replica does so first.
// It fails only if ctx ends or the store cannot be read.
func (c *Client) refresh(ctx context.Context) error {
	_, release, err := c.cfg.Store.Lock(ctx, tokenstate.TurnRefresh)
	if err != nil {
		if ctx.Err() == nil {
			c.pauseRefresh(ctx, err)
		}
		return ctx.Err()
	}
	held, err := c.load(ctx, "")
	if err != nil || held.session == nil || !c.refreshDue(&held) {
		release()
		return err
	}
	// A refresh ends the old session, so its reply must be read even if this
	// caller leaves. The goroutine lasts for that one request.
	done := make(chan struct{})
	go func(ctx context.Context) {
		defer close(done)
		defer release()
		res, err := c.fetch(ctx, call{method: http.MethodPost, path: "refresh", pinned: true, as: held.session})
		if err == nil && res.Session() == "" {
			err = errCookieAuth
		}
		if err == nil {
			err = c.adopt(ctx, res, nil)
		}
		if err != nil {
			c.pauseRefresh(ctx, err)
		} else if held, err := c.load(ctx, ""); err == nil && held.session != nil && c.refreshDue(&held) {
			c.pauseRefresh(ctx, errors.New("the new session lasts no longer"))
		}
	}(context.WithoutCancel(ctx))
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Client) pauseRefresh(ctx context.Context, cause error) {
	c.renewal.pausedAt.Store(c.now().Unix())
	c.cfg.Logger.WarnContext(ctx, "the session was not refreshed", "error", cause)
}

// replace reports whether there is a session to try after the server refused
// this one: one that has replaced it since, or one from signing in again.
func (c *Client) replace(ctx context.Context, refused *session) (bool, error) {
	// The refusal may be the work of a refresh whose reply is still on its way.
	_, release, err := c.cfg.Store.Lock(ctx, tokenstate.TurnRefresh)
	if err != nil {
		return false, fmt.Errorf("stepup: %w", err)
	}
	release()
	held, err := c.load(ctx, refused.login)
	if err != nil {
		return false, err
	}
	replaced := held.Session != refused.jwt()
	// A newer JWT for the same session was revoked along with this one.
	if !c.canSignIn(ctx) || replaced && (refused.id == "" || held.session.id != refused.id) {
		return replaced, nil
	}
	return true, c.signInAgain(ctx, held.session)
}

// canSignIn is false within a prompt or a sign-in, which would wait for itself.
func (c *Client) canSignIn(ctx context.Context) bool {
	return c.cfg.Identity.Method != nil && c.renewal.signOuts.Load() == c.renewal.resumed.Load() && !c.nested(ctx)
}

// signInAgain signs in with Config.Identity, unless another caller or replica
// replaces the dead session first. Callers that waited share a failure.
func (c *Client) signInAgain(ctx context.Context, dead *session) error {
	signOuts, before := c.renewal.signOuts.Load(), c.renewal.failure.Load()
	ctx, release, err := c.cfg.Store.Lock(ctx, tokenstate.TurnSignIn)
	if err != nil {
		return fmt.Errorf("stepup: %w", err)
	}
	defer release()
	if held, err := c.load(ctx, ""); err != nil || held.session != nil && held.Session != dead.jwt() {
		return err
	}
	if failure := c.renewal.failure.Load(); failure != before {
		return *failure
	}
	if !c.canSignIn(ctx) {
		return errUserChanged
	}
	c.cfg.Logger.InfoContext(ctx, "signing in")
	if err = c.signIn(ctx, c.cfg.Identity, signOuts); err == nil || ctx.Err() != nil {
		return err
	}
	err = fmt.Errorf("%w: %w", errSignedOut, err)
	c.renewal.failure.Store(&err)
	return err
}
