//go:build unix

package redis_test

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
)

// BenchmarkSharesOfTurns has four replicas ask for one turn without pause, and
// hold it for 2 ms. "least/most" compares the smallest share with the largest,
// and "max-passed" is the most turns that went by between two of one replica's.
func BenchmarkSharesOfTurns(b *testing.B) {
	for _, fleet := range []struct {
		name    string
		callers []int // how many goroutines ask, in each replica
	}{
		{"even", []int{1, 1, 1, 1}},
		{"uneven", []int{20, 5, 1, 1}},
	} {
		b.Run(fleet.name, func(b *testing.B) {
			s := startRedis(b)
			order := make([]int, b.N) // which replica got each turn
			var granted atomic.Int64
			b.ResetTimer()
			rig.OK(b, rig.All(len(fleet.callers), func(replica int) error {
				store := open(b, s, "bot")
				rig.All(fleet.callers[replica], func(int) error {
					for granted.Load() < int64(b.N) {
						_, release, err := store.Lock(b.Context(), tokenstate.TurnPrompt)
						if err != nil {
							b.Error(err)
							break
						}
						if n := granted.Add(1); n <= int64(b.N) {
							order[n-1] = replica
							time.Sleep(2 * time.Millisecond)
						}
						release()
					}
					return nil
				})
				return nil
			})...)
			shares, next, passed := make([]int, len(fleet.callers)), make([]int, len(fleet.callers)), 0
			for i, replica := range order {
				shares[replica]++
				passed, next[replica] = max(passed, i-next[replica]), i+1
			}
			b.ReportMetric(float64(slices.Min(shares))/float64(slices.Max(shares)), "least/most")
			b.ReportMetric(float64(max(passed, b.N-slices.Min(next))), "max-passed")
		})
	}
}
