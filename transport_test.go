package stepup_test

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func rawSign(ctx context.Context, r *rig.Rig, header ...string) *http.Request {
	return r.Request(ctx, "POST waas/"+r.User.WalletID+"/signMessage", `{"message":"hello"}`, header...)
}

func TestFirstTOTPExportCostsThreeRequests(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	c := r.Client()
	rig.OK(t, r.Export(t.Context(), c))
	r.Count("", 3)

	rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
	r.Count("", 5)
	rig.OK(t, r.Export(t.Context(), c))
	r.Count("", 6)
	r.Prompted(2)
}

func TestRequestCarriesTheSessionFromAfterThePrompt(t *testing.T) {
	r := rig.New(t)
	var sent string
	r.Intercept("/export", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		sent = req.Header.Get("Authorization")
		return next.RoundTrip(req)
	})
	r.Advance(time.Minute) // so that the proof's session differs
	c := r.Client()
	rig.OK(t, r.Export(t.Context(), c))
	if now := rig.Must(c.Session(t.Context()))(t); sent != "Bearer "+now || now == r.Cfg.Session {
		t.Error("the export did not carry the session that the proof brought")
	}
}

func TestHundredUnenforcedSignaturesCost101Requests(t *testing.T) {
	for _, together := range []int{1, 100} {
		r := rig.New(t)
		c := r.Client()
		for range 100 / together {
			rig.OK(t, rig.All(together, func(int) error { return r.Sign(t.Context(), c) })...)
		}
		r.Count("", 101)
		r.Prompted(0)

		r.Advance(6 * time.Minute)
		rig.OK(t, r.Sign(t.Context(), c))
		r.Count(rig.Check, 2)
	}
}

func TestFailedCheckCountsAsRequired(t *testing.T) {
	for _, fault := range []stepuptest.Fault{{Status: 500}, {Status: 404}, {}, {Status: 200, Body: `{}`}, {Status: 200, Body: `<html>`}} {
		for _, withMFA := range []bool{false, true} {
			r := rig.New(t)
			if withMFA {
				r.User.AddTOTP()
			}
			fault.Route = rig.Check
			r.Inject(fault)
			rig.OK(t, r.Sign(t.Context(), r.Client()))
			r.Prompted(1)
			r.Count(rig.Check, 1)
		}
	}
}

func TestWithoutSessionTheRequestGoesAsItIs(t *testing.T) {
	r := rig.New(t)
	r.Cfg.Session = ""
	c := r.Client()
	status, _ := rig.Do(t, c.Transport(), rawSign(t.Context(), r))
	rig.Equal(t, status, 401)
	rig.Is(t, r.Export(t.Context(), c), stepup.ErrSessionExpired)
	r.Count("", 1)
	r.Prompted(0)
}

func TestRefusalOutranksTheCheck(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	rig.OK(t, r.Sign(t.Context(), c))
	r.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
	r.Inject(stepuptest.Fault{Route: rig.Check, Status: 200, Body: `{"isRequired":false,"credentials":[]}`})
	rig.OK(t, r.Sign(t.Context(), c))
	r.Prompted(1)
	r.Count(rig.Sign, 3)

	rig.OK(t, r.Sign(t.Context(), c)) // "not required" is forgotten, so no call is wasted
	r.Count(rig.Sign, 4)
}

func TestRefusedTokenIsEvictedAndNoNewerOne(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.SetPolicy(stepup.ScopeWalletSign, rig.MultiUse)
		slow := make(chan struct{})
		r.Intercept("/signMessage", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			if req.Header.Get("Slow") != "" {
				<-slow
			}
			return next.RoundTrip(req)
		})
		c := r.Client()
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletSign))
		r.RevokeTokens()
		late := make(chan int)
		go func() {
			status, _ := rig.Do(t, c.Transport(), rawSign(t.Context(), r, "Slow", "yes"))
			late <- status
		}()
		synctest.Wait()
		rig.OK(t, r.Sign(t.Context(), c))
		close(slow)
		rig.Equal(t, <-late, 200)
		rig.OK(t, r.Sign(t.Context(), c))
		r.Prompted(2)
		r.Count(rig.Sign, 5)
	})
}

func TestSecondRefusalGoesToTheCaller(t *testing.T) {
	r := rig.New(t)
	r.SetPolicy(stepup.ScopeWalletSign, rig.MultiUse)
	r.Inject(stepuptest.Fault{Route: rig.Sign, Times: 4, Status: 403, Body: `{"error":{"code":"ELEVATED_token_spent"}}`})
	c := r.Client()
	status, body := rig.Do(t, c.Transport(), rawSign(t.Context(), r))
	rig.Equal(t, fmt.Sprint(status, body), `403{"error":{"code":"ELEVATED_token_spent"}}`)
	r.Count(rig.Sign, 2)
	rig.Is(t, r.Sign(t.Context(), c), stepup.ErrStepUpRequired)
	r.Count(rig.Sign, 4)
	r.Prompted(4)
}

func TestOtherForbiddenComesBackWhole(t *testing.T) {
	for _, size := range []int{10, 64<<10 - 1, 64<<10 + 1, 5 << 20} {
		r := rig.New(t)
		want := strings.Repeat("x", size)
		r.Inject(stepuptest.Fault{Route: rig.Sign, Status: 403, Body: want})
		status, body := rig.Do(t, r.Client().Transport(), rawSign(t.Context(), r))
		rig.Equal(t, status == 403 && body == want, true)
		r.Prompted(0)
	}
}

func TestTokensStayWithinTheEnvironment(t *testing.T) {
	r := rig.New(t)
	var got *http.Request
	r.Cfg.BaseURL = "https://kiosk.example/api/v0"
	r.Cfg.Header = http.Header{"X-Extra": {"1"}}
	r.Cfg.Base = rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) {
		got = req
		return &http.Response{StatusCode: 200, Body: http.NoBody}, nil
	})
	c := r.Client()
	for target, ours := range map[string]bool{
		"https://kiosk.example/api/v0/sdk/ENV/users":                true,
		"https://KIOSK.example:443/api/v0/sdk/ENV/users?x=..":       true,
		"https://kiosk.example/api/v0/environments/ENV/users":       true,
		"http://kiosk.example/api/v0/sdk/ENV/users":                 false,
		"https://kiosk.example:8443/api/v0/sdk/ENV/users":           false,
		"https://kiosk.example.evil.example/api/v0/sdk/ENV/users":   false,
		"https://kiosk.example@evil.example/api/v0/sdk/ENV/users":   false,
		"https://\u212aiosk.example/api/v0/sdk/ENV/users":           false,
		"https://kiosk.example/api/v0/sdk/other/users":              false,
		"https://kiosk.example/api/v0/sdk/ENVx/users":               false,
		"https://kiosk.example/api/v0/sdk/ENV/../other/users":       false,
		"https://kiosk.example/api/v0/sdk/ENV/%2e%2e/other/users":   false,
		"https://kiosk.example/api/v0/sdk/ENV/%252e%252e/other":     false,
		"https://kiosk.example/api/v0/sdk/ENV/x%5Cother":            false,
		"https://kiosk.example/api/v0/sdk/ENV%2Fusers":              false,
		"https://kiosk.example/other?/api/v0/sdk/ENV/users":         false,
		"https://kiosk.example/api/v0/sdk/ENV/users#another-host":   false,
		"https://kiosk.example/api/v0/sdk/ENV/users#another-target": false,
	} {
		req := rig.Must(http.NewRequestWithContext(t.Context(), "GET", strings.ReplaceAll(target, "ENV", r.EnvironmentID), nil))(t)
		switch req.URL.Fragment {
		case "another-host":
			req.Host = "evil.example"
		case "another-target":
			req.URL.Opaque = "//evil.example/"
		}
		rig.Do(t, c.Transport(), req)
		if untouched := got == req && len(got.Header) == 0; ours == untouched || ours && got.Header.Get("X-Extra") != "1" {
			t.Errorf("%s was sent with %d headers", target, len(got.Header))
		}
	}
}

func TestRedirectsAreJudgedAnew(t *testing.T) {
	var seen atomic.Value
	elsewhere := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) { seen.Store(req.Header) }))
	defer elsewhere.Close()
	r := rig.New(t)
	r.SetPolicy(stepup.ScopeWalletSign, rig.MultiUse)
	r.Inject(stepuptest.Fault{Route: rig.Sign, Times: 2, Status: 307, Header: http.Header{"Location": {elsewhere.URL}}})
	r.Inject(stepuptest.Fault{Route: "GET users/mfa", Status: 302, Header: http.Header{"Location": {elsewhere.URL}}})
	c := r.Client()

	refusal, _ := errors.AsType[*stepup.APIError](r.Sign(t.Context(), c))
	if refusal == nil || refusal.Status != 307 || seen.Load() != nil {
		t.Fatalf("a typed call followed a redirect: %v", refusal)
	}
	for _, req := range []*http.Request{rawSign(t.Context(), r), r.Request(t.Context(), "GET users/mfa", "")} {
		rig.OK(t, rig.Must(c.HTTPClient().Do(req))(t).Body.Close())
		if header := seen.Swap(http.Header(nil)).(http.Header); header == nil || header.Get("Authorization")+header.Get(rig.Elevated)+header.Get("Origin") != "" {
			t.Errorf("the redirect's target got %v", header)
		}
	}
}

type closeSpy struct {
	io.Reader
	closed atomic.Int32
}

func (s *closeSpy) Close() error { s.closed.Add(1); return nil }

func TestCallersRequestIsUnchangedAndItsBodyClosed(t *testing.T) {
	for _, declined := range []bool{false, true} {
		for _, rewindable := range []bool{false, true} {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				r.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
				if declined {
					r.Cfg.Prompt = nil
				}
				req := rawSign(t.Context(), r, "X-Mine", "1")
				body := &closeSpy{Reader: req.Body}
				if req.Body = body; !rewindable {
					req.GetBody = nil
				}
				before := req.Header.Clone()
				resp, err := r.Client().Transport().RoundTrip(req)
				if rig.Equal(t, err != nil, declined); err == nil {
					rig.Equal(t, resp.Request, req)
					resp.Body.Close()
				}
				synctest.Wait()
				rig.Equal(t, body.closed.Load(), 1)
				rig.Equal(t, reflect.DeepEqual(req.Header, before) && req.Body == body && (req.GetBody != nil) == rewindable, true)
			})
		}
	}
}

func TestCallersOwnHeadersAreKept(t *testing.T) {
	for _, test := range []struct {
		name    string
		header  func(*rig.Rig) (key, value string)
		prompts int
	}{
		{"own user", func(r *rig.Rig) (string, string) { return "Authorization", "Bearer " + r.User.Config().Session }, 1},
		{"API token", func(*rig.Rig) (string, string) { return "Authorization", "Bearer dyn_x" }, 1},
		{"another user", func(r *rig.Rig) (string, string) { return "Authorization", "Bearer " + r.NewUser().Config().Session }, 0},
		{"in lower case", func(r *rig.Rig) (string, string) { return "authorization", "bearer " + r.NewUser().Config().Session }, 0},
		{"not a bearer", func(*rig.Rig) (string, string) { return "Authorization", "Basic eDp5" }, 0},
		{"elevated", func(*rig.Rig) (string, string) { return rig.Elevated, "mine" }, 0},
		{"MFA", func(*rig.Rig) (string, string) { return "X-Mfa-Auth-Token", "mine" }, 1},
	} {
		t.Run(test.name, func(t *testing.T) {
			r := rig.New(t)
			r.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
			key, value := test.header(r)
			r.Intercept("/signMessage", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
				rig.Equal(t, strings.Join(req.Header[key], "|"), value)
				rig.Equal(t, len(req.Header["Authorization"])+len(map[string][]string(req.Header)["authorization"]), 1)
				rig.Equal(t, strings.HasPrefix(req.Header.Get(rig.Elevated), "eyJ"), test.prompts == 1)
				return next.RoundTrip(req)
			})
			rig.Do(t, r.Client().Transport(), rawSign(t.Context(), r, key, value))
			r.Prompted(test.prompts)
			r.Count(rig.Sign, 1)
		})
	}
}

func TestUnrewindableBodyIsResentUpToOneMiB(t *testing.T) {
	for size, sends := range map[int]int{100: 2, 1 << 20: 2, 1<<20 + 1: 1} {
		for _, length := range []int{0, size} {
			r := rig.New(t)
			want := []byte(`{"message":"` + strings.Repeat("x", size-14) + `"}`)
			r.Intercept("/signMessage", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
				got := rig.Must(io.ReadAll(req.Body))(t)
				rig.Equal(t, bytes.Equal(got, want), true)
				req.Body = io.NopCloser(bytes.NewReader(got))
				return next.RoundTrip(req)
			})
			r.Inject(stepuptest.Fault{Route: rig.Sign, Status: 403, Body: rig.NeedsStepUp, Header: http.Header{"Connection": {"close"}}})
			req := rawSign(t.Context(), r)
			req.Body, req.GetBody, req.ContentLength = io.NopCloser(bytes.NewReader(want)), nil, int64(length)
			status, _ := rig.Do(t, r.Client().Transport(), req)
			rig.Equal(t, status == 200, sends == 2)
			r.Count(rig.Sign, sends)
			r.Prompted(sends - 1)
		}
	}
}

func TestBodyThatFailsOrStallsCostsNoRequest(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		stalled, _ := io.Pipe()
		broken := errors.New("broken")
		req := rawSign(ctx, r)
		req.Body, req.GetBody = io.NopCloser(iotest.ErrReader(broken)), nil
		rig.Is(t, rig.Err(r.Client().Transport().RoundTrip(req)), broken)
		req.Body, req.GetBody = stalled, nil
		rig.Is(t, rig.Err(r.Client().Transport().RoundTrip(req)), context.DeadlineExceeded)
		r.Count("", 0)
	})
}

func TestEveryGatedRouteGetsItsScope(t *testing.T) {
	const business = "business_account:"
	for route, scope := range map[string]stepup.Scope{
		"POST waas/w/privateKey/export": "wallet:export", "POST waas/w/signMessage": "wallet:sign",
		"POST verify/link": "credential:link", "POST wallets/verify": "credential:link",
		"POST emailVerifications/verify": "credential:link", "POST smsVerifications/verify": "credential:link",
		"POST providers/github/verify": "credential:link", "GET users/mfa/register/totp": "credential:link",
		"POST users/passkeys/register": "credential:link", "POST users/mfa/totp": "credential:link",
		"POST users/mfa/passkey": "credential:link", "POST users/mfa/register/totp": "credential:link",
		"POST users/mfa/register/passkey": "credential:link", "POST verify/unlink": "credential:unlink",
		"DELETE users/passkeys": "credential:unlink", "DELETE users/mfa/d": "credential:unlink",
		"POST businessAccounts/linkWallet":              business + "link_wallet",
		"POST businessAccounts/b/members":               business + "member:add",
		"DELETE businessAccounts/b/members/u":           business + "member:remove",
		"PATCH businessAccounts/b/members/u":            business + "member:role:update",
		"POST businessAccounts/b/transferOwnership":     business + "transfer_ownership",
		"DELETE businessAccounts/b/wallets/w":           business + "wallet:remove",
		"POST businessAccounts/b/wallets/w/signers":     business + "signer:add",
		"DELETE businessAccounts/b/wallets/w/signers/s": business + "signer:remove",
		"GET users": "", "PUT users": "", "GET users/passkeys/register": "", "POST users/mfa/recovery": "",
		"POST waas//signMessage": "", "POST waas/w/x/signMessage": "", "GET waas/w/signMessage": "", "DELETE users/mfa": "",
	} {
		r := rig.New(t)
		r.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
		var asked stepup.Scope
		r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			asked = ch.Scopes[0]
			return r.Answer(ctx, ch)
		}
		status, body := rig.Do(t, r.Client().Transport(), r.Request(t.Context(), route, `{"requestedScopes":[]}`))
		if asked != scope || status == 403 || r.Prompts.Load() > 1 {
			t.Errorf("%s asked for %q and got %d %s", route, asked, status, body)
		}
		// The sandbox's own table must agree.
		status, _ = rig.Do(t, r.Cfg.Base, r.Request(t.Context(), route, `{}`, "Authorization", "Bearer "+r.Cfg.Session))
		if (status == 403) != (scope != "") {
			t.Errorf("%s without a token got %d", route, status)
		}
	}
}

func TestVerifyRouteWithScopesIsNotGated(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	for _, path := range []string{"wallets", "emailVerifications", "smsVerifications", "providers/github"} {
		status, _ := rig.Do(t, c.Transport(), r.Request(t.Context(), "POST "+path+"/verify", `{"requestedScopes":["wallet:export"]}`))
		rig.Equal(t, status, 422)
	}
	r.Count("", 4)
}

func TestContextNamesTheScopeOfAnUnknownRoute(t *testing.T) {
	r := rig.New(t)
	var asked []string
	r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
		asked = append(asked, fmt.Sprint(ch.Scopes, " ", ch.Operation))
		return r.Answer(ctx, ch)
	}
	c, ctx := r.Client(), stepup.WithScope(t.Context(), "wallet:refresh")
	rig.Do(t, c.Transport(), r.Request(ctx, "POST waas/w/refresh", "{}"))
	rig.Do(t, c.Transport(), r.Request(ctx, "POST Verify/Unlink/", "{}"))
	rig.Equal(t, strings.Join(asked, "; "), "[wallet:refresh] call POST waas/w/refresh; [credential:unlink] unlink a credential")
	rig.Equal(t, r.Requests("POST waas/w/refresh")[0].TokenID != "", true)
	rig.Says(t, rig.Err(c.Transport().RoundTrip(r.Request(stepup.WithScope(ctx, "a b"), "POST x", ""))), "one word")
}

func FuzzRoutes(f *testing.F) {
	for _, seed := range []string{"waas/w/signMessage", "../x", "%2e%2e/x", "users/mfa/", "a//b", "x?y#z", "businessAccounts/b/wallets/w/signers/s"} {
		f.Add("POST", "https://api.example/v0/sdk/env/"+seed)
	}
	f.Add("DELETE", "https://API.example:443/v0/environments/ENV/x")
	session := rig.JWT(map[string]any{"sub": "u"})
	f.Fuzz(func(t *testing.T, method, target string) {
		req, err := http.NewRequestWithContext(t.Context(), method, target, nil)
		if err != nil {
			return
		}
		c := rig.Must(stepup.New(stepup.Config{
			EnvironmentID: "env", BaseURL: "https://api.example/v0", Session: session,
			Base: rig.RoundTripFunc(func(sent *http.Request) (*http.Response, error) {
				// What a server would resolve the request to, worked out by net/url.
				resolved := new(url.URL).ResolveReference(sent.URL)
				where := strings.ToLower(resolved.Scheme + "://" + strings.TrimSuffix(resolved.Host, ":443") + resolved.Path)
				inside := strings.HasPrefix(where, "https://api.example/v0/sdk/env/") || strings.HasPrefix(where, "https://api.example/v0/environments/env/")
				if sent.Header.Get("Authorization") == "Bearer "+session && !inside {
					t.Errorf("the session went to %s", sent.URL)
				}
				return &http.Response{StatusCode: 200, Body: io.NopCloser(strings.NewReader(`{"isRequired":false}`))}, nil
			}),
		}))(t)
		_, _ = c.Transport().RoundTrip(req)
	})
}

func TestUncertainRouteIsSentFirstAndStepsUpIfAsked(t *testing.T) {
	const business = "business_account:"
	for route, scope := range map[string]stepup.Scope{
		"PUT users": "user:update", "DELETE users": "user:delete",
		"POST waas/w/refresh": "wallet:delegate", "POST waas/w/reshare": "wallet:delegate",
		"POST waas/w/aleo/signRequest": "wallet:sign", "POST waas/w/aleo/viewKey/export": "wallet:export",
		"PUT businessAccounts/b/governance":             business + "governance:update",
		"POST businessAccounts/b/roles":                 business + "role:define",
		"DELETE businessAccounts/b/roles/r":             business + "role:delete",
		"POST businessAccounts/b/proposals/p/approvals": business + "proposal:approve",
		"POST businessAccounts/b/proposals/p/veto":      business + "proposal:veto",
	} {
		r := rig.New(t)
		r.Configure(stepuptest.Settings{GateUserUpdate: true})
		r.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
		var asked stepup.Scope
		r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			asked = ch.Scopes[0]
			r.Count(route, 1)
			return r.Answer(ctx, ch)
		}
		if status, body := rig.Do(t, r.Client().Transport(), r.Request(t.Context(), route, `{}`)); asked != scope || status == 403 {
			t.Errorf("%s asked for %q and got %d %s", route, asked, status, body)
		}
	}
}

func TestCheckChoosesBetweenARoutesTwoScopes(t *testing.T) {
	r := rig.New(t)
	r.SetPolicy("wallet:delegate", stepuptest.Policy{})
	c := r.Client()
	for range 2 {
		status, _ := rig.Do(t, c.Transport(), r.Request(t.Context(), "POST waas/w/reshare", `{}`))
		rig.Equal(t, status, 501) // the sandbox's answer from behind the gate
	}
	r.Prompted(1)
	r.Count("POST waas/w/reshare", 3) // the second call had its token at once
}

func TestCompressedRefusalStillStepsUp(t *testing.T) {
	for encoding, compress := range map[string]func(io.Writer) io.WriteCloser{
		"gzip":    func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
		"deflate": func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) },
	} {
		var body bytes.Buffer
		w := compress(&body)
		rig.OK(t, rig.Err(io.WriteString(w, rig.NeedsStepUp)), w.Close())
		r := rig.New(t)
		r.Inject(stepuptest.Fault{Route: rig.Sign, Status: 403, Body: body.String(), Header: http.Header{"Content-Encoding": {encoding}}})
		r.Intercept("/signMessage", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			rig.Equal(t, req.Header.Get("Accept-Encoding"), "gzip, deflate;q=0.5") // and nothing that the client cannot read
			return next.RoundTrip(req)
		})
		status, _ := rig.Do(t, r.Client().Transport(), rawSign(t.Context(), r, "Accept-Encoding", "br, gzip, deflate;q=0.5, zstd"))
		rig.Equal(t, status, 200)
		r.Prompted(1)
	}
}

func TestSigningRoomsAskForNoCompression(t *testing.T) {
	r, asked := rig.New(t), ""
	r.Intercept("/signMessage", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		asked = req.Header.Get("Accept-Encoding")
		return next.RoundTrip(req)
	})
	c := r.Client()
	for _, d := range []stepup.Delegation{{}, r.User.Delegation()} {
		rig.OK(t, rig.Closed(c.OpenSigningRoom(t.Context(), stepup.SignRequest{WalletID: r.User.WalletID, Message: "m", Delegation: d})))
		rig.Equal(t, asked, "identity")
	}
}

func TestErrorBodyThatStallsStillReachesTheCaller(t *testing.T) {
	for _, status := range []int{401, 403, 429} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			body, w := io.Pipe()
			r.Intercept("/signMessage", func(*http.Request, http.RoundTripper) (*http.Response, error) {
				go func() { _, _ = io.WriteString(w, "first ") }()
				return &http.Response{StatusCode: status, Body: body}, nil
			})
			resp := rig.Must(r.Client().Transport().RoundTrip(rawSign(t.Context(), r)))(t)
			go func() { _, _ = io.WriteString(w, "last"); w.Close() }()
			rig.Equal(t, fmt.Sprint(resp.StatusCode, string(rig.Must(io.ReadAll(resp.Body))(t))), fmt.Sprint(status, "first last"))
		})
	}
}

func TestBaseThatAddsAHeaderLeavesTheCallersAlone(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Intercept("/users", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			req.Header.Add("Via", "base")
			return next.RoundTrip(req)
		})
		hops, req := []string{"first", "second"}, r.Request(t.Context(), "GET users", "")
		req.Header["Via"] = hops[:1]
		rig.Do(t, r.Client().Transport(), req)
		rig.Equal(t, hops[1], "second")
	})
}
