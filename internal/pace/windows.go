package pace

import "time"

// marginPercent lengthens each window, in case the server's clock runs slow.
const marginPercent = 1

// Limit allows Requests in any window of length Per.
type Limit struct {
	Requests int
	Per      time.Duration
}

// windows remembers when requests were sent, and works out when more may be.
type windows struct {
	limits            []Limit
	smallest, largest int         // of the limits' Requests
	sent              []time.Time // of the latest requests, oldest first
}

func newWindows(limits []Limit) windows {
	w := windows{smallest: limits[0].Requests}
	for _, l := range limits {
		w.limits = append(w.limits, Limit{l.Requests, l.Per + l.Per/100*marginPercent})
		w.smallest, w.largest = min(w.smallest, l.Requests), max(w.largest, l.Requests)
	}
	return w
}

func (w *windows) record(now time.Time) {
	w.sent = append(w.sent[max(0, len(w.sent)-w.largest+1):], now)
}

// earliest returns a time before which the nth request from now cannot be sent, if none
// is sent before from. It is exact if n is at most w.smallest, and otherwise may be early.
// Its cost does not grow with n.
func (w *windows) earliest(n int, from time.Time) time.Time {
	at := from
	for _, l := range w.limits {
		// A request comes at least one window after the one that is l.Requests before it.
		if whole := (n - 1) / l.Requests; whole > 0 {
			before := w.earliest(n-whole*l.Requests, from)
			at = later(at, before.Add(time.Duration(whole)*l.Per))
		} else if i := len(w.sent) + n - 1 - l.Requests; i >= 0 {
			at = later(at, w.sent[i].Add(l.Per))
		}
	}
	return at
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
