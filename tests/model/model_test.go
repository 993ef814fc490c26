package model_test

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"pgregory.net/rapid"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

var modelSteps = flag.Int("model.steps", 4000, "how many steps TestModel takes in all")

const stepsPerRun = 50

// TestModel drives the replicas of one store through random steps, beside clients
// that have no right to it, and lets everything come to rest after each step.
// wire_test.go watches what they send, and store_test.go what they store.
func TestModel(t *testing.T) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		rig.OK(t, flag.Set("rapid.seed", "1"))
	}
	rig.OK(t, flag.Set("rapid.checks", strconv.Itoa(*modelSteps/stepsPerRun)), flag.Set("rapid.nofailfile", "true"))
	var total tally
	var lastFailure []string
	defer func() { t.Log(strings.Join(lastFailure, "\n")) }()
	rapid.Check(t, func(rt *rapid.T) {
		steps := rapid.SliceOfN(rapid.Custom(drawStep), stepsPerRun, stepsPerRun).Draw(rt, "steps")
		var w *world
		rapid.SyncTest(rt, func(rt *rapid.T) {
			w = newWorld(t, rt)
			for _, s := range steps {
				w.locked(func() { w.trace = append(w.trace, s.GoString()) })
				s.do(w, s.n)
				synctest.Wait()
				w.locked(func() { w.settledStay = w.stay })
			}
			w.end()
		}) // panics if a goroutine is left behind
		if len(w.broken) > 0 {
			lastFailure = w.trace // a race may not come again when rapid replays the steps
			rt.Fatalf("broken: %s", w.broken[0])
		}
		total.add(w.tally)
	})
	t.Logf("%d steps: %+v", *modelSteps, total)
	if min(total.Succeeded, total.Failed, total.Prompts, total.SingleUseSent, total.Resent, total.Intrusions,
		total.FalseIdentities, total.SignOuts, total.LateWrites) == 0 {
		t.Error("the run left some path untried")
	}
}

type step struct {
	name string
	do   func(w *world, n int)
	n    int
}

func (s step) GoString() string { return fmt.Sprint(s.name, " ", s.n) }

func drawStep(t *rapid.T) step {
	// rapid favours small numbers, so they are scattered over the table.
	pick := rapid.Uint32().Draw(t, "pick") * 2654435761 >> 8
	n := int(pick / 100)
	weight := int(pick % 100)
	for _, m := range moves {
		if weight -= m.weight; weight < 0 {
			return step{m.name, m.do, n}
		}
	}
	panic("the weights add up to less than 100")
}

var moves = []struct {
	name   string
	weight int
	do     func(w *world, n int)
}{
	{"call", 24, (*world).call},
	{"approve", 18, func(w *world, _ int) { w.decide(nil) }},
	{"decline", 1, func(w *world, _ int) { w.decide(rig.ErrDeclined) }},
	{"cancel", 4, (*world).cancel},
	{"fault", 7, (*world).fault},
	{"hold a reply", 4, func(w *world, n int) { w.locked(func() { w.holdAfter = n%4 + 1 }) }},
	{"release", 5, func(w *world, _ int) { w.release() }},
	{"wait", 4, func(_ *world, n int) {
		time.Sleep([]time.Duration{time.Second, 5 * time.Second, 40 * time.Second}[n%3])
	}},
	{"slow refresh", 2, func(w *world, n int) {
		w.Advance(61 * time.Minute)
		w.locked(func() { w.holdAfter = 1 })
		w.call(n)
	}},
	{"server clock", 2, func(w *world, n int) {
		w.Advance([]time.Duration{6 * time.Minute, 6 * time.Minute, 70 * time.Minute, 3 * time.Hour}[n%4])
	}},
	{"local clock", 1, func(w *world, n int) { w.replicas[n%3].skew.Store(int64(time.Duration(n%7-3) * time.Hour)) }},
	{"revoke tokens", 1, func(w *world, _ int) { w.RevokeTokens() }},
	{"revoke sessions", 1, func(w *world, n int) { w.users[n%2].RevokeSessions() }},
	{"policy", 1, func(w *world, n int) {
		w.SetPolicy(modelScopes[1+n%2], stepuptest.Policy{Enforced: n%5 > 0, SingleUse: n%3 > 0})
	}},
	{"sign out", 2, (*world).signOut},
	{"set session", 3, (*world).setSession},
	{"restart", 2, (*world).restart},
	{"intrude", 5, (*world).intrude},
	{"store fault", 7, func(w *world, n int) {
		w.replicas[n%3].store.Fail(min(rig.StoreFault(1+n/3%5), rig.StoreWritesLate), n/15%4/2)
	}},
	{"heal the store", 4, func(w *world, _ int) { w.heal() }},
	{"land late writes", 2, func(w *world, _ int) { w.shared.LandLateWrites() }},
}

var modelScopes = []stepup.Scope{stepup.ScopeWalletExport, stepup.ScopeWalletSign, stepup.ScopeCredentialLink}

type tally struct {
	Succeeded, Failed, Prompts, SingleUseSent, Resent int
	Intrusions, FalseIdentities, SignOuts, LateWrites int
}

func (t *tally) add(o tally) {
	*t = tally{
		t.Succeeded + o.Succeeded, t.Failed + o.Failed, t.Prompts + o.Prompts, t.SingleUseSent + o.SingleUseSent,
		t.Resent + o.Resent, t.Intrusions + o.Intrusions, t.FalseIdentities + o.FalseIdentities,
		t.SignOuts + o.SignOuts, t.LateWrites + o.LateWrites,
	}
}

type world struct {
	*rig.Rig
	shared    *rig.SharedStore
	replicas  [3]*member // the first has an Identity
	members   []*member  // everyone who has had the store
	users     [2]*stepuptest.User
	latest    string // the JWT that a restarted replica is given
	calls     []*modelCall
	decisions chan error

	mu        sync.Mutex
	broken    []string
	trace     []string
	tally     tally
	prompting bool
	wire
	history
}

// member is one client of the shared store.
type member struct {
	*stepup.Client
	store *rig.StoreLink
	skew  atomic.Int64
	given string
	// unproven lasts from being given a JWT that Dynamic refuses until a sign-in or a
	// SetSession. It is guarded by world.mu.
	unproven bool
	// users is whose sessions it may send, or nil for any. signedOutAt is the
	// history's time at its last call to SignOut. Both are guarded by world.mu.
	users       []string
	signedOutAt int
	// signedInWith is the JWT of its last sign-in by Identity. It is guarded by world.mu.
	signedInWith string
	// readingUntil is set if that SignOut met a frozen store. A sign-in that begins
	// before the store answers cannot be told from the current one.
	readingUntil time.Time
}

// modelCall is one call by the app. It travels in the context, and so reaches
// its prompt and its requests.
type modelCall struct {
	id     int
	ahead  bool // an Elevate, whose token any call may use
	cancel func()
	done   chan struct{}
	acted  int // how many times the server may have carried it out
}

type callKey struct{}

func newWorld(t *testing.T, rt *rapid.T) *world {
	srv := stepuptest.NewInMemory(rt)
	w := &world{Rig: &rig.Rig{Server: srv, T: t}, users: [2]*stepuptest.User{srv.NewUser(), srv.NewUser()}, decisions: make(chan error)}
	w.User = w.users[0]
	w.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
	w.wire = wire{next: w.Config().Base, tokens: map[string]*issued{}}
	w.history = history{signIns: map[string]*signInHistory{}, genuine: map[string]bool{}, set: map[string]bool{}}
	w.shared, w.latest = &rig.SharedStore{Committed: w.committed}, w.newSession(w.User)
	for i := range w.replicas {
		w.restart(i)
	}
	return w
}

func (w *world) newSession(u *stepuptest.User) string {
	jwt := u.Config().Session
	w.locked(func() { w.delivered(jwt) })
	return jwt
}

func (w *world) join(jwt string, id stepup.Identity) *member {
	m := &member{store: w.shared.Link(), given: jwt, users: []string{rig.ClaimsOf(jwt).Subject}}
	if id.Method != nil {
		m.users = append(m.users, w.User.ID)
	}
	w.locked(func() { m.unproven = !w.genuine[jwt] })
	cfg := w.Config()
	cfg.Session, cfg.Identity, cfg.Store, cfg.Prompt = jwt, id, m.store, w.prompt
	cfg.Base = rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) { return w.roundTrip(m, req) })
	cfg.Now = func() time.Time { return time.Now().Add(time.Duration(m.skew.Load())) }
	m.Client = rig.Must(stepup.New(cfg))(w.T)
	w.locked(func() { w.members = append(w.members, m) })
	return m
}

func (w *world) restart(n int) {
	var id stepup.Identity
	if n%3 == 0 {
		id = reauth.EmailIdentity(w.User.Email, w.User.Answer)
	}
	given := w.latest
	if n%9 == 6 { // only its Identity can let it in
		given = rig.JWT(jwt.MapClaims{"sub": w.users[n/9%2].ID, "iat": 2})
	}
	w.replicas[n%3] = w.join(given, id)
	w.replicas[n%3].skew.Store(int64(time.Duration(n%3-1) * time.Duration(n%4) * time.Hour))
}

// intrude has a client with a JWT that Dynamic refuses try what it can.
func (w *world) intrude(n int) {
	var forged string
	switch user := w.users[n%16/12]; n % 4 {
	case 0:
		forged = rig.JWT(jwt.MapClaims{"sub": user.ID, "iat": 1})
	case 1: // it copies the names of the real sign-in, and is dated tomorrow
		target, tomorrow := rig.ClaimsOf(w.shared.Peek().Session), w.Now().Add(24*time.Hour).Unix()
		forged = rig.JWT(jwt.MapClaims{"sub": user.ID, "sid": target.SessionID, "originalSid": target.OriginalID, "iat": tomorrow, "exp": tomorrow + 7200})
	case 2:
		forged = w.latest[:len(w.latest)-8] + "AAAAAAAA"
	case 3:
		forged = user.Config().Session
		w.accepts(forged, "POST revoke")
	}
	var id stepup.Identity
	if n/64%2 == 1 { // it names the user, but cannot read their mail
		id = reauth.EmailIdentity(w.User.Email, w.noCode)
	}
	m := w.join(forged, id)
	w.begin(false, func(ctx context.Context, _ *modelCall) error {
		var gained error
		switch n / 16 % 4 {
		case 0:
			gained = w.Export(ctx, m.Client)
		case 1:
			gained = rig.Err(m.RecoveryCodes(ctx))
		case 2:
			_ = m.SetSession(ctx, forged)
			gained = rig.Err(m.Token(ctx, stepup.ScopeCredentialLink))
		case 3:
			_, gained = m.SignOut(ctx), rig.ErrDeclined
		}
		held, _ := m.Session(ctx)
		w.locked(func() {
			w.tally.Intrusions++
			w.require(gained != nil && (held == forged || held == ""), gainsNothing)
		})
		return gained
	})
}

func (w *world) noCode(context.Context, stepup.CodeRequest) (string, error) {
	w.locked(func() { w.tally.FalseIdentities++ })
	return "", rig.ErrDeclined
}

// accepts reports whether the sandbox accepts a JWT on a route.
func (w *world) accepts(jwt, route string) bool {
	status, _ := rig.Do(w.T, w.next, w.Request(context.Background(), route, "", "Authorization", "Bearer "+jwt))
	return status/100 == 2
}

func (w *world) heal() {
	for _, m := range w.members {
		m.store.Fail(rig.StoreWorks, 0)
	}
}

func (w *world) locked(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

// require records a broken invariant. The caller holds the lock.
func (w *world) require(ok bool, invariant string) {
	if !ok {
		w.broken, w.trace = append(w.broken, invariant), append(w.trace, "BROKEN: "+invariant)
	}
}

func (w *world) prompt(ctx context.Context, ch *stepup.Challenge) error {
	var careless bool
	w.locked(func() {
		w.require(!w.prompting, "prompts never overlap")
		w.prompting, w.tally.Prompts = true, w.tally.Prompts+1
		careless = w.tally.Prompts%2 == 0
	})
	defer w.locked(func() { w.prompting = false })
	if careless {
		ctx = context.WithoutCancel(ctx)
	}
	select {
	case <-ctx.Done():
		return ctx.Err()
	case err := <-w.decisions:
		if err != nil {
			return err
		}
		return w.Answer(ctx, ch)
	}
}

func (w *world) decide(err error) {
	select {
	case w.decisions <- err:
	default:
	}
}

func (w *world) begin(ahead bool, f func(context.Context, *modelCall) error) {
	c := &modelCall{id: len(w.calls), ahead: ahead, done: make(chan struct{})}
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(context.WithValue(context.Background(), callKey{}, c))
	w.calls = append(w.calls, c)
	go func() {
		defer close(c.done)
		err := f(ctx, c)
		w.locked(func() {
			if err == nil {
				w.tally.Succeeded++
			} else {
				w.tally.Failed++
			}
		})
	}()
}

func (w *world) call(n int) {
	client, kind := w.replicas[n%3].Client, n/3%8
	w.begin(kind >= 6, func(ctx context.Context, c *modelCall) error {
		var req *http.Request
		switch kind {
		case 0, 1:
			return w.Export(ctx, client)
		case 2:
			return w.Sign(ctx, client)
		case 3: // its own path lets the sandbox's log show a resend by net/http
			req = w.Request(ctx, fmt.Sprintf("POST waas/call%d/signMessage", c.id), `{"message":"m"}`, "Idempotency-Key", "k")
		case 4:
			req = w.Request(ctx, "GET users/mfa/register/totp", "")
		case 5:
			req = w.Request(ctx, "POST verify/link", "{}")
		default:
			return client.Elevate(ctx, modelScopes[n/24%3])
		}
		resp, err := client.HTTPClient().Do(req)
		if err != nil {
			return err
		}
		_, _ = io.Copy(io.Discard, resp.Body)
		return resp.Body.Close()
	})
}

func (c *modelCall) returned() bool {
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

func (w *world) cancel(n int) {
	var running []*modelCall
	for _, c := range w.calls {
		if !c.returned() {
			running = append(running, c)
		}
	}
	if len(running) > 0 {
		c := running[n%len(running)]
		c.cancel()
		synctest.Wait()
		w.locked(func() { w.require(c.returned(), "every call returns, at once when it is cancelled") })
	}
}

func (w *world) fault(n int) {
	routes := []string{"* waas/*/*", rig.Export, "* waas/*/*", "GET users/mfa/register/totp", rig.Check, rig.Verify, rig.Refresh}
	faults := []stepuptest.Fault{
		{}, {After: true}, {After: true, Status: 502}, {Status: 401}, {Status: 403, Body: rig.NeedsStepUp}, rig.TooMany("", "2", 1), rig.TooMany("", "60", 1),
		{Status: 307, Header: http.Header{"Location": {"http://127.0.0.1:0/api/v0/sdk/other/users"}}},
		{Status: 307, Header: http.Header{"Location": {strings.Replace(w.URL("users"), "127.0.0.1", "localhost", 1)}}},
	}
	if n%10 == 9 {
		w.locked(func() { w.unreachable = true })
		return
	}
	f := faults[n%10]
	f.Route = routes[n/10%len(routes)]
	w.Inject(f)
}

func (w *world) signOut(n int) {
	m := w.replicas[n%3]
	var held string
	if m.store.Works() {
		held, _ = m.Session(context.Background())
	}
	ending := rig.ClaimsOf(w.shared.Peek().Session).OriginalID
	fault := m.store.Fault()
	w.locked(func() {
		if m.signedOutAt = w.tick(); fault == rig.StoreFrozen {
			m.readingUntil = time.Now().Add(10 * time.Second)
		}
	})
	w.begin(false, func(ctx context.Context, _ *modelCall) error {
		err := m.SignOut(ctx)
		w.locked(func() {
			if err == nil && w.genuine[held] && held == w.lastStoredOf(ending) {
				w.signedOut(ending)
			}
		})
		return err
	})
}

func (w *world) setSession(n int) {
	m, user := w.replicas[n%3], w.users[n/3%4/3]
	jwt := w.newSession(user)
	w.latest = jwt
	w.locked(func() { m.users, m.unproven, w.set[jwt] = append(m.users, user.ID), false, true })
	w.begin(false, func(ctx context.Context, _ *modelCall) error { return m.SetSession(ctx, jwt) })
}

// end lets everything through, and checks what can only be seen afterwards.
func (w *world) end() {
	w.locked(func() { w.holdAfter = 0 })
	w.release()
	w.heal()
	close(w.decisions)
	w.shared.LandLateWrites()
	time.Sleep(20 * time.Minute)
	w.checkSessions()
	for _, c := range w.calls {
		w.locked(func() { w.require(c.returned(), "every call returns") })
		c.cancel()
		acted := 0
		for _, req := range w.Requests(fmt.Sprintf("POST waas/call%d/*", c.id)) {
			if mayHaveActed(req.Status) {
				acted++
			}
		}
		w.locked(func() { w.require(acted <= 1, "no write is carried out twice, by net/http either") })
	}
	synctest.Wait()
	w.locked(func() { w.require(w.openBodies == 0, "no goroutine leaks: every reply is closed") })
}
