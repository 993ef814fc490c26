package stepup_test

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

var modelSteps = flag.Int("model.steps", 4000, "how many steps TestModel takes in all")

const stepsPerRun = 50

// TestModel drives one client through random steps, and lets everything come to
// rest after each. model_wire_test.go watches what it sends.
func TestModel(t *testing.T) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		rig.OK(t, flag.Set("rapid.seed", "1"))
	}
	rig.OK(t, flag.Set("rapid.checks", strconv.Itoa(*modelSteps/stepsPerRun)), flag.Set("rapid.nofailfile", "true"))
	var total tally
	rapid.Check(t, func(rt *rapid.T) {
		steps := rapid.SliceOfN(rapid.Custom(drawStep), stepsPerRun, stepsPerRun).Draw(rt, "steps")
		var w *world
		rapid.SyncTest(rt, func(rt *rapid.T) {
			w = newWorld(t, rt)
			for _, s := range steps {
				s.do(w, s.n)
				synctest.Wait()
			}
			w.end()
		}) // panics if a goroutine is left behind
		if len(w.broken) > 0 {
			rt.Fatalf("broken: %s", w.broken[0])
		}
		total.add(w.tally)
	})
	t.Logf("%d steps: %+v", *modelSteps, total)
	if min(total.Succeeded, total.Failed, total.Prompts, total.SingleUseSent, total.Resent) == 0 {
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
	n := int(pick / 100 % 5040)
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
	{"call", 28, (*world).call},
	{"approve", 26, func(w *world, _ int) { w.decide(nil) }},
	{"decline", 2, func(w *world, _ int) { w.decide(errDeclined) }},
	{"cancel", 5, (*world).cancel},
	{"fault", 12, (*world).fault},
	{"hold a reply", 4, func(w *world, n int) { w.locked(func() { w.holdAfter = n%4 + 1 }) }},
	{"release", 6, func(w *world, _ int) { w.release() }},
	{"wait", 4, func(_ *world, n int) {
		time.Sleep([]time.Duration{time.Second, 5 * time.Second, 40 * time.Second}[n%3])
	}},
	{"server clock", 2, func(w *world, n int) {
		w.Advance([]time.Duration{6 * time.Minute, 70 * time.Minute, 3 * time.Hour}[n%3])
	}},
	{"local clock", 1, func(w *world, n int) { w.locked(func() { w.skew = time.Duration(n%7-3) * time.Hour }) }},
	{"revoke tokens", 2, func(w *world, _ int) { w.RevokeTokens() }},
	{"revoke sessions", 1, func(w *world, n int) { w.users[n%2].RevokeSessions() }},
	{"policy", 2, func(w *world, n int) {
		w.SetPolicy(modelScopes[1+n%2], stepuptest.Policy{Enforced: n%5 > 0, SingleUse: n%3 > 0})
	}},
	{"sign out", 1, (*world).signOut},
	{"set session", 4, (*world).setSession},
}

var modelScopes = []stepup.Scope{stepup.ScopeWalletExport, stepup.ScopeWalletSign, stepup.ScopeCredentialLink}

type tally struct{ Succeeded, Failed, Prompts, SingleUseSent, Resent int }

func (t *tally) add(o tally) {
	*t = tally{t.Succeeded + o.Succeeded, t.Failed + o.Failed, t.Prompts + o.Prompts, t.SingleUseSent + o.SingleUseSent, t.Resent + o.Resent}
}

type world struct {
	*rig.Rig
	client    *stepup.Client
	users     [2]*stepuptest.User
	calls     []*modelCall
	decisions chan error

	mu        sync.Mutex
	broken    []string
	tally     tally
	skew      time.Duration
	prompting bool
	wire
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
	w.SetPolicy(stepup.ScopeWalletSign, singleUse)
	cfg := w.User.Config()
	w.wire = wire{next: cfg.Base, tokens: map[string]*issued{}}
	cfg.Base, cfg.Prompt, cfg.Identity = w, w.prompt, reauth.EmailIdentity(w.User.Email, w.User.Answer)
	cfg.Now = func() (now time.Time) {
		w.locked(func() { now = time.Now().Add(w.skew) })
		return now
	}
	w.client = rig.Must(stepup.New(cfg))(t)
	return w
}

func (w *world) locked(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

// require records a broken invariant. The caller holds the lock.
func (w *world) require(ok bool, invariant string) {
	if !ok {
		w.broken = append(w.broken, invariant)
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
	kind := n % 8
	w.begin(kind >= 6, func(ctx context.Context, c *modelCall) error {
		var req *http.Request
		switch kind {
		case 0, 1:
			return w.Export(ctx, w.client)
		case 2:
			return w.Sign(ctx, w.client)
		case 3: // its own path lets the sandbox's log show a resend by net/http
			req = w.Request(ctx, fmt.Sprintf("POST waas/call%d/signMessage", c.id), `{"message":"m"}`, "Idempotency-Key", "k")
		case 4:
			req = w.Request(ctx, "GET users/mfa/register/totp", "")
		case 5:
			req = w.Request(ctx, "POST verify/link", "{}")
		default:
			return w.client.Elevate(ctx, modelScopes[n/8%3])
		}
		resp, err := w.client.HTTPClient().Do(req)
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
	routes := []string{"* waas/*/*", rig.Export, "* waas/*/*", "GET users/mfa/register/totp", rig.Check, rig.Verify, refresh}
	faults := []stepuptest.Fault{
		{}, {After: true}, {After: true, Status: 502}, {Status: 401}, {Status: 403, Body: needsStepUp}, tooMany("", "2", 1), tooMany("", "60", 1),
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

func (w *world) signOut(int) {
	w.locked(func() { w.stay++ })
	w.begin(false, func(ctx context.Context, _ *modelCall) error { return w.client.SignOut(ctx) })
}

func (w *world) setSession(n int) {
	user := w.users[n%4/3]
	if held, _ := w.client.Session(context.Background()); claimsOf(held).Subject != user.ID {
		w.locked(func() { w.stay++ })
	}
	rig.OK(w.T, w.client.SetSession(context.Background(), user.Config().Session))
}

// end lets everything through, and checks what can only be seen afterwards.
func (w *world) end() {
	w.locked(func() { w.holdAfter = 0 })
	w.release()
	close(w.decisions)
	time.Sleep(time.Hour)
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
