package backend

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/stepup-go/stepup"
)

const (
	// maxSpent bounds the live tokens that one user has spent. None is dropped to make
	// room, since it could then be spent again.
	maxSpent = 1000
	// spentMargin is how long a token is remembered after it has expired, in case
	// replicas disagree about Dynamic's clock.
	spentMargin = time.Minute
)

var errTooManySpent = fmt.Errorf("backend: the user has spent %d tokens that are still live: %w",
	maxSpent, stepup.ErrRateLimited)

// spentV1 is the stored form of the tokens with which one user has answered challenges.
type spentV1 struct {
	// ID is random. A record that is lost and made again has another.
	ID     string         `json:"id"`
	Tokens []spentTokenV1 `json:"tokens,omitempty"`
}

type spentTokenV1 struct {
	Digest    string    `json:"digest"`
	ExpiresAt time.Time `json:"expiresAt"`
}

// prune forgets the tokens that have expired.
func (s *spentV1) prune(now time.Time) {
	s.Tokens = slices.DeleteFunc(s.Tokens, func(t spentTokenV1) bool {
		return now.After(t.ExpiresAt.Add(spentMargin))
	})
}

// life returns a time that outlasts the tokens, and a challenge that opens now.
func (s *spentV1) life(now time.Time) time.Duration {
	life := challengesLife
	for _, t := range s.Tokens {
		life = max(life, t.ExpiresAt.Sub(now))
	}
	return life + spentMargin
}

// spentTokens keeps a token from answering two challenges. A token names its user and
// no sign-in, so there is one record for each user. Times are on Dynamic's clock.
type spentTokens struct{ record[spentV1] }

func spentTokensOf(store Store, environmentID, userID string) spentTokens {
	return spentTokens{record[spentV1]{store, "spent:" + digestOf(environmentID, userID)}}
}

// open makes the record last for a new challenge, and returns the id to give to spend.
func (s spentTokens) open(ctx context.Context, now time.Time) (id string, err error) {
	err = s.update(ctx, func(spent *spentV1) (time.Duration, error) {
		if spent.ID == "" {
			spent.ID = rand.Text()
		}
		id = spent.ID
		spent.prune(now)
		return spent.life(now), nil
	})
	return id, err
}

// spend records a token. It succeeds once for each token, on any replica, and never
// if the record that open named has been lost, since that may have had the token.
func (s spentTokens) spend(ctx context.Context, id string, token spentTokenV1, now time.Time) error {
	isToken := func(t spentTokenV1) bool { return t.Digest == token.Digest }
	return s.update(ctx, func(spent *spentV1) (time.Duration, error) {
		switch spent.prune(now); {
		case spent.ID != id:
			return 0, refuseToken("the store has lost the user's spent tokens since the challenge opened")
		case slices.ContainsFunc(spent.Tokens, isToken):
			return 0, refuseToken("it has answered a challenge already")
		case len(spent.Tokens) >= maxSpent:
			return 0, errTooManySpent
		}
		spent.Tokens = append(spent.Tokens, token)
		return spent.life(now), nil
	})
}
