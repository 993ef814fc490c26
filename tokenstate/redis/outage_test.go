//go:build unix

package redis_test

import (
	"context"
	"errors"
	"net/http"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/tokenstate"
	"github.com/stepup-go/stepup/tokenstate/internal/poll"
	"github.com/stepup-go/stepup/tokenstate/redis"
)

// client returns a replica in this process, with its own connections and store.
func (f fleet) client() *stepup.Client {
	client := goredis.NewClient(&goredis.Options{Addr: f.redis.addr})
	f.T.Cleanup(func() { client.Close() })
	cfg := redis.Config{Client: client, EnvironmentID: "env", Account: "bot", Key: key, Timeout: time.Second}
	f.Cfg.Store = rig.Must(redis.New(cfg))(f.T)
	return f.Client()
}

func (f fleet) stored() tokenstate.State {
	return rig.Must(open(f.T, f.redis, "bot").Load(f.T.Context()))(f.T)
}

// accepts reports whether the sandbox still takes a session.
func (f fleet) accepts(session string) bool {
	req := f.Request(f.T.Context(), "GET users", "", "Authorization", "Bearer "+session)
	status, _ := rig.Do(f.T, http.DefaultTransport, req)
	return status == http.StatusOK
}

// outages are the ways in which Redis goes away. A frozen one runs the commands
// that timed out when it returns, and one that refuses them never does.
var outages = map[string]struct{ begin, end func(*server) error }{
	"frozen": {
		func(s *server) error { return s.process.Signal(syscall.SIGSTOP) },
		func(s *server) error { return s.process.Signal(syscall.SIGCONT) },
	},
	"refusing": {
		func(s *server) error {
			return s.Do(context.Background(), "ACL", "SETUSER", "default", "resetkeys").Err()
		},
		func(s *server) error { return s.Do(context.Background(), "ACL", "SETUSER", "default", "allkeys").Err() },
	},
}

// inEachOutage runs test once for each kind of outage, which test begins and ends.
func inEachOutage(t *testing.T, test func(t *testing.T, f fleet, begin, end func() error)) {
	t.Parallel()
	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t, false)
			test(t, f, func() error { return outage.begin(f.redis) }, func() error { return outage.end(f.redis) })
		})
	}
}

func TestOutageDuringARefreshSignsNobodyOut(t *testing.T) {
	inEachOutage(t, func(t *testing.T, f fleet, begin, end func() error) {
		returned := make(chan error, 1)
		f.Intercept("/refresh", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			resp, err := next.RoundTrip(req)
			time.AfterFunc(2*time.Second, func() { returned <- end() })
			return resp, errors.Join(err, begin())
		})
		refresher, other := f.client(), f.client()
		rig.OK(t, f.Sign(t.Context(), refresher), f.Sign(t.Context(), other))
		f.Advance(90 * time.Minute)
		if err := f.Sign(t.Context(), refresher); err != nil { // it makes no further call
			rig.Is(t, err, tokenstate.ErrUnavailable)
		}
		rig.OK(t, <-returned, f.Sign(t.Context(), other), f.Sign(t.Context(), f.client()))
		f.Count("POST refresh", 1)
	})
}

func TestNoRefreshBeginsWhileRedisTakesNoWrites(t *testing.T) {
	f := newFleet(t, false)
	c := f.client()
	rig.OK(t, f.Sign(t.Context(), c))
	f.Advance(90 * time.Minute)
	rig.OK(t, f.redis.ConfigSet(t.Context(), "min-replicas-to-write", "1").Err())
	rig.Must(c.Credentials(t.Context()))(t)
	f.Count("POST refresh", 0)
}

func TestSignOutDuringAnOutageRevokesTheSessionAsRefreshedSince(t *testing.T) {
	inEachOutage(t, func(t *testing.T, f fleet, begin, end func() error) {
		leaver, other := f.client(), f.client()
		rig.OK(t, f.Sign(t.Context(), leaver))
		f.Advance(90 * time.Minute)
		rig.OK(t, f.Sign(t.Context(), other))
		f.Count("POST refresh", 1)
		refreshed := f.stored().Session
		rig.Equal(t, f.accepts(refreshed), true)

		rig.OK(t, begin())
		rig.Is(t, leaver.SignOut(t.Context()), tokenstate.ErrUnavailable)
		rig.OK(t, end())
		poll.Until(t, "the session is revoked", func() bool { return !f.accepts(refreshed) })
		poll.Until(t, "the store is cleared", func() bool { return f.stored().Session == "" })
		rig.Is(t, f.Sign(t.Context(), other), stepup.ErrSessionExpired)
	})
}

// watched is a store whose updates wait until resume is closed, and are reported.
type watched struct {
	tokenstate.Store
	resume  chan struct{}
	updated chan struct{}
}

func (w *watched) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	if w.resume == nil {
		return w.Store.Update(ctx, change)
	}
	select {
	case <-w.resume:
		defer func() { w.updated <- struct{}{} }()
		return w.Store.Update(ctx, change)
	default:
		return tokenstate.ErrUnavailable
	}
}

func TestSignOutDuringAnOutageSparesALaterSignIn(t *testing.T) {
	inEachOutage(t, func(t *testing.T, f fleet, begin, end func() error) {
		other := f.client()
		rig.OK(t, f.Sign(t.Context(), other))
		store := &watched{Store: open(t, f.redis, "bot"), updated: make(chan struct{}, 10)}
		f.Cfg.Store = store
		leaver := f.Client()
		rig.OK(t, f.Sign(t.Context(), leaver), begin())
		first := f.Cfg.Session

		store.resume = make(chan struct{}) // Redis returns for the other replica first
		rig.Is(t, leaver.SignOut(t.Context()), tokenstate.ErrUnavailable)
		rig.OK(t, end(), other.SignIn(t.Context(), reauth.EmailIdentity(f.User.Email, f.User.Answer)))
		close(store.resume)
		<-store.updated
		rig.OK(t, f.Sign(t.Context(), other))
		rig.Equal(t, f.accepts(f.stored().Session), true)
		rig.Equal(t, f.accepts(first), false)
	})
}

func TestCallReturnsByItsDeadlineWhereverRedisFreezes(t *testing.T) {
	t.Parallel()
	export := func(ctx context.Context, f fleet, c *stepup.Client) error { return f.Export(ctx, c) }
	// Redis freezes before the call, or when the request with this suffix is answered.
	for _, test := range []struct {
		suffix string
		call   func(context.Context, fleet, *stepup.Client) error
	}{
		{"before", export}, {"refresh", export}, {"check", export},
		{"create", export}, {"verify", export}, {"export", export},
		{"unlink", func(ctx context.Context, f fleet, c *stepup.Client) error { return c.Unlink(ctx, f.Spare()) }},
		{"before", func(ctx context.Context, _ fleet, c *stepup.Client) error { return c.SignOut(ctx) }},
	} {
		suffix := test.suffix
		t.Run(suffix, func(t *testing.T) {
			f := newFleet(t, false)
			frozen := make(chan error, 10)
			f.Intercept(suffix, func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
				defer func() { frozen <- f.redis.process.Signal(syscall.SIGSTOP) }()
				return next.RoundTrip(req)
			})
			f.Cfg.Store = open(t, f.redis, "bot") // with the default timeout of 5 s
			c := f.Client()
			rig.Must(c.Credentials(t.Context()))(t)
			f.Advance(90 * time.Minute)
			if suffix == "before" {
				frozen <- f.redis.process.Signal(syscall.SIGSTOP)
			}

			// A busy machine may need more than one call to get as far as the freeze.
			poll.Until(t, "Redis has frozen", func() bool {
				ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
				defer cancel()
				err := test.call(ctx, f, c)
				if deadline, _ := ctx.Deadline(); time.Since(deadline) > 600*time.Millisecond {
					t.Errorf("the call returned %v after its deadline", time.Since(deadline))
				}
				if err != nil {
					rig.Is(t, err, context.DeadlineExceeded)
				}
				return len(frozen) > 0
			})
			rig.OK(t, <-frozen)
		})
	}
}

func TestReplicasWhoseClocksAreHoursApartMakeNoExtraProof(t *testing.T) {
	for _, skews := range [][]time.Duration{{-5 * time.Hour, 0, 7 * time.Hour}, {7 * time.Hour, -5 * time.Hour, 0}} {
		f := newFleet(t, false)
		var replicas []*stepup.Client
		for _, skew := range skews {
			f.Cfg.Now = func() time.Time { return f.Now().Add(skew) }
			replicas = append(replicas, f.client())
		}
		for proofs := 1; proofs <= 2; proofs++ {
			for i := range 9 {
				rig.OK(t, f.Sign(t.Context(), replicas[i%3]))
			}
			f.Prompted(proofs)
			f.Count(rig.Sign, 9*proofs) // no expired token was sent
			rig.Equal(t, f.redis.TTL(t.Context(), stateKey).Val().Round(time.Minute), 121*time.Minute)
			f.Advance(20 * time.Minute)
		}
		f.Count("POST refresh", 0)
	}
}
