package pace

import (
	"context"
	"time"
)

// reservationLife keeps people who walk away from their prompts from holding up
// everyone else. After it, a reservation's requests only go first in line.
const reservationLife = time.Minute

// Reservation holds places for requests that must not wait once a person has
// been asked for a code.
type Reservation struct {
	pacer  *Pacer
	places int // guarded by pacer.mu
	expiry *time.Timer
}

// Reserve waits until that many requests could leave at once, and holds their
// places. A nil Pacer gives a nil Reservation. A zero deadline is none.
func (p *Pacer) Reserve(ctx context.Context, deadline time.Time, places int) (*Reservation, error) {
	if p == nil {
		return nil, nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	r := &Reservation{pacer: p, places: min(places, p.windows.smallest)}
	if _, err := p.wait(ctx, &p.normal, newWaiter(r.places, &p.reserved, deadline)); err != nil {
		return nil, err
	}
	r.expiry = time.AfterFunc(reservationLife, r.Release)
	return r, nil
}

// Release gives back the places that were not used. It does nothing on nil.
func (r *Reservation) Release() {
	if r != nil {
		r.pacer.mu.Lock()
		defer r.pacer.mu.Unlock()
		r.free()
	}
}

// free is Release for a caller that holds pacer.mu.
func (r *Reservation) free() {
	if r != nil {
		r.expiry.Stop()
		r.pacer.reserved -= r.places
		r.places = 0
		r.pacer.wakeFirst()
	}
}

// take moves one place to a request, and reports whether that may leave now. During a
// pause the place is given back instead. The caller holds pacer.mu.
func (r *Reservation) take() bool {
	if r == nil || r.places == 0 {
		return false
	}
	p := r.pacer
	r.places--
	p.reserved--
	if time.Now().Before(p.pausedUntil) {
		p.wakeFirst()
		return false
	}
	p.inFlight++
	return true
}
