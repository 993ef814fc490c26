// Package tidy lets a cancelled call wait for a prompt to put things back.
//
// A prompt runs on its own goroutine, and a caller that cancels does not wait
// for it. But a program may exit as soon as that caller returns, and a terminal
// would then be left without echo.
package tidy

import (
	"context"
	"slices"
	"sync"
)

// Group is the holds of one prompt.
type Group struct {
	mu    sync.Mutex
	holds []*hold
}

type hold struct {
	ctx      context.Context
	released chan struct{}
}

type key struct{}

// With returns a context whose holds join g.
func With(ctx context.Context, g *Group) context.Context { return context.WithValue(ctx, key{}, g) }

// Hold marks work that must be undone once ctx ends. Call release promptly after
// that, and check ctx after Hold.
func Hold(ctx context.Context) (release func()) {
	g, ok := ctx.Value(key{}).(*Group)
	if !ok {
		return func() {}
	}
	h := &hold{ctx, make(chan struct{})}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.holds = append(g.holds, h)
	return func() {
		close(h.released)
		g.mu.Lock()
		defer g.mu.Unlock()
		g.holds = slices.DeleteFunc(g.holds, func(other *hold) bool { return other == h })
	}
}

// Wait waits for the holds whose contexts have ended. Any other may last for ever,
// since a prompt is free to ignore cancellation. A nil Group holds nothing.
func (g *Group) Wait() {
	if g == nil {
		return
	}
	g.mu.Lock()
	holds := slices.Clone(g.holds)
	g.mu.Unlock()
	for _, h := range holds {
		if h.ctx.Err() != nil {
			<-h.released
		}
	}
}
