package stepup

import (
	"time"

	"github.com/stepup-go/stepup/internal/pace"
)

// Limit allows Requests in any window of length Per.
type Limit struct {
	Requests int
	Per      time.Duration
}

// Pacer delays requests so that they stay within Dynamic's limits for one IP
// address. Clients share it through Config.Pacer. It paces the routes under /sdk,
// so delegated signing itself is not delayed.
//
// To be safe, it takes each limit's period as 1% longer, and counts a request as sent
// when its reply comes. A call fails with ErrRateLimited as soon as it is clear that it
// cannot be sent 250 ms before its context's deadline, if possible before any prompt.
//
// Before a prompt, a step-up reserves three requests, or more under ConfirmMinAge, so that
// its code and token do not expire while they wait. The reservation lasts up to a minute,
// so twenty people who all leave their prompts open can hold up a default pacer that long.
//
// A 429 pauses every client of the pacer for its Retry-After, but for at least a second
// and at most 5 minutes. The routes that send a code, give out a nonce or sign in have
// limits of their own, so a 429 from one of those pauses only that route. One user's
// lock-out pauses nothing.
//
// A Pacer is safe for concurrent use, and needs no closing. Make one with NewPacer.
type Pacer struct {
	pacer   *pace.Pacer
	invalid bool
}

// NewPacer returns a pacer that keeps within all the limits. With none it uses those
// that Dynamic documents: 60 requests in 10 seconds, 250 a minute, and 500 in 5
// minutes. If a limit is not positive, New refuses the pacer.
func NewPacer(limits ...Limit) *Pacer {
	if len(limits) == 0 {
		limits = []Limit{{60, 10 * time.Second}, {250, time.Minute}, {500, 5 * time.Minute}}
	}
	windows := make([]pace.Limit, len(limits))
	for i, limit := range limits {
		if limit.Requests <= 0 || limit.Per <= 0 {
			return &Pacer{invalid: true}
		}
		windows[i] = pace.Limit(limit)
	}
	return &Pacer{pacer: pace.New(windows)}
}
