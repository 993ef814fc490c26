package session

// access is what one client has shown about itself, which decides what it may do
// with its store. A client replaces its access whole, and never changes one.
type access struct {
	// given is the client's own JWT: from Config.Session, SetSession or its last sign-in.
	given *Session
	// user, if it is set, is the only user whose stored session the client may use.
	user string
	// unproven is set until Dynamic has accepted a session from this client. Until
	// then the client may use only a stored session that descends from given.
	unproven bool
	// offered is set once given has met the store. A store that is empty after that
	// was signed out, and is not seeded again.
	offered bool
	// displacing is set while given is from SetSession, and has yet to be seen in the
	// store. It is to replace any other sign-in there, and is not to share its tokens.
	displacing bool

	// signOuts counts calls to SignOut, each of which overtakes a sign-in under way.
	signOuts uint32
	// signedOut lasts from a SignOut to this client's next sign-in.
	signedOut bool
	// storeClosed is set from the start of a SignOut until it has read the store. If
	// it cannot, the client does not know what it failed to end, and so uses nothing
	// that is stored.
	storeClosed bool
}

// holds reports whether s is the client's own JWT.
func (a *access) holds(s *Session) bool { return s != nil && a.given.JWT() == s.JWT() }

// continues reports whether a reply to a request that was made under then says anything
// about a. It does not if the app has since signed out, or asked for another sign-in.
func (a *access) continues(then *access) bool {
	return a.holds(then.given) && a.signOuts == then.signOuts && (then.displacing || !a.displacing)
}

// allows reports whether the client may use the stored session.
func (a *access) allows(stored record) bool {
	switch {
	case stored.session == nil:
		return false
	case stored.descendsFrom(a.given):
		return true
	case a.unproven:
		return false
	}
	// A seed may be anyone's forgery. Only a client that has never had a JWT of its
	// own takes what it finds.
	return a.user == "" || a.user == stored.session.User && stored.Accepted()
}

// withGiven is the access of a client that has been given a JWT, which proves nothing yet.
func (a access) withGiven(given *Session) access {
	return access{given: given, user: given.User, unproven: true, signOuts: a.signOuts}
}

// withDisplacing is withGiven for a JWT that SetSession has yet to store.
func (a access) withDisplacing(given *Session) access {
	a = a.withGiven(given)
	a.displacing = true
	return a
}

// withOffer is the access once given has met the store.
func (a access) withOffer() access {
	a.offered = true
	return a
}

// withProof is the access after Dynamic has accepted a session from the client.
func (a access) withProof() access {
	a.unproven, a.displacing, a.offered = false, false, true
	return a
}

// withSignIn is the access after the client has signed in by itself.
func (a access) withSignIn(s *Session) access {
	next := access{given: s, signOuts: a.signOuts}
	if a.user != "" {
		next.user = s.User
	}
	return next
}

// withSignOut is the access from the moment that SignOut is called.
func (a access) withSignOut() access {
	a.given, a.signOuts, a.signedOut, a.storeClosed = nil, a.signOuts+1, true, true
	return a
}
