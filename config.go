package stepup

import (
	"cmp"
	"context"
	"crypto"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/tokenstate"
)

// Config sets up a Client. Only EnvironmentID is required.
type Config struct {
	// EnvironmentID names the Dynamic environment.
	EnvironmentID string
	// Session is the JWT that the user got when they signed in. It may be empty
	// until SignIn, or if Store holds a session.
	//
	// If Store holds another session, the client uses it only if it came from this
	// JWT by refreshes and proofs, or once Dynamic has accepted this JWT. Of two
	// sessions of one user, the newer is kept. Another user's session is replaced.
	Session string
	// Prompt asks the user to prove their identity. If it is nil, a call that needs
	// step-up fails with a [*ChallengeError].
	Prompt Prompt
	// BaseURL defaults to https://app.dynamicauth.com/api/v0. Plain http is
	// accepted for loopback only.
	BaseURL string
	// Base sends every request. The default is a pool that all clients share.
	Base http.RoundTripper

	// Origin is the app's origin, such as https://app.example.com. It is sent
	// as the Origin header. Wallets and passkeys sign it, so they need it.
	Origin string
	// Header holds extra headers for each request to the environment. A request's own
	// header of the same name is kept.
	Header http.Header
	// Store holds the session and the tokens. The default is this client's memory.
	// Clients that share a store share their approvals, so give each device its own.
	Store tokenstate.Store
	// Logger gets one line for each decision, and never a secret. The default is silent.
	Logger *slog.Logger
	// Now is the local clock. The default is time.Now.
	Now func() time.Time
	// Captcha supplies a fresh token each time that a code is sent, a wallet signs,
	// or a social account signs in. Set it if the environment asks for captchas.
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

	// SessionKey is a P-256 key that each sign-in of this client is bound to. Restoring
	// a wallet's share needs it. Keep it for as long as you keep the session, and give
	// each user their own.
	SessionKey crypto.Signer
	// BackupURL is the API of the host that keeps the backups of shares, in the form of
	// BaseURL. It defaults to Dynamic's only where BaseURL is on app.dynamicauth.com or
	// app.dynamic.xyz. With any other it must be set before a restore. If the environment
	// has a backup host of its own, put that here: the client does not look it up.
	BackupURL string

	// ConfirmMinAge, if it is set, makes Confirm take only a credential that the user
	// has had for this long, on Dynamic's clock. A credential with no date counts as
	// new, and so do recovery codes. If none is left, the error is ErrNoMethod, and
	// says when one will be. An approval serves no Confirm with a longer ConfirmMinAge
	// than its challenge had.
	ConfirmMinAge time.Duration

	// Pacer, if it is set, keeps the client within Dynamic's rate limits. Give all
	// the clients behind one IP address the same one.
	Pacer *Pacer
}

// Format prints the configuration without its session, headers and keys.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Config{EnvironmentID: %q, Session: %s, Origin: %q}",
		text.Scrub(cfg.EnvironmentID), text.Hide(cfg.Session), text.Scrub(cfg.Origin))
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return printed(cfg) }

// defaultBase is the pool that clients share.
var defaultBase = api.NewPool()

var silent = slog.New(slog.DiscardHandler)

// cleanConfig checks the configuration, tidies what was pasted, and fills in the defaults.
func cleanConfig(cfg *Config) (err error) {
	if cfg.EnvironmentID, err = input.ID("Config.EnvironmentID", cfg.EnvironmentID); err != nil {
		return err
	}
	cfg.EnvironmentID = strings.ToLower(cfg.EnvironmentID)
	if cfg.Origin, err = input.Origin(cfg.Origin); err != nil {
		return err
	}
	if cfg.Header, err = input.Header("Config.Header", cfg.Header); err != nil {
		return err
	}
	if cfg.Session != "" {
		if cfg.Session, err = input.Secret("Config.Session", cfg.Session); err != nil {
			return err
		}
	}
	cfg.Pacer = cmp.Or(cfg.Pacer, new(Pacer))
	switch {
	case holdsNil(cfg.Store) || holdsNil(cfg.DeviceKey) || holdsNil(cfg.SessionKey) || holdsNil(cfg.Base):
		return errs.Invalid("Config.Store, DeviceKey, SessionKey or Base is a nil pointer: check the error from making it")
	case cfg.Identity.Method == nil && cfg.Identity.Credential != (Credential{}):
		return errs.Invalid("Config.Identity has no Method")
	case cfg.ConfirmMinAge < 0:
		return errs.Invalid("Config.ConfirmMinAge is negative")
	case cfg.Pacer.invalid:
		return errs.Invalid("Config.Pacer has a Limit whose Requests or Per is not positive")
	}
	if cfg.Base == nil {
		cfg.Base = defaultBase
	}
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	cfg.Logger = cmp.Or(cfg.Logger, silent)
	return nil
}

// holdsNil reports whether an interface holds the nil that a constructor returned with its error.
func holdsNil(v any) bool { return v != nil && guard.IsNil(v) }
