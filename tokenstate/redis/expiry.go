package redis

import (
	"time"

	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// grace leaves it to Dynamic, not Redis, to say that a session has ended. It
	// also outlasts a TOTP period that was claimed just now.
	grace = time.Minute
	// signedOutLife is how long a state with no session is kept. While it is
	// there, a delayed write that expects an empty store cannot undo a sign-out.
	signedOutLife = time.Hour
	// unknownLife is for a JWT that does not say how long it lasts.
	unknownLife = 24 * time.Hour
	maxLife     = 365 * 24 * time.Hour
)

// ttlOf returns a TTL for the JWTs that are new in after; the key's own TTL already
// covers the others. It reads no clock: a new JWT counts for its whole life.
func ttlOf(before, after tokenstate.State) time.Duration {
	ttl := grace
	if after.Session == "" {
		ttl = signedOutLife
	} else if after.Session != before.Session {
		ttl = lifeOf(after.Session) + grace
	}
	covered := make(map[string]bool, len(before.Tokens))
	for _, t := range before.Tokens {
		covered[t.JWT] = true
	}
	for _, t := range after.Tokens {
		if !covered[t.JWT] {
			ttl = max(ttl, lifeOf(t.JWT)+grace)
		}
	}
	return ttl
}

// lifeOf returns the time from a JWT's issue to its expiry.
func lifeOf(jwt string) time.Duration {
	read, err := claims.Parse(jwt)
	if err != nil || read.ExpiresAt == nil || read.IssuedAt == nil {
		return unknownLife
	}
	return min(max(read.ExpiresAt.Sub(read.IssuedAt.Time), 0), maxLife)
}
