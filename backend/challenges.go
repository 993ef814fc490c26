package backend

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/stepup-go/stepup"
)

const (
	// One sign-in's newest challenges push out its oldest, and never another's.
	maxChallenges     = 16
	maxChallengeBytes = 256 << 10

	// challengesLife is how long a challenge or a pending proof is good for. The
	// client judges that, on Dynamic's clock; this only frees the space.
	challengesLife = 10 * time.Minute
)

var errNoChallenge = fmt.Errorf("backend: this sign-in has no such challenge: %w", stepup.ErrProofExpired)

// challengeV1 is the stored form of a step-up or a link that waits for the page.
type challengeV1 struct {
	ID string `json:"id"`
	// StepUp is from stepup.Challenge.Save. A link has none.
	StepUp string `json:"stepUp,omitempty"`
	// Pending is from stepup.Pending.MarshalText. A step-up has none until the
	// page has chosen a credential.
	Pending string `json:"pending,omitempty"`
}

func (c *challengeV1) pending() (*stepup.Pending, error) {
	pending := new(stepup.Pending)
	return pending, pending.UnmarshalText([]byte(c.Pending))
}

func (c *challengeV1) setPending(pending *stepup.Pending) error {
	saved, err := pending.MarshalText()
	c.Pending = string(saved)
	return err
}

// challenges holds the open challenges of one sign-in, oldest first. No other
// sign-in can reach them, whatever id it gives.
type challenges struct{ record[[]challengeV1] }

func challengesOf(store Store, signIn string) challenges {
	return challenges{record[[]challengeV1]{store, "challenges:" + signIn}}
}

func (cs challenges) add(ctx context.Context, c challengeV1) error {
	return cs.update(ctx, func(open *[]challengeV1) (time.Duration, error) {
		*open = withNewest(*open, c)
		return challengesLife, nil
	})
}

// withNewest adds c, and drops the oldest challenges that no longer fit.
func withNewest(open []challengeV1, c challengeV1) []challengeV1 {
	open = append(open, c)
	for len(open) > maxChallenges || len(open) > 1 && sizeOf(open) > maxChallengeBytes {
		open = open[1:]
	}
	return open
}

func sizeOf(open []challengeV1) (bytes int) {
	for _, c := range open {
		bytes += len(c.StepUp) + len(c.Pending)
	}
	return bytes
}

// get returns a challenge, and leaves it open.
func (cs challenges) get(ctx context.Context, id string) (challengeV1, error) {
	open, err := cs.load(ctx)
	if err != nil {
		return challengeV1{}, err
	}
	i := indexOf(open, id)
	if i < 0 {
		return challengeV1{}, errNoChallenge
	}
	return open[i], nil
}

// replace stores c as the newest, unless its challenge has been closed meanwhile.
func (cs challenges) replace(ctx context.Context, c challengeV1) error {
	return cs.update(ctx, func(open *[]challengeV1) (time.Duration, error) {
		i := indexOf(*open, c.ID)
		if i < 0 {
			return 0, errNoChallenge
		}
		*open = withNewest(slices.Delete(*open, i, i+1), c)
		return challengesLife, nil
	})
}

// take closes a challenge and returns it. Of all the requests that try, on any
// replica, one succeeds.
func (cs challenges) take(ctx context.Context, id string) (c challengeV1, err error) {
	err = cs.update(ctx, func(open *[]challengeV1) (time.Duration, error) {
		i := indexOf(*open, id)
		if i < 0 {
			return 0, errNoChallenge
		}
		c, *open = (*open)[i], slices.Concat((*open)[:i], (*open)[i+1:])
		if len(*open) == 0 {
			return 0, nil
		}
		return challengesLife, nil
	})
	return c, err
}

// restore opens a challenge again after take.
func (cs challenges) restore(ctx context.Context, c challengeV1) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lateWriteTimeout)
	defer cancel()
	return cs.add(ctx, c)
}

func indexOf(open []challengeV1, id string) int {
	return slices.IndexFunc(open, func(c challengeV1) bool { return c.ID == id })
}
