package stepup

import (
	"cmp"
	"context"
	"slices"

	"github.com/stepup-go/stepup/internal/wire"
)

// offer lists what the user may prove. It follows the check where that is of
// use, and works the list out from the user's factors and credentials where not.
func (c *Client) offer(ctx context.Context, login string, checked wire.Checked) ([]Credential, error) {
	held, err := c.load(ctx, login)
	if err != nil {
		return nil, err
	}
	listed := listedIn(checked)
	if len(listed) == 0 {
		if listed, err = c.factors(ctx, call{login: login}, true); err != nil {
			return nil, err
		}
	}
	if !slices.ContainsFunc(listed, Credential.isFactor) {
		return c.offerReauth(ctx, login, listed)
	}

	offered := slices.DeleteFunc(listed, func(cred Credential) bool {
		return cred.isReauth() || cred.Kind == KindRecoveryCode
	})
	// A backend assertion stands in for MFA. Only then is the user worth a request.
	external := func(cred Credential) bool { return cred.Kind == KindExternal }
	if held.session.external || slices.ContainsFunc(offered, external) {
		offered = slices.DeleteFunc(offered, external)
		user, err := c.user(ctx, login, func([]linked) bool { return true })
		if err != nil {
			return nil, err
		}
		offered = appendWhere(offered, user, func(l linked) bool { return external(l.Credential) })
	}
	return append(offered, recoveryCode), nil
}

// offerReauth fills in the check's entries, which have no address or number.
func (c *Client) offerReauth(ctx context.Context, login string, listed []Credential) ([]Credential, error) {
	user, err := c.user(ctx, login, func(user []linked) bool {
		return len(listed) > 0 && !slices.ContainsFunc(listed, func(entry Credential) bool { return indexOf(user, entry.ID) < 0 })
	})
	if err != nil {
		return nil, err
	}
	var offered []Credential
	for _, entry := range listed {
		switch i := indexOf(user, entry.ID); {
		case i >= 0:
			offered = appendWhere(offered, user[i:i+1], func(linked) bool { return true })
		case entry.isReauth(): // the ids do not match after all, so go by kind
			offered = appendWhere(offered, user, func(l linked) bool { return l.Kind == entry.Kind && l.signsIn })
		case entry.Kind != KindExternal:
			offered = append(offered, entry)
		}
	}
	unlisted := len(offered) == 0
	return appendWhere(offered, user, func(l linked) bool {
		return l.Kind == KindExternal || unlisted && l.isReauth() && l.signsIn
	}), nil
}

// appendWhere adds the credentials that match, once each, and never an embedded wallet.
func appendWhere(offered []Credential, user []linked, match func(linked) bool) []Credential {
	for _, l := range user {
		if match(l) && !l.Embedded && !slices.Contains(offered, l.Credential) {
			offered = append(offered, l.Credential)
		}
	}
	return offered
}

// listedIn returns the check's entries, its default first.
func listedIn(checked wire.Checked) []Credential {
	var listed []Credential
	for _, entry := range checked.Credentials {
		cred := Credential{ID: entry.ID, Kind: Kind(cmp.Or(entry.Type, entry.Format)), Alias: entry.Alias}
		if byFormat := (Credential{Kind: Kind(entry.Format)}); !cred.isFactor() && (byFormat.isReauth() || byFormat.Kind == KindExternal) {
			cred.Kind = byFormat.Kind
		}
		if entry.ID == checked.DefaultID && entry.ID != "" {
			listed = slices.Insert(listed, 0, cred)
		} else {
			listed = append(listed, cred)
		}
	}
	return listed
}
