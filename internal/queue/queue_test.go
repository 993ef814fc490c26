package queue_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stepup-go/stepup/internal/queue"
)

type outcome = queue.Outcome[int]

func TestJobThatEndsWithoutFinishingFailsItsLine(t *testing.T) {
	for _, end := range []func(){func() { panic("a secret") }, runtime.Goexit} {
		var q queue.Queue[int]
		_, err := q.Do(t.Context(), "", func(context.Context) (int, error) { end(); return 1, nil })
		if err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("the error is %v", err)
		}
		if got, err := q.Do(t.Context(), "", func(context.Context) (int, error) { return 2, nil }); got != 2 {
			t.Errorf("the next job gave %v, %v", got, err)
		}
	}
}

func TestWhoGetsAnOutcome(t *testing.T) {
	no := errors.New("no")
	// The callers are the owner, one behind it, one that refuses the value 1, one in a
	// line with an overlapping key, and one in another group. A later run gives 2.
	for _, test := range []struct {
		first outcome
		want  string
	}{
		{outcome{Value: 1}, "[1 1 2 2 2]"},
		{outcome{Value: 1, OwnerOnly: true}, "[1 2 2 2 2]"},
		{outcome{Err: no}, "[no no no 2 2]"},
		{outcome{Err: no, OwnerOnly: true}, "[no 2 2 2 2]"},
		{outcome{Err: no, FailKeys: []string{"a"}}, "[no no no no 2]"},
	} {
		synctest.Test(t, func(t *testing.T) {
			var q queue.Queue[int]
			got, first, later := make([]any, 5), make(chan outcome), make(chan struct{})
			for i, job := range []queue.Job[int]{
				{Keys: []string{"a"}}, {Keys: []string{"a"}}, {Keys: []string{"a"}, Accepts: func(v int) bool { return v != 1 }},
				{Keys: []string{"a", "b"}}, {Group: "other", Keys: []string{"a"}},
			} {
				job.Run = func(_ context.Context, finish func(outcome) bool) {
					if i == 0 {
						finish(<-first)
						return
					}
					<-later
					finish(outcome{Value: 2})
				}
				go func() {
					value, err := q.Wait(t.Context(), job)
					if got[i] = value; err != nil {
						got[i] = err
					}
				}()
				synctest.Wait()
			}
			first <- test.first
			synctest.Wait()
			close(later)
			synctest.Wait()
			if fmt.Sprint(got) != test.want {
				t.Errorf("after %+v the callers got %v, want %s", test.first, got, test.want)
			}
		})
	}
}

func TestRunEndsWithItsOwnerOnlyIfItIsExclusive(t *testing.T) {
	for _, exclusive := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var q queue.Queue[int]
			runs := make(chan context.Context, 2)
			job := queue.Job[int]{Exclusive: func() bool { return exclusive }, Run: func(ctx context.Context, finish func(outcome) bool) {
				runs <- ctx
				<-ctx.Done()
				finish(outcome{Err: ctx.Err()})
			}}
			owner, leave := context.WithCancel(t.Context())
			for _, ctx := range []context.Context{owner, t.Context()} {
				go func() { _, _ = q.Wait(ctx, job) }()
				synctest.Wait()
			}
			leave()
			synctest.Wait()
			if ended := (<-runs).Err() != nil; ended != exclusive {
				t.Errorf("exclusive is %t, and the run ended: %t", exclusive, ended)
			}
		})
	}
}

func TestCallerWaitsForItsRunToTidyUpOnlyIfThatWillEnd(t *testing.T) {
	for _, detached := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var outer, inner queue.Queue[int]
			tidied := make(chan struct{})
			defer close(tidied)
			prompt := func(ctx context.Context) (int, error) {
				_, release := queue.HoldForCleanup(ctx)
				defer release()
				<-tidied
				return 0, nil
			}
			ctx, cancel := context.WithCancel(t.Context())
			var returned atomic.Bool
			go func() {
				_, _ = outer.Do(ctx, "", func(ctx context.Context) (int, error) {
					if detached {
						ctx = context.WithoutCancel(ctx)
					}
					return inner.Do(ctx, "", prompt)
				})
				returned.Store(true)
			}()
			synctest.Wait()
			cancel()
			synctest.Wait()
			if returned.Load() != detached {
				t.Errorf("the run ignores cancellation: %t; its caller has returned: %t", detached, returned.Load())
			}
		})
	}
}
