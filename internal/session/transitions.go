package session

import (
	"errors"

	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/tokenstate"
)

// This file has the changes of the stored session. Each function takes the
// stored state and an event, and returns the next state. None has a side effect,
// and each can be applied twice, so a write whose reply was lost can be repeated.
//
// Two facts keep a forged JWT from gaining anything:
//
//   - Only applySeed stores a JWT that Dynamic has not accepted, and only in an
//     empty store.
//   - Only a JWT's own descendants join its lineage. Any other JWT that replaces
//     it starts a new one.
//
// newID is the random id to store if the change signs a user in or out.

// record is the session part of a stored state, parsed.
type record struct {
	session *Session // nil if none is stored, or it cannot be read
	lineage.Lineage
	legacy bool // see legacy.go
}

func recordOf(state tokenstate.State) record {
	stored, _ := parse(state.Session, "")
	return newRecord(stored, state.Login)
}

func newRecord(stored *Session, login string) record {
	return record{session: stored, Lineage: lineage.Parse(login)}.withLegacyLineage()
}

// descendsFrom reports whether the stored session is s, or came from it.
func (r record) descendsFrom(s *Session) bool { return r.session != nil && s != nil && r.Has(s.JWT()) }

// stillHolds reports whether the store still holds the sign-in that sent was read from.
func (r record) stillHolds(sent record) bool {
	return r.ID == sent.ID && (r.descendsFrom(sent.session) || sameSession(r.session, sent.session))
}

// isSessionOf reports whether nothing but proofs has changed the session since seen.
func (r record) isSessionOf(seen record) bool {
	return r.ID == seen.ID && (seen.session == nil || sameSession(r.session, seen.session))
}

func with(state tokenstate.State, s *Session, l lineage.Lineage) tokenstate.State {
	state.Session, state.Login = s.JWT(), l.String()
	return state
}

// cleared drops the session and the tokens. The used TOTP period stays, so that a
// bot which signs in again does not repeat its last code.
func cleared(state tokenstate.State) tokenstate.State {
	return tokenstate.State{TOTPUsedUntil: state.TOTPUsedUntil}
}

// applySeed puts a JWT that Dynamic has yet to accept in an empty store.
func applySeed(state tokenstate.State, own *Session, newID string) tokenstate.State {
	if state.Session != "" {
		return state
	}
	return with(cleared(state), own, lineage.Seed(newID, own.JWT()))
}

// applyAccepted records that Dynamic has accepted a seed.
func applyAccepted(state tokenstate.State, seed *Session) tokenstate.State {
	stored := recordOf(state)
	if state.Session != seed.JWT() || stored.Accepted() {
		return state
	}
	return with(state, seed, stored.Add(seed.JWT()))
}

// replaceSession stores a session that Dynamic has just issued or accepted, whatever
// is there. The tokens stay only if it is the same user's.
func replaceSession(state tokenstate.State, next *Session, newID string) tokenstate.State {
	stored := recordOf(state)
	switch {
	case stored.Accepted() && sameSignIn(stored.session, next):
		stored.Refreshing = stored.Refreshing && sameSession(stored.session, next)
		return with(state, next, stored.Add(next.JWT()))
	case sameUser(stored.session, next):
		return with(state, next, lineage.Start(stored.ID, next.JWT()))
	case stored.session != nil:
		state = tokenstate.State{} // another user's TOTP period is not this one's
	}
	return with(cleared(state), next, lineage.Start(newID, next.JWT()))
}

// applySignIn stores the session of a sign-in, which always wins. An approval for
// Confirm does not outlast the session that made it, which may have been revoked.
func applySignIn(state tokenstate.State, next *Session, newID string) tokenstate.State {
	for _, token := range state.Tokens {
		if approval.IsConfirm(token.For) {
			state.Remove(token.JWT)
		}
	}
	return replaceSession(state, next, newID)
}

// offerChange stores a JWT that Dynamic accepted while the store held seen. If the store
// has changed since, another replica may have stored that JWT and then ended it. The change
// then fails with errOutdated, and Dynamic must be asked again.
type offerChange func(state tokenstate.State, seen record, own *Session, newID string) (tokenstate.State, error)

var errOutdated = errors.New("the session has changed since Dynamic was asked")

// applyConfigured offers Config.Session. A stored session of the same user wins if it
// is accepted too, and is not older.
func applyConfigured(state tokenstate.State, seen record, own *Session, newID string) (tokenstate.State, error) {
	stored := recordOf(state)
	switch {
	case stored.ID != seen.ID || state.Session == "":
		return state, errOutdated
	case !stored.Accepted() || !sameUser(stored.session, own) || stored.session.issued < own.issued:
		return replaceSession(state, own, newID), nil
	}
	return applyAdoption(state, own), nil
}

// applySetSession offers the JWT of SetSession, which always wins. The tokens stay only
// if it is the same sign-in.
func applySetSession(state tokenstate.State, seen record, own *Session, newID string) (tokenstate.State, error) {
	stored := recordOf(state)
	switch {
	case stored.Accepted() && stored.descendsFrom(own):
		return state, nil // another call has stored it meanwhile
	case !stored.isSessionOf(seen):
		return state, errOutdated
	case sameUser(stored.session, own) && !sameSignIn(stored.session, own):
		state = cleared(state)
	}
	return replaceSession(state, own, newID), nil
}

// applyFallBack offers the client's own JWT in place of one that Dynamic has refused.
func applyFallBack(state tokenstate.State, refused record, own *Session, newID string) (tokenstate.State, error) {
	if !recordOf(state).isSessionOf(refused) {
		return state, errOutdated
	}
	return applySignIn(state, own, newID), nil
}

// applyReply offers the session in a reply to a call that was made with sent. It
// loses if it is older than the stored one, or if it only prolongs a session that
// a refresh has ended since.
func applyReply(state tokenstate.State, sent record, next *Session) tokenstate.State {
	stored := recordOf(state)
	if !stored.stillHolds(sent) || next.issued < stored.session.issued {
		return state
	}
	if stored.descendsFrom(next) {
		return applyAccepted(state, next)
	}
	refreshed := stored.session.id != sent.session.id
	if refreshed && next.id == sent.session.id {
		return state
	}
	stored.Refreshing = stored.Refreshing && next.id == stored.session.id
	return with(state, next, stored.Add(next.JWT()))
}

// applyRefreshing marks a refresh of sent as begun, or as failed.
func applyRefreshing(state tokenstate.State, sent record, refreshing bool) tokenstate.State {
	stored := recordOf(state)
	if stored.ID != sent.ID || !sameSession(stored.session, sent.session) {
		return state
	}
	stored.Refreshing = refreshing
	return with(state, stored.session, stored.Lineage)
}

// applyRefresh stores the reply to a refresh of sent. The refresh has ended every
// JWT of that session, so it wins over them whatever their dates.
func applyRefresh(state tokenstate.State, sent record, next *Session) tokenstate.State {
	stored := recordOf(state)
	if !stored.stillHolds(sent) {
		return state
	}
	if stored.descendsFrom(next) || !sameSession(stored.session, sent.session) {
		return applyRefreshing(applyReply(state, sent, next), sent, false)
	}
	stored.Refreshing = false
	return with(state, next, stored.Add(next.JWT()))
}

// applySignOut ends one sign-in, however it has been refreshed since, and leaves a
// later one alone. It stores a new id even in an empty store, so that a
// compare-and-swap which was sent earlier cannot land afterwards.
func applySignOut(state tokenstate.State, ending record, newID string) tokenstate.State {
	if stored := recordOf(state); stored.session != nil && !stored.isSignInOf(ending) {
		return state
	}
	state = cleared(state)
	state.Login = newID
	return state
}

// isSignInOf reports whether r came from the same sign-in as earlier, whatever their ids.
func (r record) isSignInOf(earlier record) bool {
	return r.descendsFrom(earlier.session) || r.session != nil && earlier.session != nil && r.SameStart(earlier.Lineage)
}
