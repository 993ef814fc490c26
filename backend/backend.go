package backend

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/text"
)

// Config sets up a Backend. Client.EnvironmentID is required, and so is one of
// Client.Origin and Audiences.
type Config struct {
	// Client is what every user's client shares. Session, Store, Prompt and
	// Identity must be unset, because they belong to one user. OnSession is never
	// called, and SessionKey is ignored. Logger is also told the cause of each 5xx reply.
	Client stepup.Config
	// Audiences lists the origins whose sessions are accepted, such as
	// https://app.example.com. Dynamic records in each session the origin of the
	// page that signed in. The default is Client.Origin alone.
	Audiences []string
	// RedirectURL is the page of the app to which a social provider sends the
	// person back. If it is empty, social accounts cannot be proved or linked.
	RedirectURL string
	// Store keeps tokens and challenges. The default is NewMemory(64 << 20). While it is
	// unavailable, reads, sign-outs and a page's token in the header still work. A call
	// waits for it for at most half of the time that the call has left.
	Store Store
	// PageConfirms lets a page answer a challenge of Confirm with a token from Dynamic's
	// own SDK, and so with Dynamic's own screens. See [Backend.Proofs].
	//
	// A token names no operation, so the page must show that. Nor does it say what was
	// proved: any token for user:update that the user got after the challenge opened
	// passes, even one from a recovery code. So New refuses this beside
	// Client.ConfirmMinAge.
	PageConfirms bool
}

// Backend verifies the sessions of one Dynamic environment, and acts for their
// users. It is safe for concurrent use, and needs no closing.
type Backend struct {
	client       stepup.Config // without what belongs to one request
	verifier     *verifier
	origins      originCheck
	methods      methods
	store        Store
	sendLimits   []sendLimit
	pageConfirms bool
}

// New checks cfg and returns a Backend. It makes no request.
func New(cfg Config) (*Backend, error) {
	client, err := sharedConfig(cfg.Client)
	if err != nil {
		return nil, err
	}
	if cfg.PageConfirms && client.ConfirmMinAge > 0 {
		return nil, errs.Invalid("backend: set Config.PageConfirms or Config.Client.ConfirmMinAge, " +
			"not both: a page's token does not say which credential was proved")
	}
	audiences, err := cleanAudiences(cfg)
	if err != nil {
		return nil, err
	}
	redirectURL := text.Trim(cfg.RedirectURL)
	if redirectURL != "" && !isWebURL(redirectURL) {
		return nil, errs.Invalid("backend: Config.RedirectURL must be a whole http or https URL")
	}
	store := cfg.Store
	if store == nil {
		store = NewMemory(defaultMemory)
	} else if guard.IsNil(store) {
		return nil, errs.Invalid("backend: Config.Store is a nil pointer: check the error from making it")
	}
	return &Backend{
		client:       client,
		verifier:     newVerifier(client, audiences),
		origins:      newOriginCheck(audiences),
		methods:      newMethods(redirectURL),
		store:        store,
		sendLimits:   sendLimitsFor(client.BaseURL),
		pageConfirms: cfg.PageConfirms,
	}, nil
}

// sharedConfig checks Config.Client, and fills in the defaults that this package reads.
func sharedConfig(cfg stepup.Config) (stepup.Config, error) {
	hasIdentity := cfg.Identity.Method != nil || cfg.Identity.Credential != stepup.Credential{}
	if cfg.Session != "" || cfg.Store != nil || cfg.Prompt != nil || hasIdentity {
		return cfg, errs.Invalid("backend: leave Session, Store, Prompt and Identity unset " +
			"in Config.Client: every user shares it")
	}
	if _, err := stepup.New(cfg); err != nil {
		return cfg, errs.Invalid("backend: Config.Client: %w", err)
	}
	cfg.EnvironmentID = strings.ToLower(text.Unquote(cfg.EnvironmentID))
	cfg.BaseURL = strings.TrimRight(cmp.Or(text.Unquote(cfg.BaseURL), api.DefaultBaseURL), "/")
	cfg.Header = cfg.Header.Clone()
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	// The page owns the session, and a refresh would end it.
	cfg.DisableRefresh, cfg.OnSession = true, nil
	cfg.SessionKey = nil // one key must not serve many users, and the page has its own
	return cfg, nil
}

// Format prints the configuration without its secrets.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "backend.Config{Client: %v, Audiences: %q}", cfg.Client, cfg.Audiences)
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(cfg)) }

// Format prints the backend's environment and nothing that it holds.
func (b *Backend) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Backend{EnvironmentID: %q}", b.client.EnvironmentID)
}

func isWebURL(raw string) bool {
	u, err := url.Parse(raw)
	return err == nil && u.Hostname() != "" && (u.Scheme == "https" || u.Scheme == "http")
}
