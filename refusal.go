package stepup

import (
	"context"
	"net/http"
	"slices"

	retry "github.com/stepup-go/stepup/internal/retry/old"
)

// review reports whether resp is a refusal that earns a resend. Unless it
// returns false and no error, it has closed resp.
func (x *exchange) review(resp *http.Response) (again bool, err error) {
	ctx := x.req.Context()
	switch resp.StatusCode {
	case http.StatusForbidden:
		again = x.onForbidden(ctx, resp)
	case http.StatusUnauthorized:
		again, err = x.onUnauthorized(ctx, resp)
	case http.StatusTooManyRequests:
		again, err = x.onTooMany(ctx, resp)
	}
	if again || err != nil {
		discard(resp)
	}
	return again, err
}

func (x *exchange) onForbidden(ctx context.Context, resp *http.Response) bool {
	if x.scope == "" || !peekFailure(resp).WantsStepUp() {
		return false
	}
	x.c.cfg.Logger.InfoContext(ctx, "the server asked for step-up", "scope", x.scope, "again", x.steppedUp)
	x.c.evict(ctx, x.scope, x.grant.Token)
	again := !x.steppedUp && x.body.Resendable()
	x.beside = append(slices.Clip(x.beside), x.grant.Token)
	x.steppedUp, x.grant = true, grant{}
	return again
}

func (x *exchange) onUnauthorized(ctx context.Context, resp *http.Response) (bool, error) {
	if x.exposed = judgesProof(peekFailure(resp).Code); x.exposed || x.given.authorized || x.pinned || x.session == nil {
		return false, nil
	}
	held, err := x.c.successor(ctx, x.session)
	switch {
	case err != nil:
		return false, err
	case held.jwt() != x.session.jwt() && !x.resent:
		x.resent = true
	case x.c.canSignIn(ctx) && !x.signedIn:
		x.signedIn, err = true, x.c.signInAgain(ctx, held)
	default:
		return false, nil
	}
	return x.body.Resendable(), err
}

func (x *exchange) onTooMany(ctx context.Context, resp *http.Response) (bool, error) {
	x.exposed = judgesProof(peekFailure(resp).Code)
	wait, ok := retry.Patience(ctx, resp)
	switch {
	case x.repeatable(): // the retry layer has already waited
		return false, nil
	case !ok || x.exposed || x.waits == retry.MaxWaits || !x.body.Resendable() || !retry.IsRead(x.req.Method) && matchAny(codeRoutes, x.path):
		x.c.cfg.Logger.InfoContext(ctx, "not waiting out a rate limit", "wait", wait)
		return false, nil
	}
	x.waits++
	x.c.cfg.Logger.InfoContext(ctx, "waiting out a rate limit", "wait", wait)
	return true, retry.Sleep(ctx, wait)
}
