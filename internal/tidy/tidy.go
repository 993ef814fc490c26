// Package tidy lets a cancelled call wait for a prompt to put things back.
//
// A prompt runs on its own goroutine, and a caller that cancels does not wait
// for it. But a program may exit as soon as that caller returns, and a terminal
// would then be left without echo.
package tidy

import (
	"context"
	"sync"
)

// Group is the holds of one prompt.
type Group struct{ holds sync.RWMutex }

type key struct{}

// With returns a context whose holds join g.
func With(ctx context.Context, g *Group) context.Context { return context.WithValue(ctx, key{}, g) }

// Hold keeps Wait from returning until release is called, which must follow
// promptly on the end of ctx. Check ctx after Hold, and do not nest holds.
func Hold(ctx context.Context) (release func()) {
	g, ok := ctx.Value(key{}).(*Group)
	if !ok {
		return func() {}
	}
	g.holds.RLock()
	return g.holds.RUnlock
}

// Wait returns once nothing is held. A nil Group holds nothing.
func (g *Group) Wait() {
	if g != nil {
		g.holds.Lock()
		defer g.holds.Unlock()
	}
}
