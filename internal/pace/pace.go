// Package pace delays requests so that they stay within sliding windows.
//
// The server counts a request at some moment between its departure and its
// reply. So a request holds a place in every window from before it leaves, and
// is dated only when its reply has come.
package pace

import (
	"cmp"
	"container/list"
	"context"
	"fmt"
	"sync"
	"time"
)

// minReplyTime is how long before its deadline a delayed request must leave.
// A write that left later would likely end with its outcome unknown.
const minReplyTime = 250 * time.Millisecond

// DeadlineError says that a request could not leave in time, and was not sent.
type DeadlineError struct {
	// Wait is the least that the request would have had to wait.
	Wait time.Duration
}

func (e *DeadlineError) Error() string {
	return fmt.Sprintf("the request would have to wait %v", e.Wait)
}

// Pacer hands out places in order of arrival. It runs no goroutine.
type Pacer struct {
	mu                 sync.Mutex
	windows            windows
	inFlight, reserved int // the places that are held
	pausedUntil        time.Time
	routePauses        map[string]time.Time // when each route may be used again
	// The line, of *waiter. All the urgent ones go first.
	urgent, normal list.List
}

type waiter struct {
	places int
	count  *int      // the Pacer's inFlight or reserved, which its places are added to
	latest time.Time // when it gives up; zero for never
	ahead  int       // how many waiters were before it when they were last counted
	wake   chan struct{}
}

func newWaiter(places int, count *int, deadline time.Time) *waiter {
	w := &waiter{places: places, count: count, wake: make(chan struct{}, 1)}
	if !deadline.IsZero() {
		w.latest = deadline.Add(-minReplyTime)
	}
	return w
}

// New returns a pacer. There must be a limit, and each must be positive.
func New(limits []Limit) *Pacer {
	return &Pacer{windows: newWindows(limits), routePauses: map[string]time.Time{}}
}

// Acquire waits for a place for one request to route, and takes it from r if that is
// not nil. It reports whether it had to wait. After a nil error, call Done.
// A zero deadline is none.
func (p *Pacer) Acquire(ctx context.Context, deadline time.Time, route string, r *Reservation) (waited bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w, line := newWaiter(1, &p.inFlight, deadline), &p.normal
	if r != nil {
		line = &p.urgent // its step-up has begun, so a code or a token is ageing
	}
	for {
		// A paused route is waited for outside the line, and with no places held.
		if until := p.routePauses[route]; time.Now().Before(until) {
			r.free()
			if w.cannotWaitUntil(until) {
				return waited, &DeadlineError{time.Until(until)}
			}
			if waited, err = true, p.sleep(ctx, w, until); err != nil {
				return true, err
			}
			continue
		}
		if r.take() {
			return waited, nil
		}
		inLine, err := p.wait(ctx, line, w)
		if waited = waited || inLine; err != nil || !time.Now().Before(p.routePauses[route]) {
			return waited, err
		}
		p.inFlight-- // the route was paused meanwhile
		p.wakeFirst()
	}
}

// Done ends a request that Acquire let through. If it was never sent, its place
// is free at once.
func (p *Pacer) Done(sent bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if sent {
		p.windows.record(time.Now())
	}
	p.inFlight--
	p.wakeFirst()
}

// Pause lets no request leave for d, because the server has asked for that.
func (p *Pacer) Pause(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	p.pausedUntil = later(p.pausedUntil, now.Add(d))
	ahead := 0
	for _, line := range []*list.List{&p.urgent, &p.normal} {
		for e := line.Front(); e != nil; e = e.Next() {
			w := e.Value.(*waiter)
			if w.ahead = ahead; w.cannotWaitUntil(p.estimate(w, now)) {
				w.signal()
			} else {
				ahead++
			}
		}
	}
}

// PauseRoute is Pause for the requests to one route. The pacer remembers each route
// for good, so they must come from a fixed set.
func (p *Pacer) PauseRoute(route string, d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.routePauses[route] = later(p.routePauses[route], time.Now().Add(d))
}

// wait puts w in line until it has its places. The caller holds p.mu.
func (p *Pacer) wait(ctx context.Context, line *list.List, w *waiter) (waited bool, err error) {
	if w.ahead = p.urgent.Len(); line == &p.normal {
		w.ahead += p.normal.Len()
	}
	defer p.wakeFirst()
	defer line.Remove(line.PushBack(w))
	for ; ; waited = true {
		now, wakeAt := time.Now(), w.latest
		if p.first() == w {
			w.ahead = 0
			// With too many places held, there is no room until Done or Release is called.
			if places := p.inFlight + p.reserved + w.places; places <= p.windows.smallest {
				roomAt := p.windows.earliest(places, later(now, p.pausedUntil))
				if roomAt.Equal(now) {
					*w.count += w.places
					return waited, nil
				}
				if !w.cannotWaitUntil(roomAt) {
					wakeAt = roomAt
				}
			}
		}
		if at := p.estimate(w, now); w.cannotWaitUntil(at) {
			return waited, &DeadlineError{at.Sub(now)}
		}
		if err := p.sleep(ctx, w, wakeAt); err != nil {
			return true, err
		}
	}
}

// estimate returns the earliest that w can get its places. Callers are refused by it, so
// it must never be too late. It therefore leaves out reserved places, which may be given
// back, and counts each waiter ahead as one request, however many that one reserves.
func (p *Pacer) estimate(w *waiter, now time.Time) time.Time {
	if now.Before(p.pausedUntil) { // which does not hold back the requests in flight
		return p.windows.earliest(w.ahead+w.places, p.pausedUntil)
	}
	return p.windows.earliest(p.inFlight+w.ahead+w.places, now)
}

// first returns the waiter whose turn it is, or nil.
func (p *Pacer) first() *waiter {
	if e := cmp.Or(p.urgent.Front(), p.normal.Front()); e != nil {
		return e.Value.(*waiter)
	}
	return nil
}

func (p *Pacer) wakeFirst() {
	if w := p.first(); w != nil {
		w.ahead = 0 // now, since an urgent waiter may come before w wakes
		w.signal()
	}
}

// sleep gives up p.mu until w is signalled, or until the given time if that is not zero.
func (p *Pacer) sleep(ctx context.Context, w *waiter, until time.Time) error {
	p.mu.Unlock()
	defer p.mu.Lock()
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

func (w *waiter) cannotWaitUntil(t time.Time) bool { return !w.latest.IsZero() && !t.Before(w.latest) }

func (w *waiter) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}
