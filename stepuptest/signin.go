package stepuptest

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
)

// step is what a sign-in waits for. The steps come in this order.
type step int

const (
	stepDevice    step = iota // an emailed link
	stepMFA                   // a factor's proof, or the enrolment of a first factor
	stepSaveCodes             // word that the recovery codes are saved
	stepProfile               // required fields
	finished
)

// pendingWords are the scopes that name a step. Unsaved codes have none.
var pendingWords = map[step]string{
	stepDevice: "device:register", stepMFA: "requiresAdditionalAuth", stepProfile: "userDataForm",
}

// scopeAt returns the scope claim of a session that is at a step.
func scopeAt(at step, settings *Settings) string {
	var words []string
	word, named := pendingWords[at]
	if at == finished || named && settings.BasicWhilePending {
		words = append(words, "user:basic")
	}
	if named {
		words = append(words, word)
	}
	return strings.Join(append(words, settings.ExtraScopes...), " ")
}

// firstStep returns the first step, from this one on, that the user has to take.
func (c *call) firstStep(from step) step {
	u, settings := c.user, &c.settings
	knownDevice := c.device != "" && slices.Contains(u.deviceKeys, c.device)
	needed := [...]bool{
		stepDevice:    settings.DeviceRegistration && !knownDevice,
		stepMFA:       settings.RequireMFA || u.hasMFA(),
		stepSaveCodes: settings.RequireSavedCodes && u.hasUnsavedCodes(),
		stepProfile:   len(u.lacks(settings.RequiredFields)) > 0,
		finished:      true,
	}
	return from + step(slices.Index(needed[from:], true))
}

// signIn starts a session for the owner of a proved credential, or for a new user.
func (c *call) signIn(proved credential) (any, error) {
	publicKey, err := c.sessionKey()
	if err != nil {
		return nil, err
	}
	from := stepDevice
	user, cred := c.owner(proved)
	if user == nil {
		user = c.addUser(proved)
		cred, user.deviceKeys, from = user.credentials[0], []string{c.device}, stepMFA
	}
	c.user = user
	c.session = c.newSession(user, cred, c.firstStep(from), c.origin(), c.now)
	c.session.publicKey = publicKey
	if c.session.step == stepDevice {
		c.sendRegistration()
	}
	return c.verified(), nil
}

// sessionKey returns the public key that a sign-in asks to be bound to, if any.
func (c *call) sessionKey() (string, error) {
	var in struct{ SessionPublicKey string }
	_ = c.decode(&in) // the route has read the body already
	header := c.req.Header.Get("X-Dyn-Session-Public-Key")
	public := cmp.Or(in.SessionPublicKey, header)
	if public != "" && (parseP256(public) == nil || cmp.Or(header, public) != public) {
		return "", refuse(http.StatusBadRequest, "", "The session key must be one compressed P-256 point, in hex")
	}
	return public, nil
}

// advance moves an unfinished sign-in to its first step from this one on.
func (c *call) advance(from step) {
	if next := c.firstStep(from); next > c.session.step {
		c.supersede(next)
	}
}

// passMFA records that a factor was proved or enrolled. A passkey that only
// signs in is none.
func (c *call) passMFA() {
	if c.user.hasMFA() {
		c.advance(stepMFA + 1)
	}
}

// enrolling reports whether the session waits for its user's first factor.
func (s *session) enrolling() bool { return s.step == stepMFA && !s.user.hasMFA() }

// may reports whether the session has come far enough for a route.
func (s *session) may(a access) bool {
	switch {
	case s.step == finished || a == signingIn:
		return true
	case a == enrolment:
		return s.enrolling()
	}
	return a == onboarding && s.step > stepMFA
}
