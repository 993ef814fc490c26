package stepup

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/internal/turn"
	"github.com/stepup-go/stepup/tokenstate"
)

// debt is a change that the store has yet to take: Config.Session, or a refresh
// or a sign-out that happened while the store was down. Nothing is read from
// the store or written to it until the debt is paid.
type debt struct {
	owed   atomic.Pointer[owed]
	paying turn.Set
}

type owed struct {
	apply   func(*tokenstate.State)
	session *session // the session that apply seats, if any
}

func unchanged(*tokenstate.State) error { return nil }

// write makes what is owed and change in one update.
func (c *Client) write(ctx context.Context, change func(*tokenstate.State) error) error {
	if c.debt.owed.Load() == nil {
		return c.cfg.Store.Update(ctx, change)
	}
	release, err := c.debt.paying.Take(ctx, "")
	if err != nil {
		return err
	}
	defer release()
	owed := c.debt.owed.Load()
	err = c.cfg.Store.Update(ctx, func(state *tokenstate.State) error {
		if owed != nil {
			owed.apply(state)
		}
		return change(state)
	})
	if err == nil || errors.Is(err, tokenstate.ErrNotSaved) {
		c.debt.owed.CompareAndSwap(owed, nil)
	}
	return err
}

// update changes the store. A change that holds in memory counts as made.
func (c *Client) update(ctx context.Context, change func(*tokenstate.State) error) error {
	switch err := c.write(ctx, change); {
	case errors.Is(err, tokenstate.ErrNotSaved):
		c.cfg.Logger.WarnContext(ctx, "the session was not saved", "error", err)
	case errors.Is(err, errUserChanged):
		return err
	case err != nil:
		return fmt.Errorf("stepup: %w", err)
	}
	return nil
}

// record is update for something that has already happened, and that the store
// must learn of even if ctx has ended.
func (c *Client) record(ctx context.Context, change func(*tokenstate.State) error) error {
	ctx, cancel := outlive(ctx)
	defer cancel()
	return c.update(ctx, change)
}

// outlive returns a context for brief work that goes on after its caller has left.
func outlive(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
}
