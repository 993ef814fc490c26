package queue

import (
	"context"
	"slices"
	"sync"
)

// cleanup lets a cancelled call wait for a prompt to put things back. A prompt runs on
// its own goroutine, and a caller that cancels does not wait for it. But a program may
// exit as soon as that caller returns, and a terminal would then be left without echo.
type cleanup struct {
	mu    sync.Mutex
	holds []*hold
}

type hold struct {
	ctx      context.Context
	stop     func()
	released chan struct{}
}

type cleanupKey struct{}

// withCleanup returns a context whose holds join g.
func withCleanup(ctx context.Context, g *cleanup) context.Context {
	return context.WithValue(ctx, cleanupKey{}, g)
}

// HoldForCleanup marks work that must be undone before a cancelled call returns. The context
// that it returns ends then, even if the prompt has hidden the cancellation. Check it
// before the work begins, and call release promptly after it ends.
func HoldForCleanup(ctx context.Context) (_ context.Context, release func()) {
	ctx, stop := context.WithCancel(ctx)
	leave := joinCleanup(ctx, stop)
	return ctx, func() { stop(); leave() }
}

// relayCleanup marks a wait for another cleanup, which lasts until ctx ends. It counts as a
// hold only if ctx has ended, since a prompt may let a call of its own go on.
func relayCleanup(ctx context.Context) (release func()) { return joinCleanup(ctx, func() {}) }

func joinCleanup(ctx context.Context, stop func()) (leave func()) {
	g, ok := ctx.Value(cleanupKey{}).(*cleanup)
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

// Wait stops the holds, and returns once they are released. A nil cleanup has none.
func (g *cleanup) Wait() {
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
