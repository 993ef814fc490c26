package reauth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/loopback"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// SocialConfig says how the person reaches the provider, and how the result
// comes back. By default it comes to a listener on this machine's loopback.
type SocialConfig struct {
	// Open gets the person to the provider's URL, by opening a browser or by
	// showing it. It need not wait for them. A split proof does not use it.
	Open func(ctx context.Context, url string) error
	// Poll asks Dynamic for the result and opens no port, for when the browser is on
	// another machine, as with SSH or a container. That Dynamic answers such
	// polls for every provider is an assumption.
	Poll bool
	// RedirectURL is the app's own callback route, for a split proof.
	RedirectURL string
}

// Social proves a linked social account.
//
// In a split proof [stepup.Pending.Data] is the URL to send the person to. The
// answer is the URL that RedirectURL was called with, or is empty with Poll.
func Social(cfg SocialConfig) stepup.Method { return social{cfg} }

// SocialIdentity is an account at a provider, such as github, to sign in with or to link.
func SocialIdentity(provider string, cfg SocialConfig) stepup.Identity {
	return stepup.Identity{
		Credential: stepup.Credential{Kind: stepup.KindSocial, Provider: strings.ToLower(text.Trim(provider))},
		Method:     Social(cfg),
	}
}

// pollInterval keeps polling to half of Dynamic's 500 requests in 5 minutes.
const pollInterval = 1200 * time.Millisecond

var providerPattern = regexp.MustCompile(`^\w{1,64}$`)

// social keeps the OAuth state and the PKCE verifier, with a space between, as its State.
type social struct{ SocialConfig }

func (social) String() string { return "social" }

// Accepts leaves out the providers that do not sign in by an OAuth code.
func (social) Accepts(c stepup.Credential) bool {
	return c.Kind == stepup.KindSocial && providerPattern.MatchString(c.Provider) && c.Provider != "telegram" && c.Provider != "farcaster"
}

func (m social) Begin(ctx context.Context, p *stepup.Proof) error {
	switch {
	case p.Blocking && m.Open == nil:
		return errors.New("reauth: set SocialConfig.Open")
	case p.Blocking && m.RedirectURL != "" && !m.Poll:
		return errors.New("reauth: SocialConfig.RedirectURL is for split proofs; a blocking one listens or polls")
	case !p.Blocking && m.RedirectURL == "" && !m.Poll:
		return errors.New("reauth: a split social proof needs SocialConfig.RedirectURL or Poll")
	}
	provider, err := findProvider(ctx, p, p.Credential.Provider)
	if err != nil {
		return err
	}
	state, verifier := rand.Text(), ""
	if provider.Name == "github" || provider.Name == "twitter" {
		verifier = rand.Text() + rand.Text()
	}
	if p.Data, err = authorizeURL(provider, state, verifier); err != nil {
		return err
	}
	p.State = state + " " + verifier
	if p.Blocking && !m.Poll {
		return nil // Ask announces the flow, once it has a port
	}
	return announce(ctx, p, m.RedirectURL)
}

func authorizeURL(provider wire.Provider, state, verifier string) (string, error) {
	u, err := url.Parse(strings.ReplaceAll(provider.BaseAuthURL, "{{shopifyStore}}", provider.ShopifyStore))
	// The URL goes to a browser or the desktop, where another scheme could run a program.
	if err != nil || u.Host == "" || u.Scheme != "https" && (u.Scheme != "http" || !loopback.Is(u.Hostname())) {
		return "", fmt.Errorf("reauth: the environment has no https URL for %s", provider.Name)
	}
	query := u.Query()
	query.Set("response_type", "code")
	query.Set("redirect_uri", provider.RedirectURL)
	query.Set("state", state)
	if provider.Scopes != "" {
		query.Set("scope", provider.Scopes)
	}
	if verifier != "" {
		challenge := sha256.Sum256([]byte(verifier))
		query.Set("code_challenge", base64.RawURLEncoding.EncodeToString(challenge[:]))
		query.Set("code_challenge_method", "S256")
	}
	clientParam := "client_id"
	switch provider.Name {
	case "tiktok":
		clientParam = "client_key"
	case "google":
		query.Set("access_type", "offline")
	case "apple":
		query.Set("response_mode", "form_post")
		query.Set("response_type", "code id_token")
	}
	query.Set(clientParam, provider.ClientID)
	u.RawQuery = query.Encode()
	return u.String(), nil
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
	return p.Call(ctx, http.MethodPost, socialRoute(p, "initAuth"), wire.OAuthState{State: state, RedirectURL: redirectURL}, nil)
}

func (m social) Ask(ctx context.Context, p *stepup.Proof) (string, error) {
	if m.Poll {
		return "", m.Open(ctx, p.Data)
	}
	state, _ := stateOf(p)
	callback, err := listen(ctx, state)
	if err != nil {
		return "", err
	}
	defer callback.close()
	if err := announce(ctx, p, callback.url); err != nil {
		return "", err
	}
	if err := m.Open(ctx, p.Data); err != nil {
		return "", err
	}
	return callback.wait(ctx)
}

func (m social) Finish(ctx context.Context, p *stepup.Proof, answer string) (err error) {
	body := wire.OAuthCode{Scoped: wire.Request(p.Scopes)}
	body.State, body.CodeVerifier = stateOf(p)
	if answer == "" && m.Poll {
		body.Code, err = poll(ctx, p, body.State)
	} else {
		body.Code, err = codeIn(answer, body.State)
	}
	if err != nil {
		return err
	}
	if p.Purpose != stepup.PurposeSignIn {
		return p.Submit(ctx, socialRoute(p, "verify"), body)
	}
	if body.CaptchaToken, err = p.Captcha(ctx); err != nil {
		return err
	}
	return p.Submit(ctx, socialRoute(p, "signIn"), body)
}

func hasState(query url.Values, state string) bool {
	return subtle.ConstantTimeCompare([]byte(query.Get("dynamicOauthState")), []byte(state)) == 1
}

func codeIn(callback, state string) (string, error) {
	u, err := url.Parse(text.Trim(callback))
	if err != nil || !hasState(u.Query(), state) {
		return "", errors.New("reauth: the callback URL is not this proof's: its state differs")
	}
	if code := u.Query().Get("dynamicOauthCode"); code != "" {
		return code, nil
	}
	return "", errDeclined(u.Query().Get("error"))
}

func errDeclined(reason string) error {
	return fmt.Errorf("reauth: the provider gave no code, so the person may have declined (%s)", text.Scrub(reason))
}

func poll(ctx context.Context, p *stepup.Proof, state string) (string, error) {
	for {
		var result wire.OAuthResult
		err := p.Call(ctx, http.MethodPost, socialRoute(p, "oauthResult"), wire.OAuthState{State: state}, &result)
		switch {
		case err != nil:
			return "", err
		case result.Code != "":
			return result.Code, nil
		case result.Error != "" || result.Status == "completed":
			return "", errDeclined(result.Error)
		}
		if err := retry.Sleep(ctx, pollInterval); err != nil {
			return "", err
		}
	}
}
