package session

import (
	"slices"
	"sync"
)

// holdState says what a client has shown about itself, and so what it may do with its
// store. To seed a store is to put a JWT in it, while it is empty, without asking Dynamic.
type holdState int

const (
	// proven: Dynamic has accepted a session from the client, or the app gave it no JWT.
	proven holdState = iota
	// signedIn: the client has signed in, but has yet to store that session. It may seed.
	signedIn

	// given: the app gave a JWT, which has yet to meet the store. It may seed.
	given
	// unproven: that JWT has met the store, so an empty store now means a sign-out.
	unproven
	// setting: like given, for a JWT of SetSession. If another sign-in is stored first,
	// the JWT is to replace it, and is not to share its tokens.
	setting
	// replacing: like setting, but it may not seed.
	replacing

	// signingOut: SignOut has yet to read the store. The client does not know which
	// sign-in it has to end there, and so uses none.
	signingOut
	// signedOut: the client uses a session that another client stores later.
	signedOut
	// signedOutUnproven: the client uses no stored session.
	signedOutUnproven
)

// holdEvent is something that moves a hold to another state.
type holdEvent int

const (
	seedTried   holdEvent = iota // the client has seeded the store, or another was faster
	foundUsable                  // the store holds a session that the client may use
	accepted                     // Dynamic has accepted a session from the client
	storeRead                    // SignOut has read the store
)

// hold is one client's hold on its session. Its methods return changed copies.
type hold struct {
	state holdState
	// own is the client's own JWT, if any: from Config.Session, SetSession or a sign-in.
	own *Session
	// user, if it is set, is the only user whose stored session the client may use.
	user string
	// signOuts counts the calls to SignOut, so that work which began before one can tell.
	signOuts int
	// lastUsed is the stored session that the client last used, or nil. A sign-out ends
	// it even if the store cannot be read.
	lastUsed *record
	// written is closed once the attempt to store own has ended. It is nil if there was none.
	written chan struct{}
}

// isWriting reports whether the client's own JWT is on its way to the store.
func (h hold) isWriting() bool {
	select {
	case <-h.written:
		return false
	default:
		return h.written != nil
	}
}

func (h hold) isProven() bool    { return h.in(proven, signedIn, signingOut, signedOut) }
func (h hold) isSignedOut() bool { return h.in(signingOut, signedOut, signedOutUnproven) }
func (h hold) readsStore() bool  { return !h.in(signingOut, signedOutUnproven) }
func (h hold) maySeed() bool     { return h.in(signedIn, given, setting) }
func (h hold) mustReplace() bool { return h.in(setting, replacing) }

func (h hold) in(states ...holdState) bool { return slices.Contains(states, h.state) }

// owns reports whether s is the client's own JWT.
func (h hold) owns(s *Session) bool { return h.own.JWT() == s.JWT() }

// sameAs reports whether the app has neither signed out nor set another session since
// earlier was read.
func (h hold) sameAs(earlier hold) bool {
	setAgain := h.mustReplace() && !earlier.mustReplace()
	return h.owns(earlier.own) && h.signOuts == earlier.signOuts && !setAgain
}

// allows reports whether the client has a right to the stored session.
func (h hold) allows(stored record) bool {
	if stored.session == nil {
		return false
	}
	// A JWT that Dynamic has not accepted may be forged. So a client that is tied to a
	// user takes such a session only if it is the client's own.
	isUsers := h.user == "" || h.user == stored.session.User && stored.Accepted()
	return h.isProven() && isUsers || stored.descendsFrom(h.own)
}

// after is the hold once e has happened.
func (h hold) after(e holdEvent) hold {
	switch {
	case e == storeRead:
		if h.state == signingOut {
			h.state = signedOut
		}
	case h.isSignedOut():
	case e == accepted || h.isProven():
		h.state = proven
	case e == seedTried && h.mustReplace():
		h.state = replacing
	default:
		h.state = unproven
	}
	return h
}

// withUse is the hold once the client has read a stored session that it may use.
func (h hold) withUse(stored *record) hold {
	h.lastUsed = stored
	return h.after(foundUsable)
}

// withJWT is the hold once the app has given the client a JWT.
func (h hold) withJWT(jwt *Session, state holdState) hold {
	h.state, h.own, h.user = state, jwt, jwt.User
	return h
}

// withSignIn is the hold once the client has signed in.
func (h hold) withSignIn(s *Session) hold {
	next := h.withJWT(s, signedIn)
	if h.user == "" && h.isProven() {
		next.user = "" // it was never given a JWT, and goes on using what the store holds
	}
	return next
}

// withSignOut is the hold from the moment that SignOut is called.
func (h hold) withSignOut() hold {
	next := hold{state: signedOutUnproven, user: h.user, signOuts: h.signOuts + 1}
	if h.isProven() {
		next.state = signingOut
	}
	return next
}

// holder keeps a client's hold. Nothing changes it from within a store's Update, which
// may run its callback many times, or not at all.
type holder struct {
	mu   sync.Mutex
	hold hold
}

func (k *holder) get() hold {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.hold
}

// change replaces the hold with what f makes of it, if f returns true.
func (k *holder) change(f func(hold) (hold, bool)) (before, after hold, ok bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	before = k.hold
	if after, ok = f(before); ok {
		k.hold = after
	}
	return before, after, ok
}

// note applies an event that happened under an earlier hold, unless that is out of date.
func (k *holder) note(earlier hold, e holdEvent) {
	k.change(func(now hold) (hold, bool) { return now.after(e), now.sameAs(earlier) })
}
