// Package approval ties a proof to the one call that the person approved.
//
// A binding is the name of that call, and goes in tokenstate.Token.For. Each kind has its
// own first word, so that a name of one kind never equals a name of another. The package
// also has what the root and backend must agree on about Confirm: how its approval is held,
// and what a saved challenge says about its operation.
package approval

import (
	"crypto/rand"
	"time"

	"github.com/stepup-go/stepup/internal/stored"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	// Scope is the scope of an approval, which is held like a token. It has a space,
	// so no scope of a real token can equal it.
	Scope = "stepup confirm"
	life  = 5 * time.Minute

	// ChallengeLife is how long a saved challenge or a pending proof is good. It is as
	// long as Dynamic keeps counting attempts at one code.
	ChallengeLife = 10 * time.Minute
)

// New returns an approval that passes one Confirm with this binding name. now is the time
// on Dynamic's clock.
func New(name string, now time.Time) tokenstate.Token {
	return tokenstate.Token{
		JWT: rand.Text(), Scopes: []string{Scope}, SingleUse: true, ExpiresAt: now.Add(life), For: name,
	}
}

// ChallengeFormat is the format of stepup.Challenge.Save.
var ChallengeFormat = stored.TextFormat{Name: "saved challenge", Letter: "c", Newest: 2}

// Version returns the version of a saved challenge or a pending proof with this binding.
// It is 2 under ConfirmMinAge, so that a release which would not apply the age refuses
// the text.
func Version(name string) int {
	if MinAge(name) > 0 {
		return 2
	}
	return 1
}

// Challenge is the part of a saved challenge that an approval is made from.
type Challenge struct {
	// Binding names the call that asked.
	Binding string `json:"for"`
	Expires int64  `json:"exp"`
	// NextOld is when the next credential will reach the minimum age, or is zero.
	NextOld time.Time `json:"nextOld"`
}

// ReadChallenge reads the text of stepup.Challenge.Save.
func ReadChallenge(text []byte) (c Challenge, err error) {
	err = ChallengeFormat.Decode(text, &c)
	return c, err
}

// Version implements stored.Value.
func (c Challenge) Version() int { return Version(c.Binding) }

// SavedAt returns the second at which the challenge was saved, on Dynamic's clock.
func (c Challenge) SavedAt() time.Time { return time.Unix(c.Expires, 0).Add(-ChallengeLife) }
