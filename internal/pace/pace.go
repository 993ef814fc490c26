// Package pace delays requests so that they stay within sliding windows.
//
// The server counts a request at some moment between its departure and its
// reply. So a request holds a place in every window from before it leaves, and
// is dated only when its reply has come.
package pace

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	// marginPercent lengthens each window, in case the server's clock runs slow.
	marginPercent = 1
	// minReplyTime is how long before its deadline a delayed request must leave.
	// A write that left later would likely end with its outcome unknown.
	minReplyTime = 250 * time.Millisecond
)

// Limit allows Requests in any window of length Per.
type Limit struct {
	Requests int
	Per      time.Duration
}

// DeadlineError says that a request could not leave in time, and was not sent.
type DeadlineError struct {
	// Wait is about how long the request would have had to wait.
	Wait time.Duration
}

func (e *DeadlineError) Error() string {
	return fmt.Sprintf("the request would have to wait %v", e.Wait)
}

// Pacer hands out places in order of arrival. It runs no goroutine.
type Pacer struct {
	limits            []Limit
	smallest, largest int // of the limits' Requests

	mu          sync.Mutex
	sent        []time.Time // of the latest requests, oldest first
	held        int         // places of requests in flight, and of reservations
	pausedUntil time.Time
	waiters     []*waiter
}

type waiter struct {
	places int
	urgent bool
	wake   chan struct{}
}

// New returns a pacer. There must be a limit, and each must be positive.
func New(limits []Limit) *Pacer {
	p := &Pacer{smallest: limits[0].Requests}
	for _, l := range limits {
		p.limits = append(p.limits, Limit{l.Requests, l.Per + l.Per/100*marginPercent})
		p.smallest, p.largest = min(p.smallest, l.Requests), max(p.largest, l.Requests)
	}
	return p
}

// Acquire waits for a place for one request, which it takes from r if that is
// not nil. It reports whether it had to wait. After a nil error, call Done.
// A zero deadline is none.
func (p *Pacer) Acquire(ctx context.Context, deadline time.Time, r *Reservation) (waited bool, err error) {
	if r != nil && r.take() {
		return false, nil
	}
	// A step-up that has begun goes first, since its code or token is ageing.
	return p.wait(ctx, deadline, &waiter{places: 1, urgent: r != nil})
}

// Done ends a request that Acquire let through. If it was never sent, its place
// is free at once.
func (p *Pacer) Done(sent bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if sent {
		p.sent = append(p.sent[max(0, len(p.sent)-p.largest+1):], time.Now())
	}
	p.free(1)
}

// Pause lets no request leave for d, because the server has asked for that.
func (p *Pacer) Pause(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if until := time.Now().Add(d); until.After(p.pausedUntil) {
		p.pausedUntil = until
	}
	for _, w := range p.waiters {
		w.signal() // some deadlines can no longer be met
	}
}

func (p *Pacer) wait(ctx context.Context, deadline time.Time, w *waiter) (waited bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.enqueue(w)
	defer p.dequeue(w)
	for ; ; waited = true {
		now := time.Now()
		var wakeAt time.Time
		if p.waiters[0] == w {
			if wakeAt = p.freeAt(p.sent, p.held+w.places, now); wakeAt.Equal(now) {
				p.held += w.places
				return waited, nil
			}
		}
		if !deadline.IsZero() {
			latest := deadline.Add(-minReplyTime)
			if at := p.estimate(w, now); !at.Before(latest) {
				return waited, &DeadlineError{at.Sub(now)}
			}
			if wakeAt.IsZero() {
				wakeAt = latest
			}
		}
		p.mu.Unlock()
		err = w.sleep(ctx, wakeAt)
		p.mu.Lock()
		if err != nil {
			return true, err
		}
	}
}

// freeAt returns when every window has room for this many places beside the
// requests in sent. It returns the zero time if places must be freed first.
func (p *Pacer) freeAt(sent []time.Time, places int, now time.Time) time.Time {
	if places > p.smallest {
		return time.Time{}
	}
	at := later(now, p.pausedUntil)
	for _, l := range p.limits {
		if i := len(sent) - (l.Requests - places) - 1; i >= 0 {
			at = later(at, sent[i].Add(l.Per))
		}
	}
	return at
}

// estimate returns when w gets its places, if every place that is held or
// wanted before it is used as soon as it can be.
func (p *Pacer) estimate(w *waiter, now time.Time) (at time.Time) {
	sent := append(slices.Clip(p.sent), slices.Repeat([]time.Time{now}, p.held)...)
	at = now
	for _, ahead := range p.waiters[:slices.Index(p.waiters, w)+1] {
		at = p.freeAt(sent, ahead.places, at)
		for range ahead.places {
			sent = append(sent, at)
		}
	}
	return at
}

func (p *Pacer) enqueue(w *waiter) {
	w.wake = make(chan struct{}, 1)
	at := len(p.waiters)
	for w.urgent && at > 0 && !p.waiters[at-1].urgent {
		at--
	}
	p.waiters = slices.Insert(p.waiters, at, w)
}

func (p *Pacer) dequeue(w *waiter) {
	p.waiters = slices.DeleteFunc(p.waiters, func(other *waiter) bool { return other == w })
	p.free(0)
}

// free gives places back, and has the first waiter look again.
func (p *Pacer) free(places int) {
	if p.held -= places; len(p.waiters) > 0 {
		p.waiters[0].signal()
	}
}

func (w *waiter) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// sleep waits for a signal, or until the given time if that is not zero.
func (w *waiter) sleep(ctx context.Context, until time.Time) error {
	var timeout <-chan time.Time
	if !until.IsZero() {
		timeout = time.After(time.Until(until))
	}
	select {
	case <-w.wake:
	case <-timeout:
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
