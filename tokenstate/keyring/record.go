package keyring

import (
	"slices"
	"time"

	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/tokenstate"
)

// record is the part of a State that goes to the keyring.
type record struct {
	Session       string `json:"session,omitempty"`
	Login         string `json:"login,omitempty"`
	TOTPUsedUntil int64  `json:"totpUsedUntil,omitempty"`
}

// recordOf leaves out the Login of a signed-out state, so that a sign-out
// deletes the entry.
func recordOf(state *tokenstate.State) record {
	var r record
	if state.Session != "" {
		r.Session, r.Login = state.Session, state.Login
	}
	if !state.TOTPUsedUntil.IsZero() {
		r.TOTPUsedUntil = state.TOTPUsedUntil.Unix()
	}
	return r
}

func (r record) signedIn() bool { return r.Session != "" }

// sameID reports whether both have the same id in Login, or both are signed out.
func (r record) sameID(other record) bool {
	return r.signedIn() == other.signedIn() && lineage.ID(r.Login) == lineage.ID(other.Login)
}

// sameSignIn is sameID that also tells a refresh from a user who signs in again
// without signing out. That keeps the id, but starts the digests afresh.
func (r record) sameSignIn(other record) bool {
	a, b := lineage.Parse(r.Login), lineage.Parse(other.Login)
	related := a.SameStart(b) || a.Has(other.Session) || b.Has(r.Session)
	return r.sameID(other) && related
}

func (r record) sameJWT(other record) bool { return r.Session == other.Session }

func (r record) sameSession(other record) bool { return r.sameJWT(other) && r.Login == other.Login }

// applyTo makes r the record of state. Tokens last as long as the id in Login.
func (r record) applyTo(state *tokenstate.State) {
	held := recordOf(state)
	if !r.sameID(held) {
		state.Tokens = nil
	}
	if !r.sameSession(held) {
		state.Session, state.Login = r.Session, r.Login
	}
	state.TOTPUsedUntil = time.Time{}
	if r.TOTPUsedUntil != 0 {
		state.TOTPUsedUntil = time.Unix(r.TOTPUsedUntil, 0)
	}
}

// maxReplaced bounds what is remembered while the keyring stays out of order.
const maxReplaced = 16

// unsaved describes changes that are in memory, and not known to be in the keyring.
type unsaved struct {
	// replaced has what the keyring last held, and then the records that memory
	// has held since. A write that failed or timed out may have stored any of them.
	replaced []record
	// signIn is set if the changes include a sign-in, and lastSignOut is then
	// what files.lastSignOut returned at the time.
	signIn      bool
	lastSignOut string
}

func (u *unsaved) add(replaced record) {
	if slices.ContainsFunc(u.replaced, replaced.sameSession) {
		return
	}
	if len(u.replaced) == maxReplaced {
		u.replaced = slices.Delete(u.replaced, maxReplaced/2, maxReplaced/2+1)
	}
	u.replaced = append(u.replaced, replaced)
}

// merge decides between ours, the record in memory, and found, the one in the
// keyring. Ours wins unless another process has done something that outranks it.
func (u *unsaved) merge(ours, found record, lastSignOut string) record {
	wasOurs := func(same func(record) bool) bool { return same(ours) || slices.ContainsFunc(u.replaced, same) }
	winner := ours
	switch {
	case !wasOurs(found.sameSignIn):
		winner = found // another process signed in or out
	case u.signIn && lastSignOut != u.lastSignOut:
		winner = record{} // another process signed out after our sign-in
	case !found.sameSignIn(ours):
		// We signed in or out, which outranks a refresh of the sign-in before.
	case !wasOurs(found.sameJWT):
		winner = found // another process got a new JWT
	case found.sameJWT(ours) && !wasOurs(found.sameSession):
		winner = found // another process changed Login, and we have no newer JWT
	}
	winner.TOTPUsedUntil = max(ours.TOTPUsedUntil, found.TOTPUsedUntil)
	return winner
}
