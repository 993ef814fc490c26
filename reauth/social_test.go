package reauth_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

var browser = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

func visit(t *testing.T, target string) int {
	resp := rig.Must(browser.Get(target))(t)
	defer resp.Body.Close()
	rig.Must(io.ReadAll(resp.Body))(t)
	return resp.StatusCode
}

// as is a person who signs in at the provider, in a browser.
func as(t *testing.T, username string) reauth.SocialConfig {
	return reauth.SocialConfig{Open: func(_ context.Context, target string) error {
		rig.Equal(t, visit(t, target), 200)
		rig.Equal(t, visit(t, target+"&login="+username), 200)
		return nil
	}}
}

func withGitHub(r *rig.Rig) {
	r.User.Add(stepup.Credential{Kind: stepup.KindSocial, Provider: "github", Username: "ada"})
}

func TestSocialAccountLinksStepsUpAndSignsIn(t *testing.T) {
	for _, provider := range []string{"google", "GitHub", "twitter", "apple", "tiktok"} {
		r := rig.New(t)
		id := reauth.SocialIdentity(provider, as(t, "ada"))
		rig.Equal(t, rig.Must(r.Client().Link(t.Context(), id))(t).String(), strings.ToLower(provider)+" account ada")
		r.Cfg.Session = r.NewUser().Config().Session
		rig.Is(t, rig.Err(r.Client().Link(t.Context(), id)), stepup.ErrConflict)

		r.Cfg.Session = r.User.Config().Session
		rig.Says(t, r.Export(t.Context(), r.With(reauth.Social(as(t, "eve")))), "not one that this user signs in with")
		rig.Says(t, r.Export(t.Context(), r.With(reauth.Social(as(t, "")))), "access_denied")
		c := r.With(id.Method)
		rig.OK(t, c.SignIn(t.Context(), id), r.Export(t.Context(), c))
	}
}

func TestCallbackOutlastsStrayRequestsOnEitherAddressFamily(t *testing.T) {
	hosts := []string{"127.0.0.1"}
	if l, err := net.Listen("tcp", "[::1]:0"); err == nil {
		hosts = append(hosts, "[::1]")
		l.Close()
	}
	for _, host := range hosts {
		r := rig.New(t)
		withGitHub(r)
		rig.OK(t, r.Export(t.Context(), r.With(reauth.Social(reauth.SocialConfig{Open: func(_ context.Context, target string) error {
			next := strings.Replace(rig.Must(r.Authorize(target, "ada"))(t), "localhost", host, 1)
			rig.Equal(t, visit(t, strings.Replace(next, "callback", "favicon.ico", 1)), 404)
			rig.Equal(t, visit(t, next+"x"), 404) // the state comes last
			rig.Equal(t, visit(t, next), 200)
			return nil
		}}))))
	}
}

func TestCancellingFreesTheCallbackPort(t *testing.T) {
	r := rig.New(t)
	withGitHub(r)
	ctx, cancel := context.WithCancel(t.Context())
	port := make(chan string, 1)
	err := r.Export(ctx, r.With(reauth.Social(reauth.SocialConfig{Open: func(_ context.Context, target string) error {
		port <- rig.Must(url.Parse(rig.Must(r.Authorize(target, "ada"))(t)))(t).Port()
		cancel()
		<-t.Context().Done() // an Open that ignores its context
		return nil
	}})))
	rig.Is(t, err, context.Canceled)
	rig.OK(t, rig.Must(net.Listen("tcp", "127.0.0.1:"+<-port))(t).Close())
}

func TestResultCanBePolledFor(t *testing.T) {
	for username, want := range map[string]string{"ada": "", "": "access_denied"} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			withGitHub(r)
			r.Configure(stepuptest.Settings{RateLimits: true})
			err := r.Export(t.Context(), r.With(reauth.Social(reauth.SocialConfig{Poll: true, Open: func(_ context.Context, target string) error {
				time.AfterFunc(4*time.Minute+55*time.Second, func() { rig.Equal(t, rig.Must(r.Authorize(target, username))(t), "") })
				return nil
			}})))
			if want == "" {
				rig.OK(t, err)
			} else {
				rig.Says(t, err, want)
			}
		})
	}
}

func TestResultComesThroughTheAppsOwnRoute(t *testing.T) {
	r := rig.New(t)
	withGitHub(r)
	method := reauth.Social(reauth.SocialConfig{RedirectURL: "https://app.example.com/back?from=x"})
	ch := rig.Must(r.Client().Check(t.Context(), stepup.ScopeWalletExport))(t)
	begin := func() *stepup.Pending { return rig.Must(ch.Begin(t.Context(), ch.Credentials[1], method))(t) }
	pending, other := begin(), begin()
	callback := rig.Must(r.Authorize(pending.Data(), "ada"))(t)

	c := r.Client()
	rig.Says(t, c.Finish(t.Context(), other, method, callback), "state differs")
	rig.OK(t, c.Finish(t.Context(), pending, method, strings.TrimPrefix(callback, "https://app.example.com")), r.Export(t.Context(), c))
	r.Prompted(0)

	// Someone who changes the PKCE challenge on the way gets a code that is of no use.
	callback = rig.Must(r.Authorize(strings.Replace(other.Data(), "code_challenge=", "code_challenge=x", 1), "ada"))(t)
	rig.Says(t, c.Finish(t.Context(), other, method, callback), "PKCE")
	rig.Says(t, rig.Err(r.Authorize(strings.Replace(begin().Data(), "S256", "plain", 1), "ada")), "S256")
	rig.Says(t, rig.Err(ch.Begin(t.Context(), ch.Credentials[1], reauth.Social(as(t, "ada")))), "RedirectURL or Poll")
}

func TestOnlyAnHTTPSProviderURLIsHandedOut(t *testing.T) {
	r := rig.New(t)
	begin := func(provider, base string) (*stepup.Pending, error) {
		r.Inject(stepuptest.Fault{Route: "GET settings", Status: 200, Body: `{"providers":[{"provider":"shopify","shopifyStore":"s","baseAuthUrl":"` + base + `"}]}`})
		r.Inject(stepuptest.Fault{Route: "POST providers/*/initAuth", Status: 204})
		return r.Client().BeginSignIn(t.Context(), reauth.SocialIdentity(provider, reauth.SocialConfig{Poll: true}))
	}
	rig.Equal(t, strings.HasPrefix(rig.Must(begin("shopify", "https://{{shopifyStore}}.example/a"))(t).Data(), "https://s.example/a?"), true)
	for _, base := range []string{"file://host/etc", "javascript:alert(1)", "http://example.com", ""} {
		rig.Says(t, rig.Err(begin("shopify", base)), "no https URL")
	}
	rig.Says(t, rig.Err(begin("line", "")), "not enabled")
	rig.Is(t, rig.Err(begin("../users", "")), stepup.ErrNoMethod)
}
