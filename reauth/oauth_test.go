package reauth_test

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

const pollRoute = "POST providers/*/oauthResult"

func polling(open func(ctx context.Context, target string) error) stepup.Method {
	return reauth.Social(reauth.SocialConfig{Poll: true, Open: open})
}

func TestPollingOutlastsAnOutage(t *testing.T) {
	for name, fault := range map[string]stepuptest.Fault{
		"one 502":    {Status: 502, Body: "<html>"},
		"many 503s":  {Status: 503, Times: 50},
		"dropped":    {},
		"long 429":   {Status: 429, Header: http.Header{"Retry-After": {"60"}}},
		"not an API": {Status: 200, Body: "<html>"},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				withGitHub(r)
				fault.Route = pollRoute
				r.Inject(fault)
				rig.OK(t, r.Export(t.Context(), r.With(polling(func(_ context.Context, target string) error {
					return rig.Err(r.Authorize(target, "ada"))
				}))))
			})
		})
	}
}

func TestPollingEndsAtARefusalOrWhenTheStateHasExpired(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		withGitHub(r)
		c, start := r.With(polling(func(context.Context, string) error { return nil })), time.Now()
		r.Inject(stepuptest.Fault{Route: pollRoute, Status: 400, Body: `{"error":"no such flow"}`})
		rig.Says(t, r.Export(t.Context(), c), "no such flow")
		r.Count(pollRoute, 1)

		r.Inject(stepuptest.Fault{Route: pollRoute, Status: 502, Times: 1000})
		rig.Is(t, r.Export(t.Context(), c), stepup.ErrProofExpired)
		rig.Equal(t, time.Since(start), 5*time.Minute)
	})
}

func TestOpenMayBlockUntilTheBrowserExits(t *testing.T) {
	for _, poll := range []bool{false, true} {
		r := rig.New(t)
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		defer cancel()
		ended := make(chan struct{})
		rig.OK(t, r.Client().SignIn(ctx, reauth.SocialIdentity("github", reauth.SocialConfig{Poll: poll, Open: func(ctx context.Context, target string) error {
			defer close(ended)
			visit(t, target+"&login=ada")
			<-ctx.Done()
			return ctx.Err()
		}})))
		<-ended
	}
}

func TestFailureOfOpenCountsOnlyBeforeTheResult(t *testing.T) {
	r, errBrowser := rig.New(t), errors.New("exit status 1")
	signIn := func(poll bool, open func(context.Context, string) error) error {
		return r.Client().SignIn(t.Context(), reauth.SocialIdentity("github", reauth.SocialConfig{Poll: poll, Open: open}))
	}
	for _, poll := range []bool{false, true} {
		rig.Is(t, signIn(poll, func(context.Context, string) error { return errBrowser }), errBrowser)
	}
	rig.OK(t, signIn(false, func(_ context.Context, target string) error {
		visit(t, target+"&login=ada")
		return errBrowser
	}))
}

func TestCallbackURLIsReadAsItWasPasted(t *testing.T) {
	r := rig.New(t)
	id := reauth.SocialIdentity("github", reauth.SocialConfig{RedirectURL: "https://app.example.com/back"})
	finish := func(username string, paste func(callback string) string) error {
		c := r.Client()
		pending := rig.Must(c.BeginSignIn(t.Context(), id))(t)
		return c.Finish(t.Context(), pending, id.Method, paste(rig.Must(r.Authorize(pending.Data(), username))(t)))
	}
	for _, paste := range []func(string) string{
		func(s string) string { return `"` + s + "\"\r\n" },
		func(s string) string { return s + "#_=_" },
		func(s string) string { return strings.Replace(s, "/back?", "/100%?shop=100% Shop&", 1) },
		func(s string) string { return strings.ReplaceAll(s, "&", "&amp;") },
		func(s string) string { return s[strings.Index(s, "?")+1:] },
	} {
		rig.OK(t, finish("ada", paste))
	}
	for _, paste := range []func(string) string{
		func(string) string { return "" },
		func(s string) string { return s + "x" },
		func(s string) string { return s + strings.Repeat("&", 64<<10) },
	} {
		rig.Is(t, finish("ada", paste), stepup.ErrInvalidInput)
	}
	rig.Is(t, finish("", strings.Clone), stepup.ErrInvalidInput)
}
