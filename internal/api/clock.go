package api

import (
	"net/http"
	"sync/atomic"
	"time"
)

const (
	// A Date is cut to the second and takes time to arrive, so a smaller
	// difference says nothing about either clock.
	clockNoise = 2 * time.Second
	// rereadAfter is how many seconds raw requests go without parsing a Date.
	rereadAfter = 60
)

// Clock estimates the server's time from the Date headers of its replies.
type Clock struct {
	local  func() time.Time
	offset atomic.Int64 // the server's time less ours, as a Duration
	readAt atomic.Int64 // our Unix time at the last reading, or zero before the first
}

// Now returns the time on the server's clock. It has no monotonic reading,
// which would stand still while a laptop sleeps.
func (c *Clock) Now() time.Time {
	return c.local().Round(0).Add(time.Duration(c.offset.Load()))
}

// known reports whether a reply has shown the server's time. Until then Now is
// the local time, which may be wrong.
func (c *Clock) known() bool { return c.readAt.Load() != 0 }

// observe reads resp's Date. Unless always is set, a recent reading will do.
func (c *Clock) observe(resp *http.Response, always bool) {
	if resp.Header["Date"] == nil {
		return
	}
	local := c.local()
	if age := local.Unix() - c.readAt.Load(); !always && age >= 0 && age < rereadAfter {
		return
	}
	date, err := http.ParseTime(resp.Header.Get("Date"))
	if err != nil {
		return
	}
	offset := date.Sub(local)
	if offset.Abs() < clockNoise {
		offset = 0
	}
	c.offset.Store(int64(offset))
	c.readAt.Store(local.Unix())
}
