// Package claims reads Dynamic's JWTs, and the key set in which an environment publishes
// the keys that sign them.
//
// Parse checks no signature, so a claim is never a reason to trust a JWT. The client
// reads claims only to know when to present a token.
package claims

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup/internal/wire"
)

// MaxSize is the length of the longest token that Parse accepts.
const MaxSize = 16 << 10

// The words of a session's scope claim. A customer can add words of their own.
const (
	// Finished marks a sign-in that has no step left, unless a word below is beside it.
	Finished = "user:basic"

	WantsMFA     = "requiresAdditionalAuth"
	WantsDevice  = "device:register"
	WantsProfile = "userDataForm"
)

var (
	errTooLarge  = errors.New("it is over the limit of 16 KiB")
	errMalformed = errors.New("it is not a JWT")
)

// Claims holds what the SDK reads from a session or an elevated token.
type Claims struct {
	jwt.RegisteredClaims
	Scope          *string              `json:"scope"`
	SingleUse      *bool                `json:"singleUse"`
	SingleUseSnake *bool                `json:"single_use"`
	EnvironmentID  string               `json:"environment_id"`
	SessionID      string               `json:"sid"`
	OriginalID     string               `json:"originalSid"`
	RefreshExp     *jwt.NumericDate     `json:"refreshExp"`
	SessionKey     wire.Lenient[string] `json:"session_public_key"`
	Hashes         struct {
		ExternalUser string `json:"externalUser"`
	} `json:"verifiedCredentialsHashes"`
}

// Parse reads token. A token that parses is safe to put in a header, and an
// error never quotes it.
func Parse(token string) (*Claims, error) {
	if len(token) > MaxSize {
		return nil, errTooLarge
	}
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errMalformed
	}
	var c Claims
	_, _, err := jwt.NewParser(jwt.WithPaddingAllowed()).ParseUnverified(token, &c)
	// An algorithm that golang-jwt lacks is the server's business.
	if err != nil && !errors.Is(err, jwt.ErrTokenUnverifiable) {
		return nil, errMalformed
	}
	return &c, nil
}

// Scopes returns the words of the scope claim. It is nil only if there is no such claim.
func (c *Claims) Scopes() []string {
	if c.Scope == nil {
		return nil
	}
	return append([]string{}, strings.Fields(*c.Scope)...)
}

// IsFinished reports whether the scope is that of a sign-in with no step left.
func (c *Claims) IsFinished() bool {
	words := c.Scopes()
	return slices.Contains(words, Finished) && !slices.ContainsFunc(words, IsPending)
}

// IsPending reports whether a word of the scope names a step that a sign-in lacks.
func IsPending(word string) bool {
	return word == WantsMFA || word == WantsDevice || word == WantsProfile
}

// SignInID returns the id that a session keeps when it is refreshed. If Dynamic
// sends no originalSid, that is the session's own id, which a refresh changes.
func (c *Claims) SignInID() string { return cmp.Or(c.OriginalID, c.SessionID) }

// HasSingleUseClaim reports whether either spelling of the claim is present, true or
// false. Only an elevated token has it.
func (c *Claims) HasSingleUseClaim() bool { return c.SingleUse != nil || c.SingleUseSnake != nil }

// IsSingleUse reports whether either spelling of the claim is true, or the token is
// for an export, which is always single-use.
func (c *Claims) IsSingleUse() bool {
	isTrue := func(claim *bool) bool { return claim != nil && *claim }
	return isTrue(c.SingleUse) || isTrue(c.SingleUseSnake) || slices.Contains(c.Scopes(), "wallet:export")
}

// Time returns the time of a date claim, or the zero time if it is absent.
func Time(d *jwt.NumericDate) time.Time {
	if d == nil {
		return time.Time{}
	}
	return d.Time
}

// Unix returns the Unix time of a date claim, or zero if it is absent.
func Unix(d *jwt.NumericDate) int64 {
	if d == nil {
		return 0
	}
	return d.Unix()
}
