package stepup

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// refreshPause is the wait after a failed or slow refresh. The session still works,
	// so calls go on meanwhile.
	refreshPause = time.Minute
	// refreshPatience is how long a call waits for a refresh, before it goes on
	// with the session that it has.
	refreshPatience = 2 * time.Second
	// refreshLead is how long before expiry a session with no iat is refreshed.
	refreshLead = 10 * time.Minute
)

// renewal is what the client remembers about keeping its session alive.
type renewal struct {
	pausedAt atomic.Int64 // the Unix time of the last failed refresh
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

var errSlowRefresh = errors.New("it is taking long, and goes on meanwhile")

// refresh replaces the session, unless another caller or replica does so first.
// It fails only if ctx ends or the store cannot be read.
func (c *Client) refresh(ctx context.Context) error {
	patience, cancel := context.WithTimeoutCause(ctx, refreshPatience, errSlowRefresh)
	defer cancel()
	defer func() {
		if errors.Is(context.Cause(patience), errSlowRefresh) {
			c.pauseRefresh(ctx, errSlowRefresh) // so that later calls do not wait too
		}
	}()
	_, release, err := c.cfg.Store.Lock(patience, tokenstate.TurnRefresh)
	if err != nil {
		if patience.Err() == nil {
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
	go func(ctx context.Context) {
		defer cancel()
		defer release()
		if err := c.swapSession(ctx, held.session); err != nil {
			c.pauseRefresh(ctx, err)
		}
	}(context.WithoutCancel(ctx))
	<-patience.Done()
	return ctx.Err()
}

func (c *Client) swapSession(ctx context.Context, old *session) error {
	res, err := c.fetch(ctx, call{method: http.MethodPost, path: "refresh", pinned: true, as: old})
	if err != nil {
		return err
	}
	if res.Session() == "" {
		return errCookieAuth
	}
	if err = c.adopt(ctx, res, nil); errors.Is(err, errUserChanged) {
		late, _ := c.parseSession(res.Session())
		c.abandon(ctx, late)
		return nil
	} else if err != nil {
		return err
	}
	if held, err := c.load(ctx, ""); err == nil && held.session != nil && c.refreshDue(&held) {
		return errors.New("the new session lasts no longer")
	}
	return nil
}

func (c *Client) pauseRefresh(ctx context.Context, cause error) {
	c.renewal.pausedAt.Store(c.now().Unix())
	c.cfg.Logger.WarnContext(ctx, "the refresh has not succeeded", "error", cause)
}

// successor returns the session that is held now that the server has refused
// this one. It may be the same.
func (c *Client) successor(ctx context.Context, refused *session) (s *session, err error) {
	// The refusal may be the work of a refresh whose reply is still on its way.
	err = c.inTurn(ctx, tokenstate.TurnRefresh, func(ctx context.Context) error {
		held, err := c.load(ctx, refused.login)
		s = held.session
		return err
	})
	return s, err
}
