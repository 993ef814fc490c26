package keyring

import (
	"context"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/tokenstate"
)

// cache is the state in this process, and what is known of how it differs from
// the keyring. Its methods are for one caller at a time, but anyone may read
// status and memory, and change memory's tokens.
type cache struct {
	memory  tokenstate.Memory
	status  atomic.Int32
	unsaved unsaved
	files   files
}

// The values of cache.status, which says how memory compares with the keyring.
const (
	statusUnread  = iota // the keyring has never been read
	statusSaved          // memory has what the keyring last held
	statusUnsaved        // memory has changes that cache.unsaved describes
)

// takeIn brings memory up to date with what was found in the keyring.
func (c *cache) takeIn(found record) {
	next := found
	if c.status.Load() == statusUnsaved {
		ours := c.record()
		next = c.unsaved.merge(ours, found, c.files.lastSignOut())
		if !next.sameSignIn(ours) {
			c.unsaved = unsaved{} // our changes are void
		}
	}
	c.setRecord(next)
	if next == found {
		c.markSaved()
	} else {
		c.unsaved.add(found)
	}
}

// apply makes a change in memory, and notes that it has yet to be saved.
func (c *cache) apply(ctx context.Context, change func(*tokenstate.State) error) error {
	return c.memory.Update(ctx, func(state *tokenstate.State) error {
		before, oldID := recordOf(state), lineage.ID(state.Login)
		if err := change(state); err != nil {
			return err
		}
		after := recordOf(state)
		if after != before {
			c.unsaved.add(before)
			c.status.Store(statusUnsaved)
		}
		if after.sameSignIn(before) && lineage.ID(state.Login) == oldID {
			return nil
		}
		if c.unsaved.signIn = after.signedIn(); c.unsaved.signIn {
			c.unsaved.lastSignOut = c.files.lastSignOut()
		} else {
			c.files.noteSignOut()
		}
		return nil
	})
}

func (c *cache) markSaved() {
	c.unsaved = unsaved{}
	c.status.Store(statusSaved)
}

// Memory fails only if its context ends, so record and setRecord cannot.

func (c *cache) record() record {
	state, _ := c.memory.Load(context.Background())
	return recordOf(&state)
}

func (c *cache) setRecord(r record) {
	_ = c.memory.Update(context.Background(), func(state *tokenstate.State) error {
		r.applyTo(state)
		return nil
	})
}
