package stepup

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// ageRule applies Config.ConfirmMinAge. It narrows what a challenge offers. Dynamic
// accepts a proof by any credential, offered or not, so the rule also judges the proof.
type ageRule struct {
	minAge time.Duration
	clock  *api.Clock
	do     func(api.Call) error // makes a request as the user
}

// narrow returns those of the offered credentials that are old enough, and when the next
// will be, or zero. If there are none, the error says when too.
func (r ageRule) narrow(offered []Credential, user userCredentials) (old []Credential, next time.Time, _ error) {
	known := datedCredentials(user)
	if slices.ContainsFunc(offered, Credential.isFactor) {
		factors, err := r.factors()
		if err != nil {
			return nil, next, err
		}
		known = append(known, factors...)
	}
	var soonest time.Time
	for _, c := range known.matching(offered) {
		switch added := known.added(c.key); {
		case isExternal(c.Credential) || r.isOld(added):
			old = append(old, c.Credential)
		case !added.IsZero() && (soonest.IsZero() || added.Before(soonest)):
			soonest = added
		}
	}
	if !soonest.IsZero() { // rounded up, since it is shown in whole seconds
		next = soonest.Add(r.minAge).Add(time.Second - 1).Truncate(time.Second)
	}
	if len(old) == 0 {
		return nil, next, fmt.Errorf("stepup: %w", &errs.TooNewError{At: next})
	}
	return old, next, nil
}

func (r ageRule) isOld(added time.Time) bool {
	return !added.IsZero() && !r.clock.Now().Before(added.Add(r.minAge))
}

// checkRequest judges the request that is to prove c, before it is sent. It returns
// the key of what that request proves, for checkReply.
func (r ageRule) checkRequest(c Credential, call api.Call) (proofKey, error) {
	var body struct {
		ID    string `json:"id"`
		RawID string `json:"rawId"`
	}
	encoded, err := json.Marshal(call.In)
	if err != nil || json.Unmarshal(encoded, &body) != nil || call.Path != c.proofRoute() {
		return proofKey{}, errNotOld(c.Kind)
	}
	switch {
	case c.isDevice(): // with no id, Dynamic would take a code from the default device
		if body.ID == "" || body.ID != c.ID {
			return proofKey{}, errNotOld(c.Kind)
		}
	case c.Kind == KindPasskey: // the browser chooses the passkey, whichever one was offered
		key := passkeyKey(body.RawID)
		return key, r.checkReply(key, nil)
	}
	return keyOf(c), nil
}

// checkReply judges a proof that Dynamic has accepted, by the dates that it has now:
// credentials may have been added or replaced since the challenge opened. user is the
// one in the proof's reply, or nil.
func (r ageRule) checkReply(key proofKey, user *wire.User) (err error) {
	var known datedList
	switch {
	case key.kind == KindExternal: // the app's own word
		return nil
	case Credential{Kind: key.kind}.isFactor():
		known, err = r.factors()
	case user != nil:
		known = datedCredentials(credentialsOf(user))
	case key.kind == KindSocial:
		// A later request will not do: the account that was used may be unlinked by then.
	default:
		user = new(wire.User)
		err = r.do(api.Call{Method: http.MethodGet, Path: "users", Out: user})
		known = datedCredentials(credentialsOf(user))
	}
	if err == nil && !r.isOld(known.added(key)) {
		return errNotOld(key.kind)
	}
	return err
}

func errNotOld(kind Kind) error {
	return errs.Mark(fmt.Errorf(
		"stepup: the %s that was used is too new to confirm with, or is no longer the user's: use another",
		Credential{Kind: kind}), ErrNoMethod)
}

// factors reads the user's authenticator apps and passkeys.
func (r ageRule) factors() (datedList, error) {
	var listed wire.Factors
	call := api.Call{Method: http.MethodGet, Path: "users/mfa/methods?verifiedOnly=true", Out: &listed}
	if err := r.do(call); err != nil {
		return nil, err
	}
	var factors datedList
	for _, d := range listed.Devices {
		if c := (Credential{ID: d.ID, Kind: Kind(d.Type), Alias: d.Alias}); c.isDevice() {
			factors = append(factors, dated{c, keyOf(c), d.VerifiedAt.Value})
		}
	}
	for _, p := range listed.Passkeys {
		c := Credential{ID: p.ID, Kind: KindPasskey, Alias: p.Alias}
		factors = append(factors, dated{c, passkeyKey(p.CredentialID), p.CreatedAt.Value})
	}
	return factors, nil
}

// proofKey is all that a proof shows about which credential made it. Several
// credentials can have the same key, such as two accounts at one provider.
type proofKey struct {
	kind Kind
	id   string // empty if it is not known
}

func keyOf(c Credential) proofKey {
	if c.Kind == KindSocial {
		return proofKey{c.Kind, c.Provider}
	}
	return proofKey{c.Kind, c.ID}
}

// passkeyKey takes WebAuthn's credential id, in either base64 alphabet.
func passkeyKey(credentialID string) proofKey {
	id, err := text.Base64(credentialID)
	if err != nil {
		id = nil
	}
	return proofKey{KindPasskey, string(id)}
}

// dated is a credential with the time at which the user added it.
type dated struct {
	Credential
	key   proofKey
	added time.Time
}

type datedList []dated

// datedCredentials leaves out factors, whose dates come from another route.
func datedCredentials(user userCredentials) (list datedList) {
	for _, c := range user {
		if c.isReauth() || isExternal(c.Credential) {
			list = append(list, dated{c.Credential, keyOf(c.Credential), c.verifiedAt})
		}
	}
	return list
}

// added returns the date of the newest credential with this key. It returns zero if
// there is none, or if one of them has no date.
func (list datedList) added(key proofKey) (newest time.Time) {
	for _, c := range list {
		switch {
		case c.key != key:
		case key.id == "" || c.added.Unix() <= 0: // JavaScript turns a null date into 1970
			return time.Time{}
		case c.added.After(newest):
			newest = c.added
		}
	}
	return newest
}

// matching returns the entries for the offered credentials, in the order of the offer.
// The check may give a factor another id than the list does, so a factor that is not
// found stands for all those of its kind.
func (list datedList) matching(offered []Credential) (found datedList) {
	for _, want := range offered {
		same := func(c dated) bool { return c.Kind == want.Kind && c.ID == want.ID }
		byKind := want.isFactor() && !slices.ContainsFunc(list, same)
		for _, c := range list {
			if (same(c) || byKind && c.Kind == want.Kind) && !slices.Contains(found, c) {
				found = append(found, c)
			}
		}
	}
	return found
}
