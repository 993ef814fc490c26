package stepup

import (
	"slices"
	"sync"
	"time"
)

// notRequiredLife is how long "not required" is believed. A 403 ends it sooner.
const notRequiredLife = 5 * time.Minute

// scopeCache is safe for concurrent use. Its zero value is ready to use.
type scopeCache struct {
	mu      sync.RWMutex
	entries []scopeFacts // a client uses few scopes
}

type scopeFacts struct {
	scope string
	// The check said "not required" for this sign-in, at this time.
	signInID      string
	notRequiredAt time.Time
	// A token has been seen, and was single-use or not.
	seen, singleUse bool
}

// NotRequired reports whether the check has lately said that scope needs no token.
func (c *scopeCache) NotRequired(signInID, scope string, now time.Time) bool {
	e := c.get(scope)
	return e.signInID == signInID && now.Sub(e.notRequiredAt).Abs() < notRequiredLife
}

// SetNotRequired records the check's answer.
func (c *scopeCache) SetNotRequired(signInID, scope string, now time.Time) {
	c.change(scope, func(e *scopeFacts) { e.signInID, e.notRequiredAt = signInID, now })
}

// SetRequired forgets that the scope was not required.
func (c *scopeCache) SetRequired(scope string) { c.SetNotRequired("", scope, time.Time{}) }

// SingleUse reports whether the scope's last token was single-use, if one has been seen.
func (c *scopeCache) SingleUse(scope string) (singleUse, seen bool) {
	e := c.get(scope)
	return e.singleUse, e.seen
}

// SetSingleUse records what a token for the scope was.
func (c *scopeCache) SetSingleUse(scope string, singleUse bool) {
	c.change(scope, func(e *scopeFacts) { e.seen, e.singleUse = true, singleUse })
}

func (c *scopeCache) index(scope string) int {
	return slices.IndexFunc(c.entries, func(e scopeFacts) bool { return e.scope == scope })
}

func (c *scopeCache) get(scope string) scopeFacts {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if i := c.index(scope); i >= 0 {
		return c.entries[i]
	}
	return scopeFacts{}
}

func (c *scopeCache) change(scope string, f func(*scopeFacts)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.index(scope) < 0 {
		c.entries = append(c.entries, scopeFacts{scope: scope})
	}
	f(&c.entries[c.index(scope)])
}
