package stepup

import (
	"net/http"
	"sync/atomic"
	"time"
)

// serverClock estimates the server's time from the Date headers of its replies.
type serverClock struct {
	offset atomic.Int64 // the server's time less ours, as a Duration
	readAt atomic.Int64 // our Unix time at the last reading, or zero before the first
}

const (
	// A Date is cut to the second and takes time to arrive, so a smaller
	// difference says nothing about either clock.
	clockNoise = 2 * time.Second
	// clockFresh is how long raw requests go without parsing a Date.
	clockFresh = 60 // seconds
)

// observe reads resp's Date unless there is a recent reading.
func (s *serverClock) observe(resp *http.Response, now func() time.Time) {
	if resp.Header["Date"] == nil {
		return
	}
	local := now()
	if age := local.Unix() - s.readAt.Load(); age < 0 || age >= clockFresh {
		s.read(resp, local)
	}
}

func (s *serverClock) read(resp *http.Response, local time.Time) {
	date, err := http.ParseTime(resp.Header.Get("Date"))
	if err != nil {
		return
	}
	offset := date.Sub(local)
	if offset.Abs() < clockNoise {
		offset = 0
	}
	s.offset.Store(int64(offset))
	s.readAt.Store(local.Unix())
}

// at returns the server's time when ours is local.
func (s *serverClock) at(local time.Time) time.Time {
	return local.Add(time.Duration(s.offset.Load()))
}

// now returns the local wall clock. The monotonic reading is dropped, because
// it stands still while a laptop sleeps.
func (c *Client) now() time.Time { return c.cfg.Now().Round(0) }

func (c *Client) serverNow() time.Time { return c.clock.at(c.now()) }
