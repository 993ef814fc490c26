package session

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/tokenstate"
)

// reuseFor is how long the steps of one call may go on with one reading of the
// store. If another replica changes the session meanwhile, a 401 shows it.
const reuseFor = 2 * time.Second

// Config sets up a Manager.
type Config struct {
	EnvironmentID string
	API           *api.Client
	Logger        *slog.Logger

	// The rest is optional.

	// Session is the JWT that the app gave.
	Session string
	// Store defaults to memory that no other client has.
	Store          tokenstate.Store
	DisableRefresh bool
	OnSession      func(jwt string)
	// SignIn signs in with the app's Identity, and gives the result to CompleteSignIn.
	// It is the one call that goes upward, since a sign-in may prompt.
	SignIn func(context.Context, SignInGuard) error
}

// Manager keeps one client's session. It is safe for concurrent use.
//
// Each way to read the session does what the one before it does, and more:
//
//	Load      reads the store, and makes no request.
//	Admitted  asks Dynamic about the client's JWT, if it needs that to use the store.
//	Current   signs in or refreshes, if that is due.
//	Require   fails if there is no session.
//
// A call that has a snapshot already goes on with Reload, which reads the store
// again, or with Continue, which may skip that. Both fail if its sign-in has ended.
type Manager struct {
	reader
	signIns
	Tokens Tokens

	remote    remote
	admission admission
	refresher refresher
}

// New returns a manager. It does no I/O, and fails only if cfg.Session is no session.
func New(cfg Config) (*Manager, error) {
	if cfg.Store == nil {
		cfg.Store = new(tokenstate.Memory)
	}
	m := &Manager{remote: remote{cfg.API, cfg.Logger}, reader: reader{
		store:       store{backend: cfg.Store, log: cfg.Logger},
		notifier:    notifier{listener: cfg.OnSession, log: cfg.Logger},
		environment: cfg.EnvironmentID,
		clock:       &cfg.API.Clock,
	}}
	m.Tokens = Tokens{&m.store, m.clock}
	m.admission = admission{reader: &m.reader, remote: m.remote}
	m.refresher = refresher{reader: &m.reader, remote: m.remote, disabled: cfg.DisableRefresh}
	m.signIns = signIns{reader: &m.reader, remote: m.remote, signIn: cfg.SignIn}
	if cfg.Session != "" {
		own, err := m.parseFinished(cfg.Session)
		if err != nil {
			return nil, err
		}
		m.holder.hold = hold{}.withJWT(own, given)
		m.notifier.last.Store(own)
	}
	return m, nil
}

func (m *Manager) parseFinished(jwt string) (*Session, error) {
	s, err := m.Parse(jwt)
	if err == nil {
		err = s.UnfinishedError()
	}
	if err != nil {
		return nil, errs.Mark(err, errs.ErrInvalidInput)
	}
	return s, nil
}

// CheckStore returns the error of reading the store, even for a client that may not use it.
func (m *Manager) CheckStore(ctx context.Context) error {
	_, err := m.store.load(ctx)
	return err
}

// LastSignInID returns the id of the sign-in that the client last used, without
// reading the store. It is empty after a sign-out.
func (m *Manager) LastSignInID() string { return cmp.Or(m.holder.get().lastUsed, &record{}).ID }

// Proven reports whether Dynamic has accepted a session from this client. It is also
// true of a client that was never given a JWT, and so takes what its store holds.
func (m *Manager) Proven() bool { return m.holder.get().isProven() }

// Admitted is Load, but if the store holds a session that is unrelated to the client's
// unproven JWT, it first asks Dynamic whether it accepts that JWT.
func (m *Manager) Admitted(ctx context.Context) (Snapshot, error) {
	snap, err := m.Load(ctx)
	if err != nil || snap.usable || snap.Session == nil {
		return snap, err
	}
	if err := m.admission.admit(ctx, snap.Session); err != nil {
		return Snapshot{}, err
	}
	return m.Load(ctx)
}

// Current is Admitted for a call that is about to use the session. It signs in if
// there is none and it can, and refreshes one that is due.
func (m *Manager) Current(ctx context.Context) (Snapshot, error) {
	snap, err := m.Admitted(ctx)
	switch {
	case err != nil:
	case !snap.usable && m.CanSignIn(ctx):
		err = m.again(ctx, nil)
	case !snap.usable:
		return snap, nil
	case !snap.isCredible() && m.CanSignIn(ctx):
		// Another client has seeded the store. If that is a forgery, this call must not fail.
		if err = m.admission.checkSeed(ctx, snap.Session); isRefusal(err) {
			err = m.again(ctx, snap.Session)
		}
	case m.refresher.due(snap.Session, snap.At):
		err = m.refresher.refresh(ctx)
	default:
		return snap, nil
	}
	if err != nil {
		return Snapshot{}, err
	}
	return m.Load(ctx)
}

// Require is Current for a call that makes no sense without a session.
func (m *Manager) Require(ctx context.Context) (Snapshot, error) {
	snap, err := m.Current(ctx)
	if err != nil || snap.usable {
		return snap, err
	}
	if u := m.Unfinished(); u != nil {
		return Snapshot{}, errs.Mark(u.Err, errs.ErrSessionExpired)
	}
	return Snapshot{}, ErrSignedOut
}

// Continue returns a snapshot for the next step of a call that began with snap. It
// returns snap itself if that is recent, and this client has changed nothing since.
func (m *Manager) Continue(ctx context.Context, snap Snapshot) (Snapshot, error) {
	unchanged := snap.version == m.store.version.Load() && snap.hold.signOuts == m.holder.get().signOuts
	if unchanged && m.clock.Now().Sub(snap.At).Abs() < reuseFor {
		return snap, nil
	}
	next, err := m.Reload(ctx, snap)
	if err != nil || !next.usable || !m.refresher.due(next.Session, next.At) {
		return next, err
	}
	if err := m.refresher.refresh(ctx); err != nil {
		return Snapshot{}, err
	}
	return m.Reload(ctx, snap)
}

// Set replaces the session with a JWT that the app got elsewhere.
func (m *Manager) Set(ctx context.Context, jwt string) error {
	s, err := m.parseFinished(jwt)
	if err != nil {
		return errs.Step("the session", err)
	}
	began := m.holder.get()
	return repeatIfOutdated(func() error { return m.admission.set(ctx, s, began) })
}

// SignOut signs the client out at once, and then clears the store and revokes the
// session. On the way it calls endPrompts, for the layer above to end its own.
func (m *Manager) SignOut(ctx context.Context, endPrompts func()) error {
	return beginSignOut(&m.reader, m.remote).finish(ctx, func() {
		m.queue.FailAll(ErrUserChanged, func(string) bool { return true })
		endPrompts()
	})
}

// InPromptTurn runs f while no other client of the store is prompting. The context
// of f also ends if the turn is lost.
func (m *Manager) InPromptTurn(ctx context.Context, f func(context.Context) error) error {
	return m.store.inTurn(ctx, tokenstate.TurnPrompt, f)
}
