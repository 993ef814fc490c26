// Package queue decides which waiting callers share one run of a slow job, such
// as a prompt, and when that run is cancelled.
//
// Callers that want the same thing wait in one line. The first in line is the
// owner, and its job runs on a goroutine of the line, so any caller can leave at
// once. A line has that goroutine only while it has callers.
package queue

import (
	"container/list"
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/stepup-go/stepup/internal/guard"
)

// Job is what one caller waits for.
type Job[T any] struct {
	// Jobs with the same Group and the same Keys wait in one line.
	Group string
	Keys  []string

	// Run does the job. Its context has the values of the owner's context, but not
	// the deadline. It must call finish once, which reports whether the owner
	// was still there to take the value. If Run panics first, its line gets an error.
	Run func(ctx context.Context, finish func(Outcome[T]) (taken bool))
	// Exclusive, if it is set, reports whether a run is expected to serve only its
	// owner. Such a run ends when the owner leaves. Any other goes on while anyone waits.
	Exclusive func() bool
	// Accepts, if it is set, reports whether the value of another caller's run
	// will do. If it will not, this caller stays in line for a run of its own.
	Accepts func(T) bool
}

// Outcome is how a run ended.
type Outcome[T any] struct {
	Value T
	Err   error
	// OwnerOnly keeps the value or the error from the rest of the line.
	OwnerOnly bool
	// FailKeys passes Err on to the group's other lines that have one of these keys.
	FailKeys []string
}

// Queue is a set of lines. Its zero value is ready to use.
type Queue[T any] struct {
	mu    sync.Mutex
	lines map[lineID]*line[T] // nil while there are none, so that an idle client is small
}

// lineID is a job's Group, and its Keys with zero bytes between them.
type lineID struct{ group, keys string }

type line[T any] struct {
	id      lineID
	keys    []string
	waiters list.List // of *waiter[T]

	// The run under way.
	owner     *waiter[T]
	exclusive bool
	cancel    context.CancelFunc
	cleanup   *cleanup
}

type waiter[T any] struct {
	Job[T]
	ctx   context.Context
	place *list.Element  // nil once it has left the line
	done  chan result[T] // has room for its one result
}

type result[T any] struct {
	value   T
	err     error
	cleanup *cleanup // set if a run was cut short, and may be restoring a terminal
}

// Do waits for f, which callers with the same group share.
func (q *Queue[T]) Do(ctx context.Context, group string, f func(context.Context) (T, error)) (T, error) {
	return q.Wait(ctx, Job[T]{Group: group, Run: func(ctx context.Context, finish func(Outcome[T]) bool) {
		value, err := f(ctx)
		finish(Outcome[T]{Value: value, Err: err})
	}})
}

// Wait puts job in line, and returns when a run has served it or ctx has ended.
func (q *Queue[T]) Wait(ctx context.Context, job Job[T]) (value T, err error) {
	defer relayCleanup(ctx)() // the caller may itself be a run of another queue
	if err := ctx.Err(); err != nil {
		return value, err
	}
	w := &waiter[T]{Job: job, ctx: ctx, done: make(chan result[T], 1)}
	l, isNew := q.join(w)
	if isNew {
		go q.serve(l)
	}
	var r result[T]
	select {
	case r = <-w.done:
	case <-ctx.Done():
		q.leave(l, w)
		r = <-w.done // a value that came at the same moment is still the caller's
	}
	r.cleanup.Wait()
	return r.value, r.err
}

// FailAll gives err to every caller whose group matches, and ends their runs.
func (q *Queue[T]) FailAll(err error, matches func(group string) bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, l := range q.lines {
		if matches(l.id.group) {
			l.fail(err)
		}
	}
}

func (q *Queue[T]) join(w *waiter[T]) (l *line[T], isNew bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.lines == nil {
		q.lines = map[lineID]*line[T]{}
	}
	id := lineID{w.Group, strings.Join(w.Keys, "\x00")}
	l, exists := q.lines[id]
	if !exists {
		l = &line[T]{id: id, keys: w.Keys, cancel: func() {}}
		q.lines[id] = l
	}
	w.place = l.waiters.PushBack(w)
	return l, !exists
}

// leave gives w its context's error, unless it was served first. It ends the run
// under way if that is of no use to anyone else.
func (q *Queue[T]) leave(l *line[T], w *waiter[T]) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if w.place == nil {
		return
	}
	r := result[T]{err: w.ctx.Err()}
	if l.waiters.Len() == 1 || w == l.owner && l.exclusive {
		l.cancel()
		r.cleanup = l.cleanup
	}
	l.deliver(w, r)
}

// serve runs the job of the first in line until the line is empty.
func (q *Queue[T]) serve(l *line[T]) {
	for {
		ctx, owner := q.next(l)
		if owner == nil {
			return
		}
		// A job calls the app's code, such as its logger or a request's body.
		finished := false
		err := <-guard.Start("stepup: code that the client called", func() error {
			owner.Run(ctx, func(out Outcome[T]) bool {
				finished = true
				return q.finish(ctx, l, out)
			})
			return nil
		})
		if err != nil && !finished {
			q.finish(ctx, l, Outcome[T]{Err: err})
		}
	}
}

// next prepares a run for the first in line, or removes the line if it is empty.
func (q *Queue[T]) next(l *line[T]) (ctx context.Context, owner *waiter[T]) {
	q.mu.Lock()
	defer q.mu.Unlock()
	l.cancel()
	if l.waiters.Len() == 0 {
		if delete(q.lines, l.id); len(q.lines) == 0 {
			q.lines = nil
		}
		return nil, nil
	}
	owner = l.waiters.Front().Value.(*waiter[T])
	l.owner, l.cleanup = owner, new(cleanup)
	l.exclusive = owner.Exclusive != nil && owner.Exclusive()
	ctx, l.cancel = context.WithCancel(context.WithoutCancel(owner.ctx))
	return withCleanup(ctx, l.cleanup), owner
}

// finish hands out an outcome, and reports whether the owner took a value.
func (q *Queue[T]) finish(ctx context.Context, l *line[T], out Outcome[T]) (taken bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if ctx.Err() != nil {
		return false // the run was abandoned: whoever is in line now gets a new one
	}
	if out.Err != nil && !out.OwnerOnly {
		for _, other := range q.lines {
			if other == l || other.id.group == l.id.group && other.hasAny(out.FailKeys) {
				other.fail(out.Err)
			}
		}
		return false
	}
	r := result[T]{value: out.Value, err: out.Err}
	if l.owner.place != nil {
		l.deliver(l.owner, r)
		taken = out.Err == nil
	}
	for e := l.waiters.Front(); e != nil && !out.OwnerOnly; {
		w := e.Value.(*waiter[T])
		e = e.Next()
		if w.Accepts == nil || w.Accepts(out.Value) {
			l.deliver(w, r)
		}
	}
	return taken
}

func (l *line[T]) hasAny(keys []string) bool {
	return slices.ContainsFunc(keys, func(key string) bool { return slices.Contains(l.keys, key) })
}

func (l *line[T]) fail(err error) {
	l.cancel()
	for l.waiters.Len() > 0 {
		l.deliver(l.waiters.Front().Value.(*waiter[T]), result[T]{err: err, cleanup: l.cleanup})
	}
}

func (l *line[T]) deliver(w *waiter[T], r result[T]) {
	l.waiters.Remove(w.place)
	w.place = nil
	w.done <- r
}
