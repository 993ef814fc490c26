package client_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestReadsAreRetriedBelowStepUp(t *testing.T) {
	const route = "GET users/mfa/register/totp"
	for _, fault := range []stepuptest.Fault{{Route: route, Times: 2, Status: 503}, {Route: route, Times: 2}, rig.TooMany(route, "30", 2)} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			r.Inject(fault)
			rig.Must(r.Client().RegisterTOTP(t.Context()))(t)
			r.Count(route, 3)
			r.Prompted(1)
		})
	}
}

func TestReadThatKeepsFailingReturnsItsLastResponse(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Inject(stepuptest.Fault{Route: "GET users", Times: 9, Status: 502, Body: "down", Header: http.Header{"Retry-After": {"99999"}}})
		start := time.Now()
		status, body := rig.Do(t, r.Client().Transport(), r.Request(t.Context(), "GET users", ""))
		rig.Equal(t, status == 502 && body == "down" && time.Since(start) < time.Second, true)
		r.Count("", 3)
	})
}

func TestSignOutEndsTheRetriesOfARead(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Inject(rig.TooMany("GET users", "10", 1))
		c := r.Client()
		done := rig.Go(func() error { return rig.Err(c.Credentials(t.Context())) })
		synctest.Wait()
		rig.OK(t, c.SignOut(t.Context()))
		rig.Is(t, <-done, stepup.ErrSessionExpired)
		r.Count("GET users", 1)
	})
}

func TestWritesAreNotResentOnceTheServerMayHaveActed(t *testing.T) {
	for _, route := range []string{rig.Export, rig.Verify, rig.Send} {
		for _, status := range []int{0, 500, 502, 503} {
			r := rig.New(t)
			r.Inject(stepuptest.Fault{Route: route, After: true, Status: status})
			err := r.Export(t.Context(), r.Client())
			// After a proof fails, the export itself has surely not been sent.
			rig.Says(t, err, strings.TrimPrefix(route[strings.LastIndex(route, "/"):], "/"))
			rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), route == rig.Export)
			rig.Equal(t, strings.Contains(err.Error(), "outcome is unknown"), route == rig.Export)
			r.Count(route, 1)
		}
	}
}

func TestFailedAutomaticSignInLeavesNoDoubtAboutTheCallersWrite(t *testing.T) {
	for _, route := range []string{rig.Send, rig.EmailSignIn} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			r.Cfg.Session, r.Cfg.Identity = "", r.ByEmail()
			r.Inject(stepuptest.Fault{Route: route, After: true, Status: 502})
			err := r.Export(t.Context(), r.Client())
			rig.Says(t, err, "automatic sign-in", "502")
			rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), false)
			r.Count(rig.Export, 0)
		})
	}
}

func TestNetHTTPDoesNotResendOnAReusedConnection(t *testing.T) {
	for _, test := range []struct{ route, body, header string }{
		{"GET users/mfa/register/totp", "", "X-None"},
		{"POST verify/link", "{}", "Idempotency-Key"},
		{"POST users/mfa/recovery", "", "X-Idempotency-Key"},
	} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			r.SetPolicy(stepup.ScopeCredentialLink, rig.SingleUse)
			c := r.Client()
			rig.OK(t, c.Elevate(t.Context(), stepup.ScopeCredentialLink))
			synctest.Wait() // the connection is back in the pool
			r.Inject(stepuptest.Fault{Route: test.route, After: true})
			rig.Is(t, rig.Err(c.Transport().RoundTrip(r.Request(t.Context(), test.route, test.body, test.header, "1"))), stepup.ErrOutcomeUnknown)
			r.Count(test.route, 1)
		})
	}
}

func TestShortRateLimitIsWaitedOutWithTheSameToken(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Inject(rig.TooMany(rig.Export, "30", 1))
		r.Inject(rig.TooMany(rig.Export, time.Now().Add(35*time.Second).UTC().Format(http.TimeFormat), 1))
		start := time.Now()
		rig.OK(t, r.Export(t.Context(), r.Client()))
		rig.Equal(t, time.Since(start), 35*time.Second)
		sent := r.Requests(rig.Export)
		rig.Equal(t, len(sent) == 3 && sent[0].TokenID == sent[2].TokenID, true)
		r.Prompted(1)
	})
}

func TestOtherRateLimitsComeBackWithTheirWait(t *testing.T) {
	for name, test := range map[string]struct {
		fault        stepuptest.Fault
		sends        int
		waited, wait time.Duration
	}{
		"too long":      {rig.TooMany(rig.Export, "31", 1), 1, 0, 31 * time.Second},
		"absurd":        {rig.TooMany(rig.Export, "99999999999999999999", 1), 1, 0, (1<<32 - 1) * time.Second},
		"unstated":      {rig.TooMany(rig.Export, "", 1), 1, 0, 0},
		"past deadline": {rig.TooMany(rig.Export, "25", 1), 1, 0, 25 * time.Second},
		"a third time":  {rig.TooMany(rig.Export, "1", 9), 3, 2 * time.Second, time.Second},
		"a third read":  {rig.TooMany("GET users", "1", 9), 3, 2 * time.Second, time.Second},
		"a long read":   {rig.TooMany("GET users", "31", 9), 1, 0, 31 * time.Second},
		"sending":       {rig.TooMany(rig.Send, "1", 1), 1, 0, time.Second},
		"verifying":     {rig.TooMany(rig.Verify, "1", 1), 1, 0, time.Second},
	} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
			if name == "past deadline" {
				cancel()
				ctx, cancel = context.WithTimeout(t.Context(), 20*time.Second)
			}
			defer cancel()
			r.Inject(test.fault)
			start := time.Now()
			err := r.Export(ctx, r.Client())
			rig.Is(t, err, stepup.ErrRateLimited)
			if refusal, _ := errors.AsType[*stepup.APIError](err); refusal == nil || refusal.RetryAfter != test.wait || time.Since(start) != test.waited {
				t.Errorf("%s: %v after %v", name, err, time.Since(start))
			}
			rig.Says(t, err, "wait, then try again")
			rig.Equal(t, strings.Contains(err.Error(), "retry after "+test.wait.String()), test.wait > 0)
			r.Count(test.fault.Route, test.sends)
		})
	}
}

func TestHeldSingleUseTokenIsKeptOnlyIfSurelyUnspent(t *testing.T) {
	for name, test := range map[string]struct {
		fault *stepuptest.Fault
		kept  bool
	}{
		"never left": {nil, true},
		"429":        {&stepuptest.Fault{Status: 429}, true},
		"401":        {&stepuptest.Fault{Status: 401}, true},
		"dropped":    {&stepuptest.Fault{}, false},
		"500":        {&stepuptest.Fault{Status: 500}, false},
		"422":        {&stepuptest.Fault{Status: 422}, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := rig.New(t)
			refuse := test.fault == nil
			r.Intercept("/export", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
				if refuse {
					refuse = false
					return nil, &net.OpError{Op: "dial", Err: errors.New("refused")}
				}
				return next.RoundTrip(req)
			})
			c := r.Client()
			rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
			if test.fault != nil {
				r.Inject(*test.fault)
			}
			err := r.Export(t.Context(), c)
			rig.Equal(t, err != nil && (!test.kept || !errors.Is(err, stepup.ErrOutcomeUnknown)), true)
			rig.OK(t, r.Export(t.Context(), c))
			rig.Equal(t, r.Prompts.Load() == 1, test.kept)
		})
	}
}

func TestOwnCallsHaveADeadlineThatSparesThePrompt(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			time.Sleep(20 * time.Minute)
			return r.Answer(ctx, ch)
		}
		rig.OK(t, r.Export(t.Context(), r.Client()))

		r.Cfg.Prompt = r.Answer
		r.Intercept("/export", func(req *http.Request, _ http.RoundTripper) (*http.Response, error) {
			<-req.Context().Done()
			return nil, req.Context().Err()
		})
		start := time.Now()
		err := r.Export(t.Context(), r.Client())
		rig.Is(t, err, context.DeadlineExceeded)
		rig.Is(t, err, stepup.ErrOutcomeUnknown)
		rig.Equal(t, time.Since(start), 30*time.Second)
	})
}

func TestReplyThatStallsMeetsTheDeadline(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Intercept("/export", func(req *http.Request, _ http.RoundTripper) (*http.Response, error) {
			body, w := io.Pipe()
			context.AfterFunc(req.Context(), func() { w.CloseWithError(req.Context().Err()) })
			return &http.Response{StatusCode: 200, Header: http.Header{"Content-Type": {"text/event-stream"}}, Body: body}, nil
		})
		rig.Says(t, r.Export(t.Context(), r.Client()), "no reply within 30s")
	})
}

func TestAPIErrorKeepsWhatTheServerSaid(t *testing.T) {
	for _, body := range []string{`{"error":"No.","code":"nope"}`, `{"error":{"code":"nope","message":"No."},"payload":{}}`} {
		r := rig.New(t)
		r.Inject(stepuptest.Fault{Route: rig.Sign, Status: 422, Body: body, Header: http.Header{"X-Request-Id": {"r1"}}})
		err := r.Sign(t.Context(), r.Client())
		refusal, _ := errors.AsType[*stepup.APIError](err)
		if refusal == nil || *refusal != (stepup.APIError{Status: 422, Code: "nope", Message: "No.", RequestID: "r1"}) {
			t.Errorf("got %#v", refusal)
		}
		rig.Says(t, err, "422", "nope", "No.", "r1")
	}
}

func TestProxyPageIsReportedByStatusAndType(t *testing.T) {
	for _, route := range []string{rig.Export, rig.Send, "GET users"} {
		for status, word := range map[int]string{200: "200", 502: "502"} {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				r.Inject(stepuptest.Fault{Route: route, Times: 9, Status: status, Body: "<html>", Header: http.Header{"Content-Type": {"text/html; charset=utf-8"}}})
				err := r.Export(t.Context(), r.Client())
				rig.Says(t, err, word, "text/html")
				rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), route == rig.Export)
				rig.Equal(t, strings.Contains(err.Error(), "invalid character"), false)
			})
		}
	}
}

func TestReplyLimit(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	const reply = `{"recoveryCodes":["a"]}`
	r.Inject(stepuptest.Fault{Status: 200, Body: reply + strings.Repeat(" ", 4<<20-len(reply))})
	r.Inject(stepuptest.Fault{Status: 200, Body: reply + strings.Repeat(" ", 4<<20-len(reply)+1)})
	rig.Equal(t, len(rig.Must(c.RecoveryCodes(t.Context()))(t)), 1)
	rig.Says(t, rig.Err(c.RecoveryCodes(t.Context())), "4 MiB")
}

func FuzzErrorBodies(f *testing.F) {
	for _, seed := range []string{rig.NeedsStepUp, `{"error":{"code":"mfa_invalid_code","message":"\u001b[2J"}}`, `{"error":5}`, `{"roomId":1}`, "<html>", ""} {
		f.Add(uint16(203), "application/json", seed)
		f.Add(uint16(0), "text/event-stream", "event: error\ndata: "+seed+"\n\n")
	}
	f.Fuzz(func(t *testing.T, status uint16, contentType, body string) {
		c := rig.Must(stepup.New(stepup.Config{
			EnvironmentID: "env",
			Base: rig.RoundTripFunc(func(*http.Request) (*http.Response, error) {
				return &http.Response{
					StatusCode: 200 + int(status%400), Header: http.Header{"Content-Type": {contentType}},
					Body: io.NopCloser(strings.NewReader(strings.ReplaceAll(body, "%", "wallet-key"))),
				}, nil
			}),
		}))(t)
		room, err := c.OpenSigningRoom(t.Context(), stepup.SignRequest{
			WalletID: "w", Message: "m", Delegation: stepup.Delegation{APIToken: "dyn_token", WalletAPIKey: "wallet-key"},
		})
		if err == nil {
			rig.Equal(t, room.ID != "", true)
			err = errors.Join(room.Wait(t.Context()), room.Close())
		}
		if err != nil && (len(err.Error()) > 12<<10 || strings.Contains(err.Error(), "wallet-key") || strings.ContainsAny(err.Error(), "\x1b\r\n\x00")) {
			t.Errorf("unfit error %q", err)
		}
	})
}

func TestReadWithTheCallersOwnTokenIsNotRetried(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.SetPolicy(stepup.ScopeCredentialLink, rig.SingleUse)
		c := r.Client()
		token := rig.Must(c.Token(t.Context(), stepup.ScopeCredentialLink))(t)
		const route = "GET users/mfa/register/totp"
		r.Inject(stepuptest.Fault{Route: route, After: true, Status: 502})
		rig.Do(t, c.Transport(), r.Request(t.Context(), route, "", "X-Dyn-Elevated-Access-Token", token))
		r.Count(route, 1)
	})
}

func TestRefusalFromBehindTheGateSpendsTheToken(t *testing.T) {
	for status, code := range map[int]string{401: "wrong_email_verification_token", 429: "too_many_email_verification_attempts"} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			r.SetPolicy(stepup.ScopeCredentialLink, rig.SingleUse)
			c := r.Client()
			rig.OK(t, c.Elevate(t.Context(), stepup.ScopeCredentialLink))
			r.Inject(stepuptest.Fault{Route: rig.Verify, After: true, Status: status, Body: `{"error":"x","code":"` + code + `"}`})
			for range 2 {
				rig.Do(t, c.Transport(), r.Request(t.Context(), rig.Verify, `{"verificationUUID":"x","verificationToken":"000000"}`))
			}
			sent := r.Requests(rig.Verify)
			if sent[1].TokenID == sent[2].TokenID {
				t.Error("presented twice:", sent[1:3])
			}
		})
	}
}

func TestCheckHeedsItsCallersDeadline(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		c := r.Client()
		r.Inject(stepuptest.Fault{Route: rig.Check, Status: 429, Header: http.Header{"Retry-After": {"20"}}})
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		if err := r.Export(ctx, c); errors.Is(err, context.DeadlineExceeded) {
			t.Error(err)
		}
	})
}

func TestReadIsRetriedThoughItsErrorBodyStalls(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Intercept("/settings", func(req *http.Request, _ http.RoundTripper) (*http.Response, error) {
			pr, pw := io.Pipe()
			context.AfterFunc(req.Context(), func() { pw.CloseWithError(req.Context().Err()) })
			return &http.Response{StatusCode: 503, Header: http.Header{}, Body: pr, ContentLength: -1}, nil
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		began := time.Now()
		req, _ := http.NewRequestWithContext(ctx, "GET", r.URL("settings"), nil)
		_, err := r.Client().Transport().RoundTrip(req)
		if took := time.Since(began); took > time.Minute {
			t.Errorf("took %v: %v", took, err)
		}
	})
}
