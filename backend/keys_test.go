package backend_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

func unknownKey(r *rig.Rig, n int) string {
	token := session(r, nil)
	token.Header["kid"] = fmt.Sprint("unknown", n)
	return rig.Must(token.SigningString())(r.T) + ".AAAA"
}

// hangKeys makes each fetch of the keys hang while the result is set.
func hangKeys(r *rig.Rig) *atomic.Bool {
	hang := new(atomic.Bool)
	r.Intercept("/jwks", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		if hang.Load() {
			<-req.Context().Done()
			return nil, req.Context().Err()
		}
		return next.RoundTrip(req)
	})
	return hang
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func TestFirstRequestsShareOneFetch(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	rig.Equal(t, statuses(50, func(int) reply { return p.post("/me") })[200], 50)
	a.Count("", 1)
}

func TestNewKeyWorksAtOnceAndAWithdrawnOneStops(t *testing.T) {
	a := newApp(rig.New(t))
	old := a.signIn()
	old.post("/me").is(200)
	a.RotateKey()
	fresh := a.signIn()
	fresh.post("/me").is(200)
	old.post("/me").is(200)
	a.Count(jwksRoute, 2)

	a.DropOldKeys()
	a.Advance(time.Minute)
	old.bearer(unknownKey(a.Rig, 0)).post("/me").is(401) // any fetch will do
	old.post("/me").is(401)
	fresh.post("/me").is(200)
}

func TestWithdrawnKeyStopsOnABusyServerAndOnAnIdleOne(t *testing.T) {
	for _, busy := range []bool{true, false} {
		rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
			p := newApp(r).signIn()
			p.post("/me").is(200)
			r.RotateKey()
			r.DropOldKeys()
			if time.Sleep(5 * time.Minute); busy {
				p.post("/me") // it starts a fetch, and does not wait for it
				synctest.Wait()
				r.Count(jwksRoute, 2)
			} else {
				time.Sleep(5 * time.Minute)
			}
			p.post("/me").is(401)
		})
	}
}

func TestUnknownKeyIDsCauseOneFetchInTenSeconds(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p := newApp(r).signIn()
		p.post("/me").is(200)
		for second := range 60 {
			got := statuses(10, func(i int) reply { return p.bearer(unknownKey(r, 10*second+i)).post("/me") })
			rig.Equal(t, got[401], 10)
			time.Sleep(time.Second)
		}
		r.Count(jwksRoute, 1+6)
	})
}

func TestNewKeyThatCannotBeFetchedGives503(t *testing.T) {
	rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
		a := newApp(r)
		old := a.signIn()
		old.post("/me").is(200)
		r.RotateKey()
		r.Inject(stepuptest.Fault{Route: jwksRoute, Status: 500})
		fresh := a.signIn()
		fresh.post("/me").is(503)
		fresh.post("/me").is(503)
		old.post("/me").is(200)

		time.Sleep(10 * time.Second)
		fresh.post("/me").is(200)
		fresh.bearer(unknownKey(r, 0)).post("/me").is(401)
	})
}

func TestHangingFetchDelaysOnlyUnknownKeysAndOnlyOnce(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		hang := hangKeys(r)
		a := newApp(r)
		p := a.signIn()
		p.post("/me").is(200)
		hang.Store(true)
		rig.Equal(t, timed(func() {
			statuses(20, func(i int) reply { return p.bearer(unknownKey(r, i)).post("/me").is(503) })
		}), 5*time.Second)

		time.Sleep(time.Hour)
		rig.Equal(t, timed(func() { a.signIn().post("/me").is(200) }), 0)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		rig.Equal(t, timed(func() { rig.Is(t, rig.Err(a.Verify(ctx, unknownKey(r, 0))), context.DeadlineExceeded) }), time.Second)
		time.Sleep(time.Minute)
	})
}

func TestStaleKeysWaitBrieflyAndThenKeepWorking(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		hang := hangKeys(r)
		p := newApp(r).signIn()
		p.post("/me").is(200)
		hang.Store(true)
		time.Sleep(time.Hour)
		rig.Equal(t, timed(func() { p.post("/me").is(200) }), 500*time.Millisecond)
		rig.Equal(t, timed(func() { p.post("/me").is(200) }), 0)
		time.Sleep(time.Minute)
	})
}

func TestBadKeySetsGive503AndNeverReplaceGoodKeys(t *testing.T) {
	weak := rig.Must(rsa.GenerateKey(rand.Reader, 1024))(t)
	good := jwk(&testKey().PublicKey, "")
	for name, fault := range map[string]stepuptest.Fault{
		"an error":    {Status: 500},
		"a hang-up":   {},
		"a redirect":  {Status: 302, Header: http.Header{"Location": {"jwks"}}},
		"HTML":        {Status: 200, Body: "<html>"},
		"no keys":     {Status: 200, Body: `{"keys":[]}`},
		"a weak key":  {Status: 200, Body: `{"keys":[` + jwk(&weak.PublicKey, "") + `]}`},
		"another use": {Status: 200, Body: `{"keys":[` + jwk(&testKey().PublicKey, `,"use":"enc"`) + `]}`},
		"too large":   {Status: 200, Body: `{"keys":[` + strings.Repeat(" ", 1<<20) + good + `]}`},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				a := newApp(r)
				p := a.signIn()
				fault.Route = jwksRoute
				r.Inject(fault)
				rig.Equal(t, p.post("/me").is(503).Error, "unavailable")
				_, err := a.Verify(t.Context(), p.jwt())
				rig.Equal(t, err == nil || errors.Is(err, stepup.ErrSessionExpired), false)
				r.Count(jwksRoute, 1)

				time.Sleep(time.Second)
				p.post("/me").is(200)
				r.Inject(fault)
				time.Sleep(time.Hour)
				p.post("/me").is(200)
			})
		})
	}
}

func TestOutageIsNotMetWithAFlood(t *testing.T) {
	rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
		r.Inject(stepuptest.Fault{Route: jwksRoute, Status: 503, Times: 1000})
		p := newApp(r).signIn()
		for range 600 {
			p.post("/me").is(503)
			time.Sleep(100 * time.Millisecond)
		}
		r.Count(jwksRoute, 9) // at 0, 1, 3, 7 and 15 seconds, and then every 10
	})
}

func TestKeysOfOtherKindsArePassedOver(t *testing.T) {
	r := rig.New(t)
	serveKeys(r, `{"kid":"ec","kty":"EC","x":"AA"}`, `{"kid":"bad","kty":"RSA","n":"!"}`, jwk(&testKey().PublicKey, ""))
	newApp(r).signIn().bearer(sign(t, session(r, nil))).post("/me").is(200)
}
