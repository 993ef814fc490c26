package keyring

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// pollInterval is how long memory is trusted after the keyring was read.
	pollInterval = 2 * time.Second
	// maxPollInterval is what that grows to while the keyring refuses, since each
	// use of a locked keyring can put a dialog on the person's screen.
	maxPollInterval = 30 * time.Second
	// pollWait is how long callers wait for a poll before they go on with memory.
	pollWait = 250 * time.Millisecond
)

// poller decides when to read the keyring for other processes' changes. It runs
// nothing while the store is idle.
type poller struct {
	mu       sync.Mutex
	readAt   time.Time // on the wall clock, so that time asleep counts
	interval time.Duration
	running  context.Context // of the poll in flight; ends with it, or after pollWait
}

// noteRead records the result of a use of the keyring.
func (p *poller) noteRead(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.readAt = time.Now().Round(0)
	if refused := errors.Is(err, tokenstate.ErrUnavailable) && !errors.Is(err, errNoAnswer); refused {
		p.interval = min(max(2*p.interval, pollInterval), maxPollInterval)
	} else {
		p.interval = pollInterval
	}
}

// pollIfDue starts poll in the background if it is due, and waits briefly for
// it. The wait leaves the caller at least half of the time to its deadline.
func (p *poller) pollIfDue(ctx context.Context, poll func()) {
	running := p.start(poll)
	if running == nil {
		return
	}
	wait := pollWait
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Until(deadline)/2)
	}
	select {
	case <-running.Done():
	case <-ctx.Done():
	case <-time.After(wait):
	}
}

// start returns the context of the poll in flight, or nil if none is due.
func (p *poller) start(poll func()) context.Context {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.running != nil || time.Since(p.readAt).Abs() < p.interval {
		return p.running
	}
	running, done := context.WithTimeout(context.Background(), pollWait)
	p.running = running
	go func() {
		defer done()
		poll()
		p.mu.Lock()
		defer p.mu.Unlock()
		p.running = nil
	}()
	return running
}
