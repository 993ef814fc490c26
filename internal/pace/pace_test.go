package pace_test

import (
	"context"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/stepup-go/stepup/internal/pace"
)

// Whenever the server counts a request, between its departure and its reply, no
// window holds too many. Afterwards every place is free again.
func TestNoWindowIsEverOverfull(t *testing.T) {
	limits := []pace.Limit{{Requests: 4, Per: 10 * time.Second}, {Requests: 9, Per: time.Minute}}
	type caller struct{ Start, Think, Flight, Deadline, Reserve, Requests uint8 }
	check := func(t *testing.T, callers []caller) {
		p := pace.New(limits)
		var mu sync.Mutex
		var counted []time.Time
		var wg sync.WaitGroup
		for _, c := range callers {
			wg.Go(func() {
				time.Sleep(time.Duration(c.Start) * time.Second)
				var deadline time.Time
				if c.Deadline%2 == 1 {
					deadline = time.Now().Add(time.Duration(c.Deadline) * time.Second)
				}
				var places *pace.Reservation
				if c.Reserve%7 > 2 {
					places, _ = p.Reserve(context.Background(), deadline, int(c.Reserve%7)-2)
					defer places.Release()
					time.Sleep(time.Duration(c.Think) * time.Second)
				}
				for range c.Requests%4 + 1 {
					waited, err := p.Acquire(context.Background(), deadline, "", places)
					if waited && !deadline.IsZero() && time.Now().After(deadline) {
						t.Errorf("a caller waited past its deadline")
					}
					if err != nil {
						return
					}
					time.Sleep(time.Duration(c.Flight%4) * time.Second)
					mu.Lock()
					counted = append(counted, time.Now())
					mu.Unlock()
					time.Sleep(time.Duration(c.Flight/64) * time.Second)
					p.Done(true)
				}
			})
		}
		wg.Wait()
		slices.SortFunc(counted, time.Time.Compare)
		for _, l := range limits {
			for i := l.Requests; i < len(counted); i++ {
				if counted[i].Sub(counted[i-l.Requests]) < l.Per {
					t.Errorf("more than %d requests in %v", l.Requests, l.Per)
				}
			}
		}
		time.Sleep(2 * time.Minute)
		all, err := p.Reserve(context.Background(), time.Now().Add(time.Second), 4)
		if all.Release(); err != nil {
			t.Errorf("a place was never given back: %v", err)
		}
	}
	gen := rapid.SliceOfN(rapid.Make[caller](), 5, 30)
	for seed := range 200 {
		callers := gen.Example(seed)
		synctest.Test(t, func(t *testing.T) { check(t, callers) })
	}
}

// lineUp has callers wait in a paused pacer, each with a deadline that it can meet.
// leave cancels them.
func lineUp(waiters int) (p *pace.Pacer, leave func()) {
	p = pace.New(dynamicLimits)
	p.Pause(time.Hour)
	ctx, cancel := context.WithCancel(context.Background())
	var waiting, left sync.WaitGroup
	waiting.Add(waiters)
	for range waiters {
		left.Go(func() {
			ctx := &watchedContext{Context: ctx, onWait: sync.OnceFunc(waiting.Done)}
			_, _ = p.Acquire(ctx, time.Now().Add(24*time.Hour), "", nil)
		})
	}
	waiting.Wait()
	return p, func() { cancel(); left.Wait() }
}

// In BenchmarkWaiters, "all" is the whole life of a line, most of which is the runtime's
// work on the goroutines. "one more" is the pacer's own work for each caller in it.
func BenchmarkWaiters(b *testing.B) {
	for _, waiters := range []int{600, 6000} {
		b.Run("all/"+strconv.Itoa(waiters), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				_, leave := lineUp(waiters)
				leave()
			}
		})
		b.Run("one more/"+strconv.Itoa(waiters), func(b *testing.B) {
			p, leave := lineUp(waiters)
			defer leave()
			cancelled, cancel := context.WithCancel(b.Context())
			cancel()
			b.ReportAllocs()
			for b.Loop() {
				_, _ = p.Acquire(cancelled, time.Now().Add(24*time.Hour), "", nil)
			}
		})
	}
}

var dynamicLimits = []pace.Limit{
	{Requests: 60, Per: 10 * time.Second}, {Requests: 250, Per: time.Minute}, {Requests: 500, Per: 5 * time.Minute},
}

// watchedContext tells when its caller begins to wait.
type watchedContext struct {
	context.Context
	onWait func()
}

func (c *watchedContext) Done() <-chan struct{} {
	c.onWait()
	return c.Context.Done()
}

// Callers arrive at once, each with ten minutes. Those that cannot be served by then are
// told so at once, and no other is refused.
func TestCallerIsRefusedAtOnceOnlyIfItCannotBeServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, began := pace.New(dynamicLimits), time.Now()
		var served, refusedLate atomic.Int32
		var wg sync.WaitGroup
		for range 1500 {
			wg.Go(func() {
				if _, err := p.Acquire(t.Context(), began.Add(10*time.Minute), "", nil); err == nil {
					served.Add(1)
					p.Done(true)
				} else if time.Since(began) > 0 {
					refusedLate.Add(1)
				}
			})
			synctest.Wait()
		}
		wg.Wait()
		if served.Load() != 1000 || refusedLate.Load() != 0 {
			t.Errorf("%d were served, want 1000, and %d waited to be refused", served.Load(), refusedLate.Load())
		}
	})
}

func TestPauseReachesCallersThatAreAlreadyInLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, began := pace.New([]pace.Limit{{Requests: 10, Per: time.Second}}), time.Now()
		p.Pause(time.Second)
		var wg sync.WaitGroup
		call := func(route string, timeout, want time.Duration, wantServed bool) {
			wg.Go(func() {
				_, err := p.Acquire(t.Context(), began.Add(timeout), route, nil)
				if took := time.Since(began); took != want || (err == nil) != wantServed {
					t.Errorf("%s with %v: %v after %v", route, timeout, err, took)
				}
			})
			synctest.Wait()
		}
		call("codes", time.Hour, time.Minute, true)
		call("other", time.Hour, 10*time.Second, true)
		call("other", 5*time.Second, 0, false)
		call("codes", 30*time.Second, 10*time.Second, false)
		p.Pause(10 * time.Second)
		p.PauseRoute("codes", time.Minute)
		wg.Wait()
	})
}

func TestAWaiterAtTheFrontIsNotJudgedByTheLineThatItJoined(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // so that the urgent request comes before it wakes
	synctest.Test(t, func(t *testing.T) {
		p := pace.New([]pace.Limit{{Requests: 3, Per: time.Second}})
		send := func(deadline time.Time, places *pace.Reservation) error {
			_, err := p.Acquire(t.Context(), deadline, "", places)
			if err == nil {
				p.Done(true)
			}
			return err
		}
		usedUp, _ := p.Reserve(t.Context(), time.Time{}, 1)
		usedUp.Release()
		var others sync.WaitGroup
		defer others.Wait()
		for i := range 30 {
			others.Go(func() {
				if _ = send(time.Time{}, nil); i == 29 {
					_ = send(time.Time{}, usedUp)
				}
			})
			synctest.Wait()
		}
		if err := send(time.Now().Add(15*time.Second), nil); err != nil {
			t.Error(err)
		}
	})
}
