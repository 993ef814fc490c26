package stepup_test

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
)

const panicValue = "a secret"

func panicOnce(r *rig.Rig, suffix string) {
	panicked := false
	r.Intercept(suffix, func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		if !panicked {
			panicked = true
			panic(panicValue)
		}
		return next.RoundTrip(req)
	})
}

func TestPanicInBaseIsAnErrorAndTheClientGoesOn(t *testing.T) {
	for _, suffix := range []string{"/check", "/users", "/create", "/verify", "/export"} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			panicOnce(r, suffix)
			c := r.Client()
			err := r.Export(t.Context(), c)
			rig.Says(t, err, "Config.Base panicked with a value of type string")
			rig.Equal(t, err != nil && strings.Contains(err.Error(), panicValue), false)
			rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), suffix == "/export")
			rig.OK(t, r.Export(t.Context(), c))
		})
	}
}

func TestPanicInBaseDuringARefreshOrASignOutEndsNoProcess(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		refreshes := 0
		r.Intercept("/refresh", func(*http.Request, http.RoundTripper) (*http.Response, error) {
			refreshes++
			panic(panicValue)
		})
		panicOnce(r, "/revoke")
		c := r.Client()
		time.Sleep(2*time.Hour - time.Minute)
		rig.Must(c.Factors(t.Context()))(t)
		synctest.Wait()
		rig.Equal(t, refreshes, 1)
		rig.Says(t, c.SignOut(t.Context()), "Config.Base panicked")
	})
}

type panickingBody struct{}

func (panickingBody) Read([]byte) (int, error) { panic(panicValue) }
func (panickingBody) Close() error             { panic(panicValue) }

func TestBrokenResponseFromBaseIsAnError(t *testing.T) {
	for want, resp := range map[string]func() *http.Response{
		"neither a response nor an error": func() *http.Response { return nil },
		"from Config.Base panicked":       func() *http.Response { return &http.Response{StatusCode: 200, Body: panickingBody{}} },
		"status 429":                      func() *http.Response { return &http.Response{StatusCode: 429, Body: panickingBody{}} },
	} {
		r := rig.New(t)
		r.Intercept("/users", func(*http.Request, http.RoundTripper) (*http.Response, error) { return resp(), nil })
		rig.Says(t, rig.Err(r.Client().Credentials(t.Context())), want)
	}
}

func TestUpgradedConnectionFromBaseCanStillBeWritten(t *testing.T) {
	r := rig.New(t)
	r.Intercept("", func(*http.Request, http.RoundTripper) (*http.Response, error) {
		conn := struct{ io.ReadWriteCloser }{}
		return &http.Response{StatusCode: http.StatusSwitchingProtocols, Body: conn}, nil
	})
	req := rig.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.1:0/socket", nil))(t)
	_, writable := rig.Must(r.Client().Transport().RoundTrip(req))(t).Body.(io.Writer)
	rig.Equal(t, writable, true)
}
