package stepup

import (
	"container/list"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/stepup-go/stepup/internal/tidy"
	"github.com/stepup-go/stepup/tokenstate"
)

// need is what one caller is waiting for.
type need struct {
	login string
	op    Operation
	// deadline is the caller's. It does not end a step-up that others share.
	deadline time.Time

	// A request needs one scope, and takes the token. Elevate needs several,
	// ahead of their use, and leaves the token in the store.
	scope Scope
	ahead []Scope

	forced  bool               // the server has refused the request, so the check is overruled
	doubted []tokenstate.Token // the token that it refused, and all that were held beside it

	// A sign-in waits in the queue too. Callers that name the same job share one run of it.
	job string
	run func(context.Context) error
}

func (n *need) scopes() []Scope {
	if n.scope == "" {
		return n.ahead
	}
	return []Scope{n.scope}
}

func (n *need) doubts(token tokenstate.Token) bool {
	return slices.ContainsFunc(n.doubted, func(t tokenstate.Token) bool { return t.JWT == token.JWT })
}

// outcome is how one step-up ended.
type outcome struct {
	grant grant
	err   error
	asked []Scope     // if err is a prompt's, the scopes that it was for
	ended *tidy.Group // set if a step-up was cut short, and may be tidying up
}

// queue holds the callers that wait for a step-up, in one line for each user
// and set of scopes. A line has a goroutine for as long as it has callers.
type queue struct {
	mu    sync.Mutex
	lines []*line
}

type line struct {
	login   string
	scopes  []Scope
	job     string
	waiters list.List // of *waiter

	// The step-up under way, which is on behalf of owner.
	owner  *waiter
	shared bool // it is expected to serve everyone, so it outlasts its owner
	cancel context.CancelFunc
	tidy   *tidy.Group
}

type waiter struct {
	need
	ctx   context.Context
	place *list.Element // nil once it has left the line
	done  chan outcome  // has room for its one outcome
}

// await waits in line for a step-up.
func (c *Client) await(ctx context.Context, n need) (grant, error) {
	if c.nested(ctx) {
		return grant{}, c.refuseNested(ctx, n)
	}
	g, err := c.wait(ctx, n)
	if shared, ok := err.(*ChallengeError); ok { //nolint:errorlint // only an unwrapped one is this step-up's
		// Each caller's challenge names its own operation, which a proof is bound to.
		own := *shared.Challenge
		own.Operation, own.Scopes, own.Credentials = n.op, slices.Clone(own.Scopes), slices.Clone(own.Credentials)
		return grant{}, &ChallengeError{&own}
	}
	return g, err
}

func (c *Client) wait(ctx context.Context, n need) (grant, error) {
	defer tidy.Hold(ctx)() // in case a step-up is waiting for a sign-in
	if err := ctx.Err(); err != nil {
		return grant{}, err
	}
	n.deadline, _ = ctx.Deadline()
	w := &waiter{need: n, ctx: ctx, done: make(chan outcome, 1)}
	l, opened := c.queue.join(w)
	if opened {
		go c.serve(l)
	}
	var out outcome
	select {
	case out = <-w.done:
	case <-ctx.Done():
		c.queue.leave(l, w)
		out = <-w.done // if it was served at the same moment, the caller deals with the token
	}
	out.ended.Wait()
	return out.grant, out.err
}

// serve runs step-ups for the head of a line until the line is empty.
func (c *Client) serve(l *line) {
	for {
		ctx, owner := c.queue.next(l, l.job != "" || !c.learned.expectsSingleUse(l.scopes[0]))
		if owner == nil {
			return
		}
		if owner.run != nil {
			c.queue.settle(ctx, l, outcome{err: owner.run(ctx)})
			continue
		}
		c.stepUp(ctx, owner.need, func(out outcome) {
			if ownerServed := c.queue.settle(ctx, l, out); !ownerServed && out.grant.taken {
				c.putBack(ctx, l.login, out.grant.Token)
			}
		})
	}
}

func (q *queue) join(w *waiter) (l *line, opened bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	scopes := w.scopes()
	i := slices.IndexFunc(q.lines, func(l *line) bool { return l.login == w.login && l.job == w.job && slices.Equal(l.scopes, scopes) })
	if opened = i < 0; opened {
		i, q.lines = len(q.lines), append(q.lines, &line{login: w.login, scopes: scopes, job: w.job, cancel: func() {}})
	}
	l = q.lines[i]
	w.place = l.waiters.PushBack(w)
	return l, opened
}

// leave hands w its context's error, unless it was served first. It ends the
// step-up under way if that is of no use to anyone else.
func (q *queue) leave(l *line, w *waiter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if w.place == nil {
		return
	}
	out := outcome{err: w.ctx.Err()}
	if l.waiters.Len() == 1 || w == l.owner && !l.shared {
		l.cancel()
		out.ended = l.tidy
	}
	l.hand(w, out)
}

// next begins a step-up for the head of l, or closes l if it is empty. The
// step-up's context has the owner's values, but ends only as leave decides.
func (q *queue) next(l *line, shared bool) (ctx context.Context, owner *waiter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	l.cancel()
	if l.waiters.Len() == 0 {
		q.lines = slices.DeleteFunc(q.lines, func(other *line) bool { return other == l })
		return nil, nil
	}
	l.owner, l.shared, l.tidy = l.waiters.Front().Value.(*waiter), shared, new(tidy.Group)
	ctx, l.cancel = context.WithCancel(context.WithoutCancel(l.owner.ctx))
	return tidy.With(WithScope(ctx, ""), l.tidy), l.owner
}

// settle hands out an outcome, and reports whether the owner was there for it.
func (q *queue) settle(ctx context.Context, l *line, out outcome) (ownerServed bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if ctx.Err() != nil {
		return false // abandoned: whoever is in line now gets a step-up of their own
	}
	if out.err != nil {
		// One "no" answers everyone who would have been asked the same thing.
		for _, other := range q.lines {
			overlaps := slices.ContainsFunc(out.asked, func(s Scope) bool { return slices.Contains(other.scopes, s) })
			if other == l || other.login == l.login && overlaps {
				other.fail(out.err)
			}
		}
		return false
	}
	if ownerServed = l.owner.place != nil; ownerServed {
		l.hand(l.owner, out)
	}
	if out.grant.SingleUse {
		return ownerServed // an approval serves only the call that asked for it
	}
	for e := l.waiters.Front(); e != nil; {
		w := e.Value.(*waiter)
		e = e.Next()
		// Not to a caller that has just been refused with this very answer.
		if !w.forced || out.grant.JWT != "" && !w.doubts(out.grant.Token) {
			l.hand(w, out)
		}
	}
	return ownerServed
}

// dismiss fails the lines that match, and ends their step-ups.
func (q *queue) dismiss(match func(*line) bool, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, l := range q.lines {
		if match(l) {
			l.fail(err)
		}
	}
}

func (l *line) fail(err error) {
	l.cancel()
	for l.waiters.Len() > 0 {
		l.hand(l.waiters.Front().Value.(*waiter), outcome{err: err, ended: l.tidy})
	}
}

func (l *line) hand(w *waiter, out outcome) {
	l.waiters.Remove(w.place)
	w.place = nil
	w.done <- out
}

var errNested = fmt.Errorf("stepup: a call made from a prompt or a sign-in cannot open another prompt: %w", ErrStepUpRequired)

// refuseNested fails a call that would wait for the prompt that made it, unless
// it turns out to need no step-up.
func (c *Client) refuseNested(ctx context.Context, n need) error {
	if n.forced {
		return errNested
	}
	required, _, err := c.required(ctx, n, n.scopes())
	if err == nil && len(required) > 0 {
		err = errNested
	}
	return err
}
