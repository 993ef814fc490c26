package stepup

import (
	"context"
	"sync"
)

// teller keeps the calls to Config.OnSession apart and in order.
type teller struct {
	mu          sync.Mutex
	busy, again bool
	told        *session // guarded by busy
}

// tell reports the stored session if it is news. A caller that finds another
// one telling leaves it to look again, and so never waits for the app's code.
func (c *Client) tell(ctx context.Context) {
	if c.cfg.OnSession == nil {
		return
	}
	t := &c.teller
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.again = true; t.busy {
		return
	}
	t.busy = true
	defer func() { t.busy = false }()
	for t.again {
		t.again = false
		c.tellOnce(ctx)
	}
}

func (c *Client) tellOnce(ctx context.Context) {
	t := &c.teller
	t.mu.Unlock()
	defer t.mu.Lock()
	ctx, cancel := outlive(ctx)
	defer cancel()
	if held, err := c.load(ctx, ""); err == nil && held.Session != t.told.jwt() {
		t.told = held.session
		c.cfg.OnSession(held.Session)
	}
}
