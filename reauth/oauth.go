package reauth

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// This file is the OAuth flow as Dynamic runs it: the flow is announced under a
// random state, and its code comes back in a callback URL or by polling.

const (
	stateParam = "dynamicOauthState"
	codeParam  = "dynamicOauthCode"

	// stateLife is how long Dynamic remembers a flow.
	stateLife = 5 * time.Minute
	// pollInterval keeps polling to half of Dynamic's 500 requests in 5 minutes.
	pollInterval = 1200 * time.Millisecond
)

var errStateExpired = fmt.Errorf("reauth: the provider gave no result within 5 minutes: %w", stepup.ErrProofExpired)

// await runs wait, which returns the flow's callback URL, for as long as Dynamic
// remembers the flow.
func await(ctx context.Context, wait func(context.Context) (string, error)) (string, error) {
	limited, cancel := context.WithTimeoutCause(ctx, stateLife, errStateExpired)
	defer cancel()
	callback, err := wait(limited)
	if ctx.Err() != nil {
		return "", ctx.Err()
	}
	return callback, err
}

func socialRoute(p *stepup.Proof, name string) string {
	return "providers/" + p.Credential.Provider + "/" + name
}

func stateOf(p *stepup.Proof) (state, verifier string) {
	state, verifier, _ = strings.Cut(p.State, " ")
	return state, verifier
}

// announce tells Dynamic of the flow, and where to send the browser after it.
func announce(ctx context.Context, p *stepup.Proof, redirectURL string) error {
	state, _ := stateOf(p)
	body := wire.OAuthState{State: state, RedirectURL: redirectURL}
	return p.Call(ctx, http.MethodPost, socialRoute(p, "initAuth"), body, nil)
}

func hasState(query url.Values, state string) bool {
	return subtle.ConstantTimeCompare([]byte(query.Get(stateParam)), []byte(state)) == 1
}

// codeIn reads the code in a callback URL, of which only the query matters.
func codeIn(callback string, p *stepup.Proof) (string, error) {
	if len(callback) > maxAnswer {
		return "", errLongAnswer
	}
	callback, _, _ = strings.Cut(text.Unquote(callback), "#")
	// ParseQuery skips a parameter that it cannot read, which is then not ours.
	query, _ := url.ParseQuery(separators.Replace(callback))
	if state, _ := stateOf(p); !hasState(query, state) {
		return "", errs.Invalid("reauth: the callback URL belongs to another proof: its state differs")
	}
	if code := query.Get(codeParam); code != "" {
		return code, nil
	}
	err := fmt.Errorf("reauth: the provider gave no code, so the person may have declined (%s)", text.Scrub(query.Get("error")))
	if !p.Blocking { // the URL was the caller's argument
		err = errs.Mark(err, stepup.ErrInvalidInput)
	}
	return "", err
}

// separators lets a whole URL, or one copied out of HTML, be read as a query.
var separators = strings.NewReplacer("?", "&", "&amp;", "&")

// poll asks Dynamic for the flow's result until there is one or ctx ends, and
// returns it as the query of a callback URL.
func poll(ctx context.Context, p *stepup.Proof) (string, error) {
	state, _ := stateOf(p)
	for ctx.Err() == nil {
		var result wire.OAuthResult
		err := p.Call(ctx, http.MethodPost, socialRoute(p, "oauthResult"), wire.OAuthState{State: state}, &result)
		if err == nil && settled(result) {
			return url.Values{stateParam: {state}, codeParam: {result.Code}, "error": {result.Error}}.Encode(), nil
		}
		wait, again := pollAgain(err)
		if !again {
			return "", err
		}
		_ = retry.Sleep(ctx, wait)
	}
	return "", context.Cause(ctx)
}

func settled(r wire.OAuthResult) bool {
	return r.Code != "" || r.Error != "" || r.Status == "completed"
}

// pollAgain decides what follows a poll that brought no result. Only a refusal
// ends the polling: the person is still at the provider through an outage.
func pollAgain(err error) (wait time.Duration, again bool) {
	refusal, ok := errors.AsType[*stepup.APIError](err)
	if !ok {
		return pollInterval, !errors.Is(err, stepup.ErrSessionExpired)
	}
	busy := refusal.Status == http.StatusTooManyRequests || refusal.Status == http.StatusRequestTimeout
	return max(pollInterval, refusal.RetryAfter), busy || refusal.Status/100 != 4
}
