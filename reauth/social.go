package reauth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/loopback"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// SocialConfig says how the person reaches the provider, and how the result
// comes back. By default it comes to a listener on this machine's loopback.
type SocialConfig struct {
	// Open gets the person to the provider's URL, by opening a browser or by
	// showing it. It may return at once, or block until the browser exits: the
	// proof goes on as soon as the result arrives, and Open's context then
	// ends. A split proof does not use it.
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
func Social(cfg SocialConfig) stepup.Method {
	cfg.RedirectURL = text.Unquote(cfg.RedirectURL)
	return social{cfg}
}

// SocialIdentity is an account at a provider, such as github, to sign in with or to link.
func SocialIdentity(provider string, cfg SocialConfig) stepup.Identity {
	return stepup.Identity{
		Credential: stepup.Credential{Kind: stepup.KindSocial, Provider: strings.ToLower(text.Unquote(provider))},
		Method:     Social(cfg),
	}
}

var providerPattern = regexp.MustCompile(`^\w{1,64}$`)

// social keeps the OAuth state and the PKCE verifier, with a space between, as its State.
type social struct{ SocialConfig }

func (social) String() string { return "social" }

// Accepts leaves out the providers that do not sign in by an OAuth code.
func (social) Accepts(c stepup.Credential) bool {
	return c.Kind == stepup.KindSocial && providerPattern.MatchString(c.Provider) && c.Provider != "telegram" && c.Provider != "farcaster"
}

func (m social) Validate(p *stepup.Proof) error {
	switch redirect, err := url.Parse(m.RedirectURL); {
	case p.Blocking && m.Open == nil:
		return errs.Invalid("reauth: set SocialConfig.Open")
	case p.Blocking && m.RedirectURL != "" && !m.Poll:
		return errs.Invalid("reauth: SocialConfig.RedirectURL is for split proofs; a blocking one listens or polls")
	case !p.Blocking && m.RedirectURL == "" && !m.Poll:
		return errs.Invalid("reauth: a split social proof needs SocialConfig.RedirectURL or Poll")
	case m.RedirectURL != "" && (err != nil || !redirect.IsAbs()):
		return errs.Invalid("reauth: SocialConfig.RedirectURL must be a whole URL, such as https://example.com/callback")
	}
	return nil
}

func (m social) Begin(ctx context.Context, p *stepup.Proof) error {
	if err := m.Validate(p); err != nil {
		return err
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

// Ask returns the callback's URL, or one like it for a result that was polled for.
func (m social) Ask(ctx context.Context, p *stepup.Proof) (string, error) {
	wait := m.openAndListen
	if m.Poll {
		wait = m.openAndPoll
	}
	return await(ctx, func(ctx context.Context) (string, error) { return wait(ctx, p) })
}

func (m social) openAndPoll(ctx context.Context, p *stepup.Proof) (string, error) {
	ctx, opened, stop := m.open(ctx, p.Data)
	defer stop()
	select {
	case <-opened:
	case <-time.After(pollInterval):
	}
	return poll(ctx, p)
}

func (m social) openAndListen(ctx context.Context, p *stepup.Proof) (string, error) {
	ctx, release := queue.HoldForCleanup(ctx) // until the port is free
	defer release()
	state, _ := stateOf(p)
	callback, err := listen(ctx, state)
	if err != nil {
		return "", err
	}
	defer callback.close()
	if err := announce(ctx, p, callback.url); err != nil {
		return "", err
	}
	ctx, _, stop := m.open(ctx, p.Data)
	defer stop()
	return callback.wait(ctx)
}

// open runs Open in the background, and closes opened when it returns. If Open
// fails, the context that open returns ends with that error as its cause.
func (m social) open(ctx context.Context, target string) (_ context.Context, opened <-chan struct{}, stop func()) {
	ctx, fail := context.WithCancelCause(ctx)
	returned := make(chan struct{})
	go func() {
		defer close(returned)
		_, err := guard.Go(ctx, "reauth: SocialConfig.Open", func() (any, error) { return nil, m.Open(ctx, target) })
		if err != nil {
			fail(err)
		}
	}()
	return ctx, returned, func() { fail(nil) }
}

func (m social) Finish(ctx context.Context, p *stepup.Proof, answer string) (err error) {
	if m.Poll && text.Trim(answer) == "" {
		answer, err = await(ctx, func(ctx context.Context) (string, error) { return poll(ctx, p) })
		if err != nil {
			return err
		}
	}
	body := wire.OAuthCode{Scoped: wire.Request(p.Scopes)}
	body.State, body.CodeVerifier = stateOf(p)
	if body.Code, err = codeIn(answer, p); err != nil {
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
