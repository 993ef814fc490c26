package stepup

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/approval"
	"github.com/stepup-go/stepup/internal/pace"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/tokenstate"
)

// approvals makes the challenges of step-ups, and the flows that answer them.
type approvals struct {
	env     *proofEnv
	ungated *caller
	cache   *scopeCache
	// minAge is Config.ConfirmMinAge. A proof goes by the age in its binding instead,
	// since its challenge may have come from another client.
	minAge time.Duration
}

// challenge returns a challenge whose proof approves one subject.
func (a *approvals) challenge(snap session.Snapshot, about subject, scopes []Scope, offered []Credential) *Challenge {
	snap.Tokens = nil // the app may keep a challenge for long
	return &Challenge{
		Scopes: slices.Clone(scopes), Credentials: slices.Clone(offered), Operation: about.shown(),
		source: &challengeSource{env: a.env, purpose: PurposeStepUp, nextOld: about.nextOld, newFlow: func(prompt *openPrompt) proofFlow {
			return &approvalFlow{approvals: a, snap: snap, binding: about.binding, prompt: prompt}
		}},
	}
}

// checkSession asks Dynamic whether it still accepts the session. No request carries an
// approval for Confirm, so nothing else would check that.
func (a *approvals) checkSession(ctx context.Context, snap session.Snapshot, places *pace.Reservation) error {
	ctx, end := a.ungated.sessions.Nest(ctx) // a new sign-in must not stand in for the one that approved
	defer end()
	_, _, err := a.ungated.fetch(ctx, snap, api.Call{Method: http.MethodGet, Path: "users", Places: places}, subject{})
	return err
}

// spend passes an approval for Confirm, if it is fresh.
func (a *approvals) spend(ctx context.Context, snap session.Snapshot, approval tokenstate.Token) error {
	if !a.env.clock.Now().Before(approval.ExpiresAt) {
		return fmt.Errorf("stepup: %w", ErrProofExpired)
	}
	a.env.log.InfoContext(ctx, "operation confirmed", "user", snap.User())
	return nil
}

// approvalFlow is a step-up's proof. Its requests are never gated.
type approvalFlow struct {
	*approvals
	snap    session.Snapshot
	binding string
	prompt  *openPrompt // nil for a proof outside a prompt, and for the second half of a split one
	chosen  Credential  // what the proof is to prove
}

func (f *approvalFlow) choose(cred Credential) { f.chosen = cred }

func (f *approvalFlow) describe(v *pendingV1) { v.User, v.For = f.snap.User(), f.binding }

func (f *approvalFlow) reserved(call api.Call) api.Call {
	if f.prompt != nil {
		call.Places = f.prompt.places
	}
	return call
}

func (f *approvalFlow) call(ctx context.Context, call api.Call) error {
	return f.ungated.do(ctx, f.snap, f.reserved(call), subject{})
}

func (f *approvalFlow) submit(ctx context.Context, call api.Call, scopes []Scope) error {
	sessions := f.ungated.sessions
	ctx, end := sessions.Nest(ctx) // a prompt that has the turn may be waiting for this
	defer end()
	log, start := f.env.log.With("user", f.snap.User(), "scope", strings.Join(scopeNames(scopes), " ")), time.Now()
	res, snap, err := f.send(ctx, call)
	if err != nil {
		log.InfoContext(ctx, "proof failed", "route", call.Method+" "+call.Path, "error", err)
		return err
	}
	token, err := f.tokenIn(res, scopes)
	keep := &token
	if err != nil || token.SingleUse && f.prompt != nil {
		keep = nil // a prompt's single-use token goes to the call that asked, or nowhere
	}
	if saveErr := sessions.SaveReply(ctx, snap, res, keep); err != nil || saveErr != nil {
		return cmp.Or(err, saveErr)
	}
	log.InfoContext(ctx, "proof accepted", "route", call.Method+" "+call.Path, "single_use", token.SingleUse, "duration", time.Since(start))
	f.prompt.accept(token)
	return nil
}

// send makes the request that completes the proof, and applies the challenge's
// ConfirmMinAge to it. The caller has yet to save any session in the result.
func (f *approvalFlow) send(ctx context.Context, call api.Call) (api.Result, session.Snapshot, error) {
	minAge := approval.MinAge(f.binding)
	if minAge == 0 {
		return f.ungated.fetch(ctx, f.snap, f.reserved(call), subject{})
	}
	rule := ageRule{minAge, f.env.clock, func(call api.Call) error { return f.call(ctx, call) }}
	key, err := rule.checkRequest(f.chosen, call)
	if err != nil {
		return api.Result{}, f.snap, err
	}
	res, snap, err := f.ungated.fetch(ctx, f.snap, f.reserved(call), subject{})
	if err == nil { // the rule may need the new session, which is kept even if the proof fails it
		err = f.ungated.sessions.SaveReply(ctx, snap, res, nil)
	}
	if err == nil {
		err = rule.checkReply(key, res.User)
	}
	res.Session = ""
	return res, snap, err
}

// tokenIn returns the token in a proof's reply, or for Confirm an approval in its place.
// If it is single-use, it is bound to the call that asked.
func (f *approvalFlow) tokenIn(res api.Result, scopes []Scope) (tokenstate.Token, error) {
	token, err := f.env.tokens.Parse(res)
	if err != nil {
		return token, err
	}
	isConfirm := approval.IsConfirm(f.binding)
	if isConfirm {
		scopes = []Scope{scopeUserUpdate}
	}
	for _, scope := range scopes {
		if !slices.Contains(token.Scopes, string(scope)) {
			return token, fmt.Errorf("stepup: the server accepted the proof but did not grant %s: %w", scope, ErrStepUpRequired)
		}
		f.cache.SetSingleUse(string(scope), token.SingleUse)
	}
	if isConfirm {
		// The real token could change the user's profile, so it is discarded.
		token = approval.New(f.binding, f.env.clock.Now())
	}
	if token.SingleUse {
		token.For = f.binding
	}
	return token, nil
}

func (*approvalFlow) complete(context.Context, *Proof) error { return nil }
