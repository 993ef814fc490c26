// Package poll lets the stores' tests wait for a real server, which tells nobody
// of a change and cannot run on a simulated clock.
package poll

import (
	"testing"
	"time"
)

// Until calls happened until it returns true, and ends the test after 30 seconds.
func Until(t testing.TB, what string, happened func() bool) {
	t.Helper()
	limit := time.Now().Add(30 * time.Second)
	for tick := time.Tick(10 * time.Millisecond); !happened(); <-tick {
		if time.Now().After(limit) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
