package stepuptest

import (
	"net/http"
	"time"
)

// limits is what the rate limits have counted.
type limits struct {
	recent []time.Time // of requests
}

var requestLimits = []struct {
	count  int
	window time.Duration
}{{60, 10 * time.Second}, {250, time.Minute}, {500, 5 * time.Minute}}

// throttle counts a request against the limits for one IP address, which
// apply only under /sdk.
func (c *call) throttle(r route) error {
	if !c.settings.RateLimits || r.access.byApp() {
		return nil
	}
	for _, limit := range requestLimits {
		if n := len(c.limits.recent); n >= limit.count {
			if wait := c.limits.recent[n-limit.count].Add(limit.window).Sub(c.now); wait > 0 {
				return &refusal{status: http.StatusTooManyRequests, message: "Too many requests", wait: wait}
			}
		}
	}
	c.limits.recent = append(c.limits.recent[max(0, len(c.limits.recent)-500):], c.now)
	return nil
}
