package stepup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/internal/wire"
)

// checker asks Dynamic which scopes need a proof, and works out what the user may prove.
type checker struct {
	ungated *caller
	cache   *scopeCache
}

// check returns those of n's scopes that need a proof and, if any does, the credentials
// to offer. Under a minimum age it also sets n.nextOld.
func (c checker) check(ctx context.Context, n *tokenRequest) ([]Scope, []Credential, error) {
	required, listed, err := c.required(ctx, n.snap, n.scopes, n.forced)
	if err != nil || len(required) == 0 {
		return nil, nil, err
	}
	offered, err := c.offer(ctx, n.snap, listed)
	if err == nil && len(offered) == 0 {
		err = fmt.Errorf("stepup: the user has no credential with which to step up for %s: %w", required, ErrNoMethod)
	}
	if minAge := approval.MinAge(n.binding); err == nil && minAge > 0 {
		offered, n.nextOld, err = c.oldEnough(ctx, n.snap, offered, minAge)
	}
	return required, offered, err
}

// oldEnough narrows an offer to the credentials that the user has had for minAge.
func (c checker) oldEnough(ctx context.Context, snap session.Snapshot, offered []Credential, minAge time.Duration) (_ []Credential, next time.Time, err error) {
	var user userCredentials
	if slices.ContainsFunc(offered, func(c Credential) bool { return !c.isFactor() }) {
		// The offer was made from the remembered credentials, so this needs no request.
		user, err = c.ungated.credentials(ctx, snap, func(userCredentials) bool { return true })
		if err != nil {
			return nil, next, err
		}
	}
	do := func(call api.Call) error { return c.ungated.do(ctx, snap, call, subject{}) }
	return ageRule{minAge, &c.ungated.api.Clock, do}.narrow(offered, user)
}

// required returns the scopes that need a proof, and the credentials of the first
// answer that lists any. A failed check counts as required.
func (c checker) required(ctx context.Context, snap session.Snapshot, scopes []Scope, forced bool) (required []Scope, listed []Credential, err error) {
	log := c.ungated.log
	for _, scope := range scopes {
		var checked wire.Checked
		call := api.Call{Method: http.MethodPost, Path: "stepUp/check", In: wire.Check{Scope: string(scope)}, Out: &checked}
		switch err := c.ungated.do(ctx, snap, call, subject{}); {
		case ctx.Err() != nil:
			return nil, nil, ctx.Err()
		case errors.Is(err, ErrSessionExpired), errors.Is(err, api.ErrNoPlace), errors.Is(err, api.ErrBasePanicked):
			return nil, nil, err
		case err != nil:
			log.WarnContext(ctx, "check failed, so step-up counts as required", "user", snap.User(), "scope", scope, "error", err)
		case checked.IsRequired != nil && !*checked.IsRequired && !forced:
			log.DebugContext(ctx, "step-up not required", "user", snap.User(), "scope", scope)
			c.cache.SetNotRequired(snap.SignInID(), string(scope), c.ungated.api.Clock.Now())
			continue
		default:
			log.DebugContext(ctx, "step-up required", "user", snap.User(), "scope", scope)
			if len(listed) == 0 {
				listed = listedIn(checked)
			}
		}
		required = append(required, scope)
	}
	return required, listed, nil
}

// firstRequired chooses among the scopes that a refused request may need.
func (c checker) firstRequired(ctx context.Context, snap session.Snapshot, scopes []Scope) (Scope, error) {
	required, _, err := c.required(ctx, snap, scopes, false)
	if len(required) == 0 {
		return scopes[0], err
	}
	return required[0], nil
}

// refuseIfRequired fails a call that needs a step-up and was made from inside a prompt.
// Such a call would otherwise wait for that prompt for ever.
func (c checker) refuseIfRequired(ctx context.Context, snap session.Snapshot, scopes []Scope, forced bool) error {
	if forced {
		return errNested
	}
	required, _, err := c.required(ctx, snap, scopes, false)
	if err == nil && len(required) > 0 {
		return errNested
	}
	return err
}

// listedIn returns the check's entries, its default first.
func listedIn(checked wire.Checked) (listed []Credential) {
	for _, entry := range checked.Credentials {
		cred := Credential{ID: entry.ID, Kind: Kind(cmp.Or(entry.Type, entry.Format)), Alias: entry.Alias}
		if byFormat := (Credential{Kind: Kind(entry.Format)}); !cred.isFactor() && (byFormat.isReauth() || isExternal(byFormat)) {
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

// offer lists what the user may prove, starting from the credentials that the check
// listed. If it listed none, the list comes from the user's factors and credentials.
func (c checker) offer(ctx context.Context, snap session.Snapshot, listed []Credential) ([]Credential, error) {
	hasMFA := slices.ContainsFunc(listed, Credential.isFactor)
	// A passkey beside an email address may be only a way to sign in.
	hasTOTP := slices.ContainsFunc(listed, func(c Credential) bool { return c.Kind == KindTOTP })
	unclear := hasMFA && !hasTOTP && slices.ContainsFunc(listed, Credential.isReauth)
	if len(listed) == 0 || unclear {
		found, err := c.ungated.factors(ctx, snap, true)
		if err != nil {
			return nil, err
		}
		if hasMFA = found.hasMFA; len(listed) == 0 {
			listed = found.factors
		}
	}
	if hasMFA {
		return c.offerMFA(ctx, snap, listed)
	}
	return c.offerReauth(ctx, snap, listed)
}

func (c checker) offerMFA(ctx context.Context, snap session.Snapshot, listed []Credential) ([]Credential, error) {
	// A backend assertion stands in for MFA. Finding its credential may cost a request,
	// so that is done only for a user of the app's own auth.
	external := snap.Session.External || slices.ContainsFunc(listed, isExternal)
	offered := slices.DeleteFunc(listed, func(c Credential) bool {
		return c.isReauth() || c.Kind == KindRecoveryCode || isExternal(c)
	})
	if external {
		user, err := c.ungated.credentials(ctx, snap, func(userCredentials) bool { return true })
		if err != nil {
			return nil, err
		}
		offered = appendWhere(offered, user, func(c userCredential) bool { return isExternal(c.Credential) })
	}
	return append(offered, recoveryCode), nil
}

// offerReauth replaces the check's entries, which have no address or number, with the
// user's credentials that they stand for.
func (c checker) offerReauth(ctx context.Context, snap session.Snapshot, listed []Credential) ([]Credential, error) {
	user, err := c.ungated.credentials(ctx, snap, func(user userCredentials) bool {
		unknown := func(entry Credential) bool { return !entry.isFactor() && user.index(entry.ID) < 0 }
		return len(listed) > 0 && !slices.ContainsFunc(listed, unknown)
	})
	if err != nil {
		return nil, err
	}
	var offered []Credential
	for _, entry := range listed {
		switch {
		case user.index(entry.ID) >= 0:
			offered = appendWhere(offered, user, func(c userCredential) bool { return c.ID == entry.ID })
		case entry.isReauth(): // the ids do not match after all, so go by kind
			offered = appendWhere(offered, user, func(c userCredential) bool { return c.Kind == entry.Kind && c.signsIn })
		case !isExternal(entry):
			offered = append(offered, entry)
		}
	}
	onlyPasskeys := !slices.ContainsFunc(offered, func(c Credential) bool { return c.Kind != KindPasskey })
	return appendWhere(offered, user, func(c userCredential) bool {
		return isExternal(c.Credential) || onlyPasskeys && c.isReauth() && c.signsIn
	}), nil
}

// appendWhere adds the credentials that match, once each, and never an embedded wallet.
func appendWhere(offered []Credential, user userCredentials, match func(userCredential) bool) []Credential {
	for _, c := range user {
		if match(c) && !c.Embedded && !slices.Contains(offered, c.Credential) {
			offered = append(offered, c.Credential)
		}
	}
	return offered
}
