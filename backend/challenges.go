package backend

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/approval"
)

const (
	// One sign-in's newest challenges push out its oldest, and never another's.
	maxChallenges     = 16
	maxChallengeBytes = 256 << 10
	// maxCrossed bounds the requests to Dynamic that one answer can cause.
	maxCrossed = 2

	// challengesLife only frees the space. The client judges when a challenge or a
	// pending proof has expired, on Dynamic's clock.
	challengesLife = approval.ChallengeLife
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
	// Crossed has the proofs that other requests began at the same time as Pending.
	// Which of them Dynamic handled last is not known, so an answer may be for any.
	Crossed []string `json:"crossed,omitempty"`
	// SpentID is the id of the user's record of spent tokens when the challenge opened.
	// Only a challenge that has one takes a token.
	SpentID string `json:"spentId,omitempty"`
}

// proofs returns the saved proofs that wait for an answer.
func (c challengeV1) proofs() []string {
	if c.Pending == "" {
		return nil
	}
	return append([]string{c.Pending}, c.Crossed...)
}

// pendings returns the same proofs, parsed.
func (c challengeV1) pendings() (pendings []*stepup.Pending, err error) {
	for _, saved := range c.proofs() {
		pending := new(stepup.Pending)
		if err := pending.UnmarshalText([]byte(saved)); err != nil {
			return nil, err
		}
		pendings = append(pendings, pending)
	}
	return pendings, nil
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
		bytes += len(c.StepUp)
		for _, proof := range c.proofs() {
			bytes += len(proof)
		}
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

// setPending stores a proof in place of those that the challenge had when it was read,
// and makes it the newest challenge. It fails if that has been closed meanwhile.
func (cs challenges) setPending(ctx context.Context, read challengeV1, pending string) error {
	isReplaced := func(proof string) bool {
		return proof == pending || slices.Contains(read.proofs(), proof)
	}
	return cs.update(ctx, func(open *[]challengeV1) (time.Duration, error) {
		i := indexOf(*open, read.ID)
		if i < 0 {
			return 0, errNoChallenge
		}
		c := (*open)[i]
		crossed := slices.DeleteFunc(c.proofs(), isReplaced)
		c.Pending, c.Crossed = pending, crossed[:min(len(crossed), maxCrossed)]
		*open = withNewest(slices.Delete(*open, i, i+1), c)
		return challengesLife, nil
	})
}

// answer has finish answer a challenge. It closes the challenge first, so that two
// requests cannot both finish it, and opens it again if finish fails.
func (cs challenges) answer(ctx context.Context, id string, finish func(challengeV1) error) error {
	c, err := cs.take(ctx, id)
	if err != nil {
		return err
	}
	if err = finish(c); err == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lateWriteTimeout)
	defer cancel()
	return cmp.Or(cs.add(ctx, c), err)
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

func indexOf(open []challengeV1, id string) int {
	return slices.IndexFunc(open, func(c challengeV1) bool { return c.ID == id })
}
