package backend_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

func TestEveryErrorHasAStatusAndLeaksNothing(t *testing.T) {
	var logged bytes.Buffer
	a := newApp(rig.New(t), func(cfg *backend.Config) { cfg.Client.Logger = slog.New(slog.NewTextHandler(&logged, nil)) })
	p := a.signIn()
	for i, c := range []struct {
		err    error
		status int
		code   string
	}{
		{errs.Invalid("stepup: the id is empty"), 400, "invalid_input"},
		{fmt.Errorf("the amount is negative: %w", stepup.ErrInvalidInput), 400, "invalid_input"},
		{stepup.ErrExclusiveScope, 400, "invalid_input"},
		{&stepup.APIError{Status: 404, Message: "No such wallet", RequestID: "inside"}, 400, "invalid_input"},
		{stepup.ErrSessionExpired, 401, "unauthorized"},
		{stepup.ErrDeviceRegistration, 401, "unauthorized"},
		{stepup.ErrAnotherMethod, 403, "no_method"},
		{stepup.ErrNoMethod, 403, "no_method"},
		{new(errs.TooNewError), 403, "no_method"},
		{stepup.ErrStepUpRequired, 403, "refused"},
		{&stepup.APIError{Status: 403, Message: "inside"}, 403, "refused"},
		{stepup.ErrProofExpired, 404, "challenge_not_found"},
		{stepup.ErrConflict, 409, "conflict"},
		{stepup.ErrInvalidCode, 422, "invalid_code"},
		{stepup.ErrRateLimited, 429, "rate_limited"},
		{errors.New("the database refused " + p.jwt()), 500, "internal"},
		{&stepup.ChallengeError{}, 500, "internal"},
		{&stepup.APIError{Status: 401, Message: "inside"}, 502, "upstream"}, // not the user's session
		{&stepup.APIError{Status: 500, Message: "inside"}, 502, "upstream"},
		{errors.Join(context.DeadlineExceeded, stepup.ErrOutcomeUnknown), 502, "outcome_unknown"},
		{tokenstate.ErrUnavailable, 503, "unavailable"},
		{context.DeadlineExceeded, 504, "timeout"},
	} {
		path := fmt.Sprint("/fail", i)
		a.handle(path, func(*http.Request, *stepup.Client) error { return fmt.Errorf("inside: %w", c.err) })
		logged.Reset()
		got := p.post(path).is(c.status)
		rig.Equal(t, got.Error, c.code)
		rig.Equal(t, got.AvailableAt, "")
		rig.Equal(t, got.Message == "", c.status == 422)
		rig.Equal(t, got.header.Get("Retry-After") != "", c.status == 429)
		rig.Equal(t, strings.Contains(logged.String(), "level=ERROR"), c.status >= 500)
		rig.Equal(t, strings.Contains(logged.String(), "user="+a.User.ID), c.status >= 500)
		if strings.Contains(got.body, "inside") || strings.Contains(logged.String(), "eyJ") {
			t.Errorf("%v: the reply is %s, and the log %s", c.err, got.body, &logged)
		}
	}
}

func TestInvalidInputSaysWhatIsWrong(t *testing.T) {
	message := newApp(rig.New(t)).signIn().post("/unlink/unknown").is(400).Message
	rig.Equal(t, message, "the user has no credential unknown") // and no advice about Go calls
}

func TestUsedUpCodeSaysToSendANewOne(t *testing.T) {
	p := newApp(rig.New(t)).signIn()
	ch := p.post("/export")
	rig.Equal(t, p.choose(ch, "").is(400).Message, "post a credential to choose it, or an answer to finish")
	p.choose(ch, stepup.KindEmail).is(200)
	for range 3 {
		p.answer(ch, "000000").is(422)
	}
	rig.Equal(t, p.answer(ch, "000000").is(429).Message, "There were too many wrong codes. Ask for a new code.")
	p.prove(ch, stepup.KindEmail)
}

func TestDynamicsWaitIsPassedOn(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	a.Inject(stepuptest.Fault{Route: rig.Send, Status: 429, Header: http.Header{"Retry-After": {"90"}}})
	rig.Equal(t, p.choose(p.post("/export"), stepup.KindEmail).is(429).header.Get("Retry-After"), "90")
}

func TestPrintingShowsNoSecret(t *testing.T) {
	store := backend.NewMemory(0)
	a := newApp(rig.New(t), withStore(store))
	cfg := backend.Config{Client: a.Cfg, Store: store}
	cfg.Client.Header = http.Header{"X-Gateway-Key": {"secret"}}
	put(t, store, "key", "secret", 1e12)
	var out bytes.Buffer
	for _, value := range []any{cfg, &cfg, a.Backend, store} {
		fmt.Fprintf(&out, "%v %+v %#v", value, value, value)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "value", value)
	}
	rig.Equal(t, strings.Contains(out.String(), "secret") || strings.Contains(out.String(), "eyJ"), false)
}

func TestCallThatThePacerCannotFitAnswers429(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.Pacer = stepup.NewPacer(stepup.Limit{Requests: 5, Per: time.Minute})
		a := newApp(r)
		a.handle("/soon", func(r *http.Request, c *stepup.Client) error {
			ctx, cancel := context.WithTimeout(r.Context(), time.Second)
			defer cancel()
			return rig.Err(c.Credentials(ctx))
		})
		got := statuses(8, func(int) reply { return a.signIn().post("/soon") })
		rig.Equal(t, [2]int{got[200], got[429]}, [2]int{5, 3})
	})
}
