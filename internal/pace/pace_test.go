package pace_test

import (
	"context"
	"slices"
	"sync"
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
					waited, err := p.Acquire(context.Background(), deadline, places)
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
