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
	r := &Reservation{pacer: p, places: min(places, p.smallest)}
	if _, err := p.wait(ctx, deadline, &waiter{places: r.places}); err != nil {
		return nil, err
	}
	r.expiry = time.AfterFunc(reservationLife, r.free)
	return r, nil
}

// Release gives back the places that were not used. It does nothing on nil.
func (r *Reservation) Release() {
	if r != nil {
		r.expiry.Stop()
		r.free()
	}
}

func (r *Reservation) free() {
	r.pacer.mu.Lock()
	defer r.pacer.mu.Unlock()
	r.pacer.free(r.places)
	r.places = 0
}

// take moves one place to a request, if that may leave now.
func (r *Reservation) take() bool {
	p := r.pacer
	p.mu.Lock()
	defer p.mu.Unlock()
	if r.places == 0 {
		return false
	}
	r.places--
	if time.Now().Before(p.pausedUntil) {
		p.free(1)
		return false
	}
	return true
}
