package bot_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/bot"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

const (
	signRoute   = "POST waas/*/delegatedAccess/signMessage"
	revokeRoute = "DELETE waas/*/delegatedAccess"
)

var rsaKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, _ := rsa.GenerateKey(rand.Reader, 2048)
	return key
})

// countedKey counts its RSA operations.
type countedKey struct {
	crypto.Decrypter
	uses atomic.Int32
}

func (k *countedKey) Decrypt(r io.Reader, text []byte, opts crypto.DecrypterOpts) ([]byte, error) {
	k.uses.Add(1)
	return k.Decrypter.Decrypt(r, text, opts)
}

// store keeps records in memory, and counts its reads. fault, if set, runs before each call.
type store struct {
	mu      sync.Mutex
	records map[string][]byte
	reads   atomic.Int32
	fault   atomic.Pointer[func(context.Context) error]
}

func (s *store) with(ctx context.Context, f func()) error {
	if fault := s.fault.Load(); fault != nil {
		return (*fault)(ctx)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
	return nil
}

func (s *store) Load(ctx context.Context, name string) (record []byte, err error) {
	s.reads.Add(1)
	err = s.with(ctx, func() { record = s.records[name] })
	return record, err
}

func (s *store) Swap(ctx context.Context, name string, old, next []byte) (swapped bool, err error) {
	err = s.with(ctx, func() {
		if swapped = bytes.Equal(s.records[name], old); swapped {
			s.records[name] = next
		}
	})
	return swapped, err
}

func (*store) List(context.Context) ([]string, error) { return nil, errors.ErrUnsupported }

func (s *store) goDown() {
	s.fault.Store(new(func(context.Context) error { return tokenstate.ErrUnavailable }))
}

// fixture is a sandbox whose user has delegated their wallet, and a bot's configuration.
type fixture struct {
	*rig.Rig
	cfg   bot.Config
	key   *countedKey
	store *store
}

func newFixture(r *rig.Rig) *fixture {
	f := &fixture{Rig: r, key: &countedKey{Decrypter: rsaKey()}, store: &store{records: map[string][]byte{}}}
	f.cfg = bot.Config{
		Client: r.Config(), APIToken: r.User.Delegation().APIToken, Party: r.Party(),
		Receiver: rig.Must(delegation.New(delegation.Config{
			EnvironmentID: r.EnvironmentID, Secret: "secret", Key: f.key, Store: f.store,
		}))(r.T),
		Approve: func(context.Context, bot.Request) error { return nil },
	}
	f.delegate(r.User.Wallet())
	return f
}

func (f *fixture) bot() *bot.Bot { return rig.Must(bot.New(f.cfg))(f.T) }

func (f *fixture) delegate(w *stepuptest.Wallet) stepuptest.Event {
	event := rig.Must(w.Delegate("secret", &rsaKey().PublicKey))(f.T)
	rig.OK(f.T, event.Deliver(f.T.Context(), f.cfg.Receiver))
	return event
}

func (f *fixture) revoke(w *stepuptest.Wallet) {
	rig.OK(f.T, w.Revoke("secret").Deliver(f.T.Context(), f.cfg.Receiver))
}

// enforce makes each signature need a proof, which the bot gives by assertion. beforeProof
// runs while a signature waits for one.
func (f *fixture) enforce(beforeProof func()) {
	f.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: true})
	key := rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(f.T)
	f.Trust("key", "issuer", key.Public())
	f.User.Add(stepup.Credential{Kind: stepup.KindExternal, Username: f.User.ID})
	assert := reauth.AssertionKey{Signer: key, KeyID: "key", Issuer: "issuer"}.Sign
	f.cfg.Owner = func(_ context.Context, userID string, cfg *stepup.Config) error {
		cfg.Identity = reauth.ExternalIdentity(userID, assert)
		cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			beforeProof()
			return stepup.Auto(reauth.Assertion(assert))(ctx, ch)
		}
		return nil
	}
}

func sign(ctx context.Context, b *bot.Bot, walletID string) error {
	w, err := b.Wallet(ctx, walletID)
	if err != nil {
		return err
	}
	return rig.Err(w.SignMessage(ctx, []byte("hello")))
}

func TestNewRefusesWhatCannotWorkAndMakesNoRequest(t *testing.T) {
	f := newFixture(rig.New(t))
	for want, change := range map[string]func(*bot.Config){
		"Config.Owner":  func(cfg *bot.Config) { cfg.Client.Session = f.Cfg.Session },
		"Store":         func(cfg *bot.Config) { cfg.Client.Store = new(tokenstate.Memory) },
		"Prompt":        func(cfg *bot.Config) { cfg.Client.Prompt = f.Answer },
		"Identity":      func(cfg *bot.Config) { cfg.Client.Identity = reauth.EmailIdentity("a@example.com", nil) },
		"EnvironmentID": func(cfg *bot.Config) { cfg.Client.EnvironmentID = "" },
		"dyn_":          func(cfg *bot.Config) { cfg.APIToken = "token" },
		"Receiver":      func(cfg *bot.Config) { cfg.Receiver = nil },
		"Party":         func(cfg *bot.Config) { cfg.Party = (*readyParty)(nil) },
		"Approve":       func(cfg *bot.Config) { cfg.Approve = nil },
	} {
		cfg := f.cfg
		change(&cfg)
		_, err := bot.New(cfg)
		rig.Is(t, err, stepup.ErrInvalidInput)
		rig.Says(t, err, want)
	}
	b := f.bot()
	rig.Equal(t, strings.Contains(fmt.Sprintf("%+v %#v %+v", f.cfg, b, struct{ b *bot.Bot }{b}), f.cfg.APIToken), false)
	f.Count("", 0)
}

func TestASignatureCostsOneRequestAndTwoReads(t *testing.T) {
	f := newFixture(rig.New(t))
	b := f.bot()
	rig.OK(t, rig.All(20, func(int) error { return sign(t.Context(), b, f.User.WalletID) })...)
	f.Count("GET waas/*", 1)

	requests, reads, uses := len(f.Requests("")), f.store.reads.Load(), f.key.uses.Load()
	rig.OK(t, sign(t.Context(), b, strings.ToUpper(f.User.WalletID)))
	f.Count("", requests+1)
	rig.Equal(t, f.store.reads.Load()-reads, 2)
	rig.Equal(t, f.key.uses.Load(), uses)
	rig.Equal(t, f.Rooms()[20].ShareSetID, f.User.Delegation().ShareSetID)
}

func TestApproveAndDoneKnowWhoseWalletItIs(t *testing.T) {
	f, tooMuch := newFixture(rig.New(t)), errors.New("too much")
	var seen []string
	f.cfg.Approve = func(context.Context, bot.Request) error {
		if len(seen) == 2 {
			return tooMuch
		}
		return nil
	}
	f.cfg.Done = func(_ context.Context, r bot.Request, err error) {
		seen = append(seen, fmt.Sprint(r.WalletID, r.UserID, string(r.Message), err == nil))
	}
	b := f.bot()
	rig.OK(t, sign(t.Context(), b, f.User.WalletID))
	f.Inject(stepuptest.Fault{Route: signRoute, Status: http.StatusServiceUnavailable})
	rig.Is(t, sign(t.Context(), b, f.User.WalletID), stepup.ErrOutcomeUnknown)
	rig.Is(t, sign(t.Context(), b, f.User.WalletID), tooMuch)
	call := f.User.WalletID + f.User.ID + "hello"
	rig.Equal(t, strings.Join(seen, " "), call+"true "+call+"false")
	f.Count(signRoute, 2)
}

func TestAWalletFollowsItsDelegation(t *testing.T) {
	f, approvals := newFixture(rig.New(t)), 0
	f.cfg.Approve = func(context.Context, bot.Request) error { approvals++; return nil }
	b := f.bot()
	w := rig.Must(b.Wallet(t.Context(), f.User.WalletID))(t)
	signHeld := func() error { return rig.Err(w.SignMessage(t.Context(), []byte("hello"))) }

	f.delegate(f.User.Wallet())
	rig.OK(t, signHeld())
	f.revoke(f.User.Wallet())
	rig.Is(t, signHeld(), delegation.ErrNotDelegated)
	rig.Is(t, rig.Err(b.Wallet(t.Context(), f.User.WalletID)), delegation.ErrNotDelegated)
	f.delegate(f.User.Wallet())
	rig.OK(t, signHeld(), sign(t.Context(), b, f.User.WalletID))
	rig.Is(t, rig.Err(w.Export(t.Context())), stepup.ErrInvalidInput)
	f.store.goDown()
	rig.Is(t, signHeld(), tokenstate.ErrUnavailable)
	rig.Equal(t, approvals, 3)
	f.Count(signRoute, 3)
}

func TestWhatHappensDuringAProofCounts(t *testing.T) {
	for name, c := range map[string]struct {
		during func(*fixture)
		want   error
		rooms  int
	}{
		"a revocation":     {func(f *fixture) { f.revoke(f.User.Wallet()) }, delegation.ErrNotDelegated, 0},
		"an outage":        {func(f *fixture) { f.store.goDown() }, tokenstate.ErrUnavailable, 0},
		"a new delegation": {func(f *fixture) { f.delegate(f.User.Wallet()) }, nil, 1},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(rig.New(t))
			f.enforce(sync.OnceFunc(func() { c.during(f) }))
			err := sign(t.Context(), f.bot(), f.User.WalletID)
			rig.Is(t, err, c.want)
			rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), false)
			f.Count(signRoute, c.rooms)
		})
	}
}

func TestARevocationDuringARateLimitStopsTheResend(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		f := newFixture(r)
		f.Inject(stepuptest.Fault{Route: signRoute, Status: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"2"}}})
		time.AfterFunc(time.Second, func() { f.revoke(f.User.Wallet()) })
		rig.Is(t, sign(t.Context(), f.bot(), f.User.WalletID), delegation.ErrNotDelegated)
		f.Count(signRoute, 1)
	})
}

func TestAnOwnersWalletsShareOneClient(t *testing.T) {
	f := newFixture(rig.New(t))
	f.enforce(func() {})
	f.cfg.Client.SessionKey, f.cfg.Client.Header = f.Cfg.SessionKey, http.Header{"X-Shared": {"yes"}}
	var asked atomic.Int32
	complete := f.cfg.Owner
	f.cfg.Owner = func(ctx context.Context, userID string, cfg *stepup.Config) error {
		rig.Equal(t, cfg.SessionKey, nil)
		rig.Equal(t, fmt.Sprint(cfg.Header), "map[X-Shared:[yes]]")
		cfg.Header.Set("X-Owner", userID)
		switch asked.Add(1) {
		case 1:
			return io.ErrUnexpectedEOF
		case 2:
			panic("a secret")
		}
		return complete(ctx, userID, cfg)
	}
	b, ids := f.bot(), []string{f.User.WalletID}
	rig.Is(t, sign(t.Context(), b, ids[0]), io.ErrUnexpectedEOF)
	rig.Says(t, sign(t.Context(), b, ids[0]), "panicked with a value of type string")
	for _, chain := range []stepup.Chain{stepup.ChainSolana, stepup.ChainEVM} {
		w := rig.Must(f.User.AddWallet(chain))(t)
		f.delegate(w)
		ids = append(ids, w.ID)
	}
	rig.OK(t, rig.All(2, func(i int) error { return sign(t.Context(), b, ids[i]) })...)
	runtime.GC()
	rig.OK(t, sign(t.Context(), b, ids[2]))
	rig.Equal(t, asked.Load(), 3)
	f.Count("POST externalAuth/signin", 1)
}

func TestRevokeGivesADelegationUpForGood(t *testing.T) {
	f := newFixture(rig.New(t))
	b, id, event := f.bot(), f.User.WalletID, f.delegate(f.User.Wallet())
	rig.OK(t, sign(t.Context(), b, id), b.Revoke(t.Context(), id), b.Revoke(t.Context(), id))
	rig.Equal(t, fmt.Sprint(f.Requests(revokeRoute)[0].Status, f.Requests(revokeRoute)[1].Status), "204 404")
	rig.OK(t, event.Deliver(t.Context(), f.cfg.Receiver))
	rig.Is(t, rig.Err(b.Wallet(t.Context(), id)), delegation.ErrNotDelegated)

	f.delegate(f.User.Wallet())
	rig.OK(t, sign(t.Context(), b, id))
	f.Inject(stepuptest.Fault{Route: revokeRoute, Status: http.StatusServiceUnavailable})
	rig.Says(t, b.Revoke(t.Context(), id), "503")
	rig.Is(t, sign(t.Context(), b, id), delegation.ErrNotDelegated)
	rig.Is(t, b.Revoke(t.Context(), "../users"), stepup.ErrInvalidInput)
	f.Count("DELETE *", 0)
}

func TestRevokeTellsDynamicThoughTheStoreHangs(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		f := newFixture(r)
		f.store.fault.Store(new(func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		rig.Is(t, f.bot().Revoke(ctx, f.User.WalletID), context.DeadlineExceeded)
		f.Count(revokeRoute, 1)
	})
}

type readyParty struct {
	mpc.Party
	err error
}

func (p *readyParty) Ready(context.Context) error { return p.err }

func TestReadyAsksTheStoreAndTheParty(t *testing.T) {
	f := newFixture(rig.New(t))
	rig.OK(t, f.bot().Ready(t.Context()))
	party := &readyParty{Party: f.Party()}
	f.cfg.Party = party
	b := f.bot()
	rig.OK(t, b.Ready(t.Context()))
	party.err = io.ErrClosedPipe
	rig.Is(t, b.Ready(t.Context()), io.ErrClosedPipe)
	f.store.goDown()
	rig.Is(t, b.Ready(t.Context()), tokenstate.ErrUnavailable)
	f.Count("", 0)
}

func TestEachOutcomeGetsOneLogLineAndNoSecret(t *testing.T) {
	f, calls := newFixture(rig.New(t)), 0
	var log bytes.Buffer
	f.cfg.Client.Logger = slog.New(slog.NewTextHandler(&log, nil))
	f.cfg.Approve = func(context.Context, bot.Request) error {
		if calls++; calls == 2 {
			return errors.New("too much")
		}
		return nil
	}
	b, id, d := f.bot(), f.User.WalletID, f.User.Delegation()
	w := rig.Must(b.Wallet(t.Context(), id))(t)
	rig.OK(t, sign(t.Context(), b, id))
	rig.Says(t, sign(t.Context(), b, id), "too much")
	f.Inject(stepuptest.Fault{Route: signRoute, Status: http.StatusBadRequest, Body: `{"error": "` + d.WalletAPIKey + `"}`})
	rig.Says(t, sign(t.Context(), b, id), "400")
	rig.OK(t, b.Revoke(t.Context(), id))
	rig.Is(t, rig.Err(w.SignMessage(t.Context(), nil)), delegation.ErrNotDelegated)

	var messages []string
	for line := range strings.Lines(log.String()) {
		messages = append(messages, regexp.MustCompile(`msg=("[^"]*"|\w+)`).FindStringSubmatch(line)[1])
		rig.Says(t, errors.New(line), "wallet="+id, "user="+f.User.ID, "duration=")
		rig.Equal(t, strings.Contains(line, d.WalletAPIKey) || strings.Contains(line, d.APIToken), false)
	}
	rig.Equal(t, strings.Join(messages, " "),
		`signed "wallet call refused" "wallet call failed" "delegation given up" "wallet call refused"`)
}

func TestARevocationByWebhookIsLoggedWithItsUser(t *testing.T) {
	f := newFixture(rig.New(t))
	var log bytes.Buffer
	f.cfg.Receiver = rig.Must(delegation.New(delegation.Config{
		EnvironmentID: f.EnvironmentID, Secret: "secret", Key: f.key, Store: f.store,
		Logger: slog.New(slog.NewTextHandler(&log, nil)),
	}))(t)
	f.revoke(f.User.Wallet())
	rig.Equal(t, strings.Count(log.String(), "\n"), 1)
	rig.Says(t, errors.New(log.String()), "revoked=true", "wallet="+f.User.WalletID, "user="+f.User.ID, "duration=")
}

func TestAnOwnerThatHangsDoesNotBlockABusyWalletForGood(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		f := newFixture(r)
		var asked atomic.Int32
		f.cfg.Owner = func(ctx context.Context, _ string, _ *stepup.Config) error {
			if asked.Add(1) == 1 {
				<-ctx.Done()
			}
			return ctx.Err()
		}
		b := f.bot()
		failures := rig.All(6, func(i int) error { // each call overlaps the next
			time.Sleep(time.Duration(i) * 11 * time.Second)
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
			defer cancel()
			return sign(ctx, b, f.User.WalletID)
		})
		rig.Is(t, failures[0], context.DeadlineExceeded)
		rig.OK(t, failures[5])
	})
}

func TestAPastedIDNamesTheSameWallet(t *testing.T) {
	f := newFixture(rig.New(t))
	b, pasted := f.bot(), ` "`+strings.ToUpper(f.User.WalletID)+`" `
	rig.OK(t, sign(t.Context(), b, pasted), b.Revoke(t.Context(), pasted))
	rig.Is(t, rig.Err(b.Wallet(t.Context(), f.User.WalletID)), delegation.ErrNotDelegated)
	rig.Equal(t, f.Requests(revokeRoute)[0].Status, http.StatusNoContent)
}
