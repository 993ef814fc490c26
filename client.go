package stepup

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/tokenstate"
)

// Config sets up a Client. Only EnvironmentID is required.
type Config struct {
	// EnvironmentID names the Dynamic environment.
	EnvironmentID string
	// Session is the user's JWT. It may be empty until SignIn, or if Store
	// holds one. A newer session of the same user in Store outranks it.
	Session string
	// Prompt runs MFA or re-auth. If it is nil, a call that needs step-up
	// fails with a [*ChallengeError].
	Prompt Prompt
	// BaseURL defaults to https://app.dynamicauth.com/api/v0. Plain http is
	// accepted for loopback only.
	BaseURL string
	// Base sends every request. The default is a pool that all clients share.
	Base http.RoundTripper

	// Origin is the app's origin, such as https://app.example.com. It is sent
	// as the Origin header. Wallets and passkeys sign it, so they need it.
	Origin string
	// Header is added to each request to the environment that lacks its keys.
	Header http.Header
	// Store holds the session and the tokens. The default is this client's memory.
	Store tokenstate.Store
	// Logger is told of each decision, and never of a secret. The default is silent.
	Logger *slog.Logger
	// Now is the local clock. The default is time.Now.
	Now func() time.Time
	// Captcha supplies a fresh token each time that a code is sent, or a wallet
	// or social account signs in. Set it if the environment asks for captchas.
	Captcha func(context.Context) (string, error)

	// Identity lets the client sign in by itself, whenever it has no session
	// or the server has refused the one it has.
	Identity Identity
	// DisableRefresh leaves the session to run out. Set it when a browser uses
	// the same session, because a refresh ends the session that it replaces.
	DisableRefresh bool
	// OnSession is told of each new session, and of a sign-out by an empty
	// string. Calls do not overlap. It must not block or make requests.
	OnSession func(jwt string)
	// DeviceKey is a lasting P-256 key, by which an environment with device
	// registration knows this machine again.
	DeviceKey crypto.Signer
}

// Client acts for one user in one environment. It is safe for concurrent use,
// and runs no goroutine while idle, so it needs no closing.
type Client struct {
	cfg  *Config // cleaned, with its defaults filled in and Session taken out
	site site

	debt    debt
	parsed  atomic.Pointer[session] // the session last loaded, to parse it once
	clock   serverClock
	renewal renewal
	teller  teller
	profile profile
	queue   queue
	learned learned
}

// defaultBase is the pool that clients share. It has a deadline for everything
// but a reply's body, which may be a long-lived stream.
var defaultBase = &http.Transport{
	Proxy:                 http.ProxyFromEnvironment,
	DialContext:           (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
	TLSHandshakeTimeout:   10 * time.Second,
	ResponseHeaderTimeout: time.Minute,
	// Shorter than the minute after which load balancers commonly hang up: a
	// write that meets a closing connection cannot be resent.
	IdleConnTimeout:     50 * time.Second,
	MaxIdleConnsPerHost: 64,
	ForceAttemptHTTP2:   true,
	HTTP2:               &http.HTTP2Config{SendPingTimeout: 30 * time.Second},
}

var silent = slog.New(slog.DiscardHandler)

// New checks cfg and returns a client. It makes no request.
func New(cfg Config) (*Client, error) {
	c := &Client{cfg: &cfg}
	if err := c.configure(); err != nil {
		return nil, fmt.Errorf("stepup: %w", err)
	}
	return c, nil
}

func (c *Client) configure() (err error) {
	cfg := c.cfg
	if cfg.EnvironmentID, err = cleanEnvironmentID(cfg.EnvironmentID); err != nil {
		return err
	}
	if c.site, err = newSite(cfg.BaseURL, cfg.EnvironmentID); err != nil {
		return err
	}
	if cfg.Origin, err = cleanOrigin(cfg.Origin); err != nil {
		return err
	}
	if cfg.Header, err = cleanHeader(cfg.Header); err != nil {
		return err
	}
	if holdsNil(cfg.Store) || holdsNil(cfg.DeviceKey) || holdsNil(cfg.Base) {
		return errors.New("Config.Store, DeviceKey or Base is a nil pointer: check the error from making it")
	}
	if err := checkDeviceKey(cfg.DeviceKey); err != nil {
		return err
	}
	if cfg.Identity.Method == nil && cfg.Identity.Credential != (Credential{}) {
		return errors.New("Config.Identity has no Method")
	}
	if cfg.Session != "" {
		seed, err := c.parseGiven(cfg.Session)
		if err != nil {
			return fmt.Errorf("Config.Session: %w", err)
		}
		cfg.Session = ""
		c.seed(seed)
		if cfg.OnSession != nil {
			c.teller.told = seed
		}
	}
	if cfg.Base == nil {
		cfg.Base = defaultBase
	}
	if cfg.Store == nil {
		cfg.Store = new(tokenstate.Memory)
	}
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	cfg.Logger = cmp.Or(cfg.Logger, silent)
	return nil
}

// Transport returns a RoundTripper that adds the session to requests for this
// environment, and steps up where their route needs it. Any other request goes
// to Config.Base untouched.
//
// Put no retrying layer above it: it retries what is safe by itself, and a
// layer above would repeat a prompt that the person declined.
func (c *Client) Transport() http.RoundTripper { return transport{c} }

// HTTPClient returns a new http.Client over Transport. It has no Timeout,
// which would count the time that a person spends at a prompt.
func (c *Client) HTTPClient() *http.Client { return &http.Client{Transport: c.Transport()} }

// Format prints the configuration without its session, headers and keys.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Config{EnvironmentID: %q, Session: %s, Origin: %q}",
		text.Scrub(cfg.EnvironmentID), text.Hide(cfg.Session), text.Scrub(cfg.Origin))
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return printed(cfg) }

// Format prints the client's environment and nothing that it holds.
func (c *Client) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Client{EnvironmentID: %q}", c.cfg.EnvironmentID)
}

// printed keeps slog's JSON handler, which ignores Format, from reading v's fields.
func printed(v fmt.Formatter) slog.Value { return slog.StringValue(fmt.Sprint(v)) }
