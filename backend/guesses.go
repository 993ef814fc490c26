package backend

import (
	"context"
	"slices"
	"time"

	"github.com/stepup-go/stepup/internal/approval"
)

const (
	maxGuesses  = 20
	guessesLife = 24 * time.Hour
)

// guesses counts one user's wrong answers to challenges that have a minimum age. Dynamic
// has a lock-out of its own, but someone with the session may be able to lift that by
// proving a factor that they added, and could then guess at the old one's codes all day.
type guesses struct {
	record[[]time.Time]
	now func() time.Time
}

func guessesOf(store Store, environmentID, userID string, now func() time.Time) guesses {
	return guesses{record[[]time.Time]{store, "guesses:" + digestOf(environmentID, userID)}, now}
}

// limit runs answer, which answers c, unless there have been too many wrong answers. It
// counts before it runs, so that neither concurrent nor abandoned requests escape.
func (g guesses) limit(ctx context.Context, c challengeV1, answer func() error) error {
	if c.StepUp == "" || c.Pending == "" { // a link, or no credential has been chosen
		return answer()
	}
	saved, err := approval.ReadChallenge([]byte(c.StepUp))
	if err != nil {
		return err
	}
	if approval.MinAge(saved.Binding) == 0 {
		return answer()
	}
	if err := g.count(ctx); err != nil {
		return err
	}
	if err := answer(); err != nil {
		return err
	}
	// If this fails, the count is only too high.
	_ = g.update(ctx, func(*[]time.Time) (time.Duration, error) { return 0, nil })
	return nil
}

func (g guesses) count(ctx context.Context) error {
	now := g.now()
	return g.update(ctx, func(times *[]time.Time) (time.Duration, error) {
		*times = slices.DeleteFunc(*times, func(at time.Time) bool { return now.Sub(at) >= guessesLife })
		if len(*times) >= maxGuesses {
			return 0, limitError{"the user has given too many wrong answers", guessesLife - now.Sub((*times)[0])}
		}
		*times = append(*times, now)
		return guessesLife, nil
	})
}
