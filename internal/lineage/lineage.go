// Package lineage reads and writes tokenstate.State.Login, which records where a
// stored session came from.
//
// The text is fields with dots between them: a random id, the digest of the
// sign-in's first JWT, and the digests of its latest JWTs, oldest first. A final
// "!" says that a refresh has begun. The first release wrote only the id.
package lineage

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"
)

// maxRecent is how many of the latest JWTs are remembered.
const maxRecent = 8

// Lineage is a parsed Login. Its methods return changed copies.
type Lineage struct {
	// ID names one user's time in the store, from sign-in to sign-out. It tells a
	// late reply from a current one.
	ID string
	// Refreshing is set while a refresh may have ended the stored session.
	Refreshing bool

	first  string
	recent []string // empty until Dynamic has accepted the session
}

// ID returns the random part of a Login, which is the only part to compare.
func ID(login string) string {
	id, _, _ := strings.Cut(login, ".")
	return id
}

// Parse reads a Login.
func Parse(login string) Lineage {
	id, digests, ok := strings.Cut(login, ".")
	if !ok {
		return Lineage{ID: id}
	}
	digests, refreshing := strings.CutSuffix(digests, "!")
	fields := strings.Split(digests, ".")
	return Lineage{ID: id, Refreshing: refreshing, first: fields[0], recent: fields[1:]}
}

// String returns the Login to store.
func (l Lineage) String() string {
	if l.first == "" {
		return l.ID
	}
	login := strings.Join(append([]string{l.ID, l.first}, l.recent...), ".")
	if l.Refreshing {
		login += "!"
	}
	return login
}

// Seed starts a lineage at a JWT that Dynamic has yet to accept.
func Seed(id, jwt string) Lineage { return Lineage{ID: id, first: digest(jwt)} }

// Start starts a lineage at a JWT that Dynamic has issued or accepted.
func Start(id, jwt string) Lineage { return Seed(id, jwt).Add(jwt) }

// Add records jwt as the latest of the lineage.
func (l Lineage) Add(jwt string) Lineage {
	if d := digest(jwt); !slices.Contains(l.recent, d) {
		l.recent = append(slices.Clone(l.recent[max(0, len(l.recent)-maxRecent+1):]), d)
	}
	return l
}

// Has reports whether jwt is the first JWT or one of the latest.
func (l Lineage) Has(jwt string) bool {
	d := digest(jwt)
	return d == l.first || slices.Contains(l.recent, d)
}

// SameStart reports whether both lineages began with the same JWT.
func (l Lineage) SameStart(other Lineage) bool { return l.first == other.first }

// Accepted reports whether Dynamic is known to have accepted the session.
func (l Lineage) Accepted() bool { return len(l.recent) > 0 }

// digest is the first 128 bits of SHA-256, which is short enough for a keyring
// entry and too long to find a second JWT for.
func digest(jwt string) string {
	sum := sha256.Sum256([]byte(jwt))
	return base64.RawURLEncoding.EncodeToString(sum[:16])
}
