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
	stop     func()
	released chan struct{}
}

type key struct{}

// With returns a context whose holds join g.
func With(ctx context.Context, g *Group) context.Context { return context.WithValue(ctx, key{}, g) }

// Hold marks work that must be undone before a cancelled call returns. The context
// that it returns ends then, even if the prompt has hidden the cancellation. Check it
// before the work begins, and call release promptly after it ends.
func Hold(ctx context.Context) (_ context.Context, release func()) {
	ctx, stop := context.WithCancel(ctx)
	leave := join(ctx, stop)
	return ctx, func() { stop(); leave() }
}

// Relay marks a wait for another Group, which lasts until ctx ends. It counts as a
// hold only if ctx has ended, since a prompt may let a call of its own go on.
func Relay(ctx context.Context) (release func()) { return join(ctx, func() {}) }

func join(ctx context.Context, stop func()) (leave func()) {
	g, ok := ctx.Value(key{}).(*Group)
	if !ok {
		return func() {}
	}
	h := &hold{ctx, stop, make(chan struct{})}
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

// Wait stops the holds, and returns once they are released. A nil Group has none.
func (g *Group) Wait() {
	if g == nil {
		return
	}
	g.mu.Lock()
	holds := slices.Clone(g.holds)
	g.mu.Unlock()
	for _, h := range holds {
		if h.stop(); h.ctx.Err() != nil {
			<-h.released
		}
	}
}
