package integration

import (
	"io"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-retryablehttp"
	"golang.org/x/oauth2"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

// nothing is a base transport that does nothing. Its one allocation is the response.
var nothing = rig.RoundTripFunc(func(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
})

// holding returns a transport over nothing that holds a token for signing.
func holding(t testing.TB) (*rig.Rig, http.RoundTripper) {
	r := rig.New(t)
	r.Cfg.SessionKey = nil // the peers send no such header
	r.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, Life: time.Hour})
	base := r.Cfg.Base
	r.Cfg.Now, r.Cfg.Origin = nil, ""
	r.Cfg.Base = rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) { return base.RoundTrip(req) })
	c := r.Client()
	rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletSign))
	base = nothing
	return r, c.Transport()
}

// poster returns a function that sends the same gated POST again, without allocating.
func poster(t testing.TB, r *rig.Rig, rt http.RoundTripper) func() {
	const message = `{"message":"hello"}`
	req := r.Request(t.Context(), "POST waas/"+r.User.WalletID+"/signMessage", message, "Content-Type", "application/json")
	reader := strings.NewReader(message)
	body := io.NopCloser(reader)
	return func() {
		reader.Reset(message)
		req.Body = body // go-retryablehttp replaces it
		if resp, err := rt.RoundTrip(req); err != nil || resp.StatusCode != http.StatusOK {
			t.Errorf("the request failed: %v", err)
		}
	}
}

func eachPeer(b *testing.B, run func(b *testing.B, r *rig.Rig, rt http.RoundTripper)) {
	r, ours := holding(b)
	oauth := &oauth2.Transport{Base: nothing, Source: oauth2.ReuseTokenSource(&oauth2.Token{AccessToken: r.Cfg.Session, Expiry: time.Now().Add(time.Hour)}, nil)}
	retrying := retryablehttp.NewClient()
	retrying.Logger, retrying.HTTPClient = nil, &http.Client{Transport: oauth}
	for _, peer := range []struct {
		name string
		rt   http.RoundTripper
	}{{"base", nothing}, {"stepup", ours}, {"oauth2", oauth}, {"oauth2+retryablehttp", &retryablehttp.RoundTripper{Client: retrying}}} {
		b.Run(peer.name, func(b *testing.B) {
			b.ReportAllocs()
			run(b, r, peer.rt)
		})
	}
}

func BenchmarkGatedPOST(b *testing.B) {
	eachPeer(b, func(b *testing.B, r *rig.Rig, rt http.RoundTripper) {
		for post := poster(b, r, rt); b.Loop(); {
			post()
		}
	})
}

func BenchmarkGatedPOSTParallel(b *testing.B) {
	eachPeer(b, func(b *testing.B, r *rig.Rig, rt http.RoundTripper) {
		b.RunParallel(func(pb *testing.PB) {
			for post := poster(b, r, rt); pb.Next(); {
				post()
			}
		})
	})
}

func elsewhere(t testing.TB) func() {
	resp := &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}
	cfg := rig.New(t).Cfg
	cfg.Base = rig.RoundTripFunc(func(*http.Request) (*http.Response, error) { return resp, nil })
	rt := rig.Must(stepup.New(cfg))(t).Transport()
	req := rig.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://other.example/path", nil))(t)
	return func() { _, _ = rt.RoundTrip(req) }
}

func BenchmarkAnotherOrigin(b *testing.B) {
	b.ReportAllocs()
	for send := elsewhere(b); b.Loop(); {
		send()
	}
}

func heapInUse() int64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// idle returns what each of many idle clients keeps alive, their session
// included, and how many goroutines they have between them.
func idle(t testing.TB, use func(*rig.Rig, *stepup.Client)) (bytes int64, goroutines int) {
	const count = 200
	r := rig.New(t)
	r.Cfg.Base, r.Cfg.Now = nil, nil
	use(r, r.Client()) // opens the pool's connection
	clients, before := make([]*stepup.Client, count), runtime.NumGoroutine()
	for i := range clients {
		r.Cfg.Session = strings.Clone(r.Cfg.Session)
		clients[i] = rig.Must(stepup.New(r.Cfg))(t)
		use(r, clients[i])
	}
	with := heapInUse()
	goroutines = runtime.NumGoroutine() - before
	clear(clients)
	return (with - heapInUse()) / count, goroutines
}

var idleStates = map[string]func(*rig.Rig, *stepup.Client){
	"new": func(*rig.Rig, *stepup.Client) {},
	"after a read": func(r *rig.Rig, c *stepup.Client) {
		rig.Must(c.Credentials(r.T.Context()))(r.T)
	},
	"after a step-up": func(r *rig.Rig, c *stepup.Client) {
		rig.OK(r.T, c.Elevate(r.T.Context(), stepup.ScopeCredentialUnlink))
	},
}

func BenchmarkIdleClient(b *testing.B) {
	for name, use := range idleStates {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				bytes, _ := idle(b, use)
				b.ReportMetric(float64(bytes), "B/client")
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

func TestIdleClientIsSmallAndSharesThePool(t *testing.T) {
	for name, use := range idleStates {
		// A pool each would leave three goroutines a client; a few come and go with the shared one.
		if bytes, goroutines := idle(t, use); bytes > 8<<10 || goroutines > 20 {
			t.Errorf("%s: %d bytes a client, and %d goroutines for 200 clients", name, bytes, goroutines)
		}
	}
}
