package stepuptest

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

// limits is what the rate limits have counted. All requests count as coming from one
// IP address.
type limits struct {
	requests, codes, nonces, signIns history
}

// limit allows count requests in any window of that length.
type limit struct {
	count  int
	window time.Duration
}

// history is the times of recent requests, oldest first.
type history []time.Time

// admit counts a request, or refuses it if it is over one of the limits. The last
// limit must have the largest count.
func (h *history) admit(now time.Time, limits ...limit) error {
	for _, l := range limits {
		if n := len(*h); n >= l.count {
			if wait := (*h)[n-l.count].Add(l.window).Sub(now); wait > 0 {
				return &refusal{status: http.StatusTooManyRequests, message: "Too many requests", wait: wait}
			}
		}
	}
	largest := limits[len(limits)-1].count
	*h = append((*h)[max(0, len(*h)-largest):], now)
	return nil
}

var requestLimits = []limit{{60, 10 * time.Second}, {250, time.Minute}, {500, 5 * time.Minute}}

// throttle counts a request against the limits for one IP address, which
// apply only under /sdk.
func (c *call) throttle(r route) error {
	if c.settings.RateLimits && !r.access.byApp() {
		if err := c.limits.requests.admit(c.now, requestLimits...); err != nil {
			return err
		}
	}
	switch {
	case !c.settings.RouteLimits:
	case slices.Contains([]string{"GET nonce", "GET nonces"}, r.pattern):
		return c.limits.nonces.admit(c.now, limit{10, time.Minute})
	case strings.HasSuffix(strings.ToLower(r.pattern), "/signin"):
		return c.limits.signIns.admit(c.now, limit{10, time.Minute})
	}
	return nil
}

// throttleCode counts a code that is about to be sent, by whichever route.
func (c *call) throttleCode() error {
	if !c.settings.RouteLimits {
		return nil
	}
	return c.limits.codes.admit(c.now, limit{3, time.Minute})
}
