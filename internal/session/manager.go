package session

import (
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

// Manager is one client's hold on its session. It is safe for concurrent use.
//
// Each way to read the session does what the one before it does, and more:
//
//	Load      reads the store, and makes no request.
//	Admitted  has Dynamic judge the app's JWT, if the store is closed to it until then.
//	Current   signs in or refreshes, if that is due.
//	Require   fails if there is no session.
//
// A call that has a snapshot already goes on with Reload, which reads the store
// again, or with Continue, which may save that. Both fail if its sign-in has ended.
type Manager struct {
	Tokens Tokens

	api       *api.Client
	reader    reader
	admission admission
	refresher refresher
	signIns   signIns
}

// New returns a manager. It does no I/O, and fails only if cfg.Session is no session.
func New(cfg Config) (*Manager, error) {
	m := &Manager{api: cfg.API}
	r, remote := &m.reader, remote{cfg.API, cfg.Logger}
	r.environment, r.clock = cfg.EnvironmentID, &cfg.API.Clock
	r.store.backend, r.store.log = cfg.Store, cfg.Logger
	if r.ownsStore = cfg.Store == nil; r.ownsStore {
		r.store.backend = new(tokenstate.Memory)
	}
	m.Tokens = Tokens{&r.store, r.clock}
	m.admission = admission{reader: r, remote: remote, hasIdentity: cfg.SignIn != nil}
	m.refresher = refresher{reader: r, remote: remote, disabled: cfg.DisableRefresh}
	m.signIns = signIns{reader: r, remote: remote, signIn: cfg.SignIn}

	var a access
	if cfg.Session != "" {
		given, err := m.parseGiven(cfg.Session)
		if err != nil {
			return nil, err
		}
		a = a.withGiven(given)
	}
	r.access.Store(&a)
	if cfg.OnSession != nil {
		r.notifier = &notifier{listener: cfg.OnSession}
		r.notifier.last.Store(a.given)
	}
	return m, nil
}

// Parse parses a session of this environment, which may be unfinished.
func (m *Manager) Parse(jwt string) (*Session, error) { return m.reader.parse(jwt) }

func (m *Manager) parseGiven(jwt string) (*Session, error) {
	s, err := m.reader.parse(jwt)
	if err == nil {
		err = s.UnfinishedError()
	}
	if err != nil {
		return nil, errs.Mark(err, errs.ErrInvalidInput)
	}
	return s, nil
}

// Load returns what the client holds now. It makes no request.
func (m *Manager) Load(ctx context.Context) (Snapshot, error) { return m.reader.load(ctx) }

// LastSignInID returns the id of the sign-in that the client last saw, without
// reading the store. It is empty after a sign-out.
func (m *Manager) LastSignInID() string {
	if v := m.reader.lastUsable.Load(); v != nil {
		return v.id
	}
	return ""
}

// Proven reports whether Dynamic has accepted a session from this client. It is also
// true of a client that was never given a JWT, and so takes what its store holds.
func (m *Manager) Proven() bool { return !m.reader.access.Load().unproven }

// Reload is Load for a call that began with an earlier snapshot. It fails with
// ErrUserChanged if that sign-in has ended.
func (m *Manager) Reload(ctx context.Context, began Snapshot) (Snapshot, error) {
	return m.reader.reload(ctx, began)
}

// Admitted is Load that first has Dynamic judge the app's JWT, if the store is
// closed to the client until then.
func (m *Manager) Admitted(ctx context.Context) (Snapshot, error) {
	snap, err := m.reader.load(ctx)
	if err != nil || snap.Usable() || snap.Session == nil {
		return snap, err
	}
	if err := m.admission.admit(ctx, snap.Session); err != nil {
		return Snapshot{}, err
	}
	return m.reader.load(ctx)
}

// Current is Admitted for a call that is about to use the session. It signs in if
// there is none and it can, and refreshes one that is due.
func (m *Manager) Current(ctx context.Context) (Snapshot, error) {
	snap, err := m.Admitted(ctx)
	switch {
	case err != nil:
	case !snap.Usable() && m.signIns.possible(ctx):
		err = m.signIns.again(ctx, nil)
	case !snap.Usable():
		return snap, nil
	case !replaces(snap, nil) && m.signIns.possible(ctx):
		// Another client seeded the store. A forgery must not even cost one call.
		if err = m.admission.checkSeed(ctx, snap.Session); isRefusal(err) {
			err = m.signIns.again(ctx, snap.Session)
		}
	case m.refresher.due(snap.Session, snap.At):
		err = m.refresher.refresh(ctx)
	default:
		return snap, nil
	}
	if err != nil {
		return Snapshot{}, err
	}
	return m.reader.load(ctx)
}

// Require is Current for a call that makes no sense without a session.
func (m *Manager) Require(ctx context.Context) (Snapshot, error) {
	snap, err := m.Current(ctx)
	if err != nil || snap.Usable() {
		return snap, err
	}
	if u := m.signIns.waiting(); u != nil {
		return Snapshot{}, errs.Mark(u.Err, errs.ErrSessionExpired)
	}
	return Snapshot{}, ErrSignedOut
}

// Continue returns a snapshot for the next step of a call that began with snap. It
// saves reading the store if snap is recent, and this client has not written since.
func (m *Manager) Continue(ctx context.Context, snap Snapshot) (Snapshot, error) {
	r := &m.reader
	unchanged := snap.version == r.store.version.Load() && snap.view.access.signOuts == r.access.Load().signOuts
	if now := r.clock.Now(); unchanged && now.Sub(snap.At).Abs() < reuseFor {
		return snap, nil
	}
	next, err := r.reload(ctx, snap)
	if err != nil || !next.Usable() || !m.refresher.due(next.Session, next.At) {
		return next, err
	}
	if err := m.refresher.refresh(ctx); err != nil {
		return Snapshot{}, err
	}
	return r.reload(ctx, snap)
}

// SaveReply keeps the session in the reply to a call that was made with snap, and
// token too if it is not nil.
func (m *Manager) SaveReply(ctx context.Context, snap Snapshot, res api.Result, token *tokenstate.Token) error {
	return saveReply(ctx, &m.reader, snap, res, token)
}

// Set replaces the session with a JWT that the app got elsewhere.
func (m *Manager) Set(ctx context.Context, jwt string) error {
	given, err := m.parseGiven(jwt)
	if err != nil {
		return errs.Step("the session", err)
	}
	return m.admission.set(ctx, given)
}

// BeginSignIn returns the guard for a sign-in that the app has asked for.
func (m *Manager) BeginSignIn() SignInGuard { return SignInGuard{access: m.reader.access.Load()} }

// CompleteSignIn stores the finished session of a sign-in. If the sign-in has been
// overtaken, it revokes the session and returns ErrUserChanged.
func (m *Manager) CompleteSignIn(ctx context.Context, s *Session, g SignInGuard) error {
	return m.signIns.complete(ctx, s, g)
}

// KeepUnfinished remembers a sign-in that the app has yet to finish.
func (m *Manager) KeepUnfinished(u Unfinished) {
	u.Guard.Automatic = false // it no longer has the turn
	m.signIns.unfinished.Store(&u)
}

// Unfinished returns the sign-in that the app has yet to finish, or nil.
func (m *Manager) Unfinished() *Unfinished { return m.signIns.waiting() }

// CanSignIn reports whether a call with this context may sign in by itself.
func (m *Manager) CanSignIn(ctx context.Context) bool { return m.signIns.possible(ctx) }

// SignOut signs the client out at once, and then clears the store and revokes the
// session. On the way it calls endPrompts, for the layer above to end its own.
func (m *Manager) SignOut(ctx context.Context, endPrompts func()) error {
	return beginSignOut(&m.reader, m.admission.remote).finish(ctx, func() {
		m.signIns.queue.FailAll(ErrUserChanged, func(string) bool { return true })
		endPrompts()
	})
}

// InPromptTurn runs f while no other client of the store is prompting. The context
// of f also ends if the turn is lost.
func (m *Manager) InPromptTurn(ctx context.Context, f func(context.Context) error) error {
	return m.reader.store.inTurn(ctx, tokenstate.TurnPrompt, f)
}

// Nest marks ctx, until end is called, as that of a prompt, a proof or a sign-in.
// A call within one must not wait for another, which may be waiting for it.
func (m *Manager) Nest(ctx context.Context) (_ context.Context, end func()) {
	return m.signIns.nest(ctx)
}

// Nested reports whether ctx is marked by Nest.
func (m *Manager) Nested(ctx context.Context) bool { return m.signIns.nested(ctx) }
