package stepup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/stepup-go/stepup/tokenstate"
)

// SignOut drops the session and every token, ends any open prompt, and revokes
// the session at the server. This client is signed out even if it returns an
// error, and does not use Config.Identity again until the next sign-in.
func (c *Client) SignOut(ctx context.Context) error {
	if c.nested(ctx) {
		ctx = context.WithoutCancel(ctx) // a prompt's context is about to end
	}
	c.renewal.signOuts.Add(1)
	c.renewal.unregistered.Store(nil)

	var stored atomic.Pointer[session]
	unsaved := c.debt.owed.Swap(&owed{apply: func(state *tokenstate.State) {
		if held, _ := c.sessionOf(state); held != nil {
			stored.Store(held)
		}
		*state = tokenstate.State{TOTPUsedUntil: state.TOTPUsedUntil}
	}})
	clearing, cancel := outlive(ctx)
	defer cancel()
	// Not through update: a session left behind in the keyring is worth an error.
	err := c.write(clearing, unchanged)
	last := c.parsed.Swap(nil)
	c.queue.dismiss(func(*line) bool { return true }, errUserChanged)
	c.profile.forget()
	c.tell(ctx)

	s := stored.Load()
	if err != nil {
		s, err = cmp.Or(s, last), fmt.Errorf("stepup: clearing the store: %w", err)
	}
	if unsaved != nil && unsaved.session.jwt() != s.jwt() {
		err = errors.Join(err, c.revoke(ctx, unsaved.session))
	}
	return errors.Join(err, c.revoke(ctx, s))
}

// revoke ends a session at the server. It is no error if that has been done.
func (c *Client) revoke(ctx context.Context, s *session) error {
	if s == nil {
		return nil
	}
	_, err := c.fetch(ctx, call{method: http.MethodPost, path: "revoke", pinned: true, as: s})
	if errors.Is(err, ErrSessionExpired) {
		return nil
	}
	return err
}

// abandon revokes a session that arrived after its user had left.
func (c *Client) abandon(ctx context.Context, s *session) {
	ctx, cancel := outlive(ctx)
	defer cancel()
	if err := c.revoke(ctx, s); err != nil {
		c.cfg.Logger.WarnContext(ctx, "a session that came too late was not revoked", "error", err)
	}
}
