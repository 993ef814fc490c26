package integration

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

// TestLive tries the assumptions of docs/protocol.md on a Dynamic sandbox
// environment. It is the only test that leaves this machine, and only when asked.
func TestLive(t *testing.T) {
	if os.Getenv("DYNAMIC_TEST_EMAIL")+os.Getenv("DYNAMIC_TEST_OTP") == "" {
		t.Skip("opt-in: see docs/protocol.md")
	}
	email, otp := testAccount(t)
	verdicts := probe(t, stepup.Config{
		EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID"),
		BaseURL:       cmp.Or(os.Getenv("DYNAMIC_BASE_URL"), "https://app.dynamicauth.com/api/v0"),
		Origin:        cmp.Or(os.Getenv("DYNAMIC_ORIGIN"), "http://localhost:3000"),
	}, email, otp)
	for _, id := range assumptions(t) {
		fmt.Printf("%-4s %s\n", id, verdicts[id])
		if strings.HasPrefix(verdicts[id], refuted) {
			t.Fail()
		}
	}
}

func testAccount(t *testing.T) (email, otp string) {
	email, otp = os.Getenv("DYNAMIC_TEST_EMAIL"), os.Getenv("DYNAMIC_TEST_OTP")
	if otp == "" || !strings.Contains(email, "+dynamic_test@") {
		t.Fatal("set DYNAMIC_TEST_OTP, and DYNAMIC_TEST_EMAIL to a test account, which has +dynamic_test before its @")
	}
	return email, otp
}

func assumptions(t *testing.T) (ids []string) {
	for _, row := range regexp.MustCompile(`(?m)^\| (A\d+) \|`).FindAllSubmatch(rig.Must(os.ReadFile("../docs/protocol.md"))(t), -1) {
		ids = append(ids, string(row[1]))
	}
	slices.SortFunc(ids, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	return ids
}

// rehearse runs the probe on our own sandbox, and checks that it leaves the user as it found them.
func rehearse(t *testing.T, r *rig.Rig, settings stepuptest.Settings) map[string]string {
	settings.OTP, settings.RateLimits = "042917", true
	r.Configure(settings)
	r.Spare()
	user := func() string {
		c := r.Client()
		return fmt.Sprint(rig.Must(c.Credentials(context.Background()))(t), rig.Must(c.Factors(context.Background()))(t))
	}
	before := user()
	cfg := r.Config()
	cfg.Base = r.Cfg.Base
	verdicts := probe(t, cfg, r.User.Email, "042917")
	rig.Equal(t, user(), before)
	_, profile := rig.Do(t, r.Client().Transport(), r.Request(t.Context(), "GET users", ""))
	rig.Equal(t, strings.Contains(profile, `"probe"`), false)
	rig.Equal(t, fmt.Sprint(slices.Sorted(maps.Keys(verdicts))), fmt.Sprint(slices.Sorted(slices.Values(assumptions(t)))))
	return verdicts
}

func TestProbeReportsOnEveryAssumption(t *testing.T) {
	for name, test := range map[string]struct {
		settings stepuptest.Settings
		untried  []string
	}{
		"by default":                 {untried: []string{"A27", "A39"}},
		"with cookies, and no codes": {stepuptest.Settings{CookieOnly: true, NoRecoveryCodes: true, GateUserUpdate: true}, []string{"A13"}},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
				untried := append(slices.Concat(slices.Collect(maps.Values(outOfReach))...), test.untried...)
				for id, verdict := range rehearse(t, r, test.settings) {
					want := confirmed
					if slices.Contains(untried, id) {
						want = notTried
					}
					if !strings.HasPrefix(verdict, want) {
						t.Errorf("%s: %s, want %s", id, verdict, want)
					}
				}
				rig.Equal(t, len(r.Inbox(r.User.Email)), 2)
			})
		})
	}
}

func TestProbeRefutesWhatAServerDoesOtherwise(t *testing.T) {
	const refusal = `{"error":"No"}`
	faults := map[string]stepuptest.Fault{
		"A26": {Route: "POST stepUp/check", Status: 200, Body: `{"isRequired":true}`, Times: 99},
		"A29": {Route: "PUT users", Status: 200, Body: `{"nextView":"done"}`},
		"A33": {Route: "POST verify/unlink", Status: 400, Body: refusal},
		"A37": {Route: "GET .well-known/jwks", Status: 200, Body: otherKeys(t), Times: 9},
	}
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		for _, fault := range faults {
			r.Inject(fault)
		}
		r.Inject(stepuptest.Fault{Route: "POST users/mfa/register/totp", Status: 503})
		verdicts := rehearse(t, r, stepuptest.Settings{})
		for id := range faults {
			if !strings.HasPrefix(verdicts[id], refuted) {
				t.Errorf("%s: %s", id, verdicts[id])
			}
		}
		rig.Equal(t, verdicts["A8"], notTried+": the server failed")
	})
}

// otherKeys returns the key set of another sandbox.
func otherKeys(t *testing.T) string {
	other := rig.New(t)
	_, keys := rig.Do(t, other.Cfg.Base, other.Request(t.Context(), "GET .well-known/jwks", ""))
	return keys
}

func TestProbeReportsARefutationAndStillCleansUp(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Inject(stepuptest.Fault{Route: "GET users/mfa/recovery", Times: 9, Status: 403, Body: `{"error":"Elevated access token required"}`})
		r.Intercept("/verify/link", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			if req.ContentLength > 100 { // the link itself, whose reply is lost
				r.Inject(stepuptest.Fault{After: true})
			}
			return next.RoundTrip(req)
		})
		verdicts := rehearse(t, r, stepuptest.Settings{})
		for id, want := range map[string]string{"A13": refuted, "A14": notTried, "A15": notTried, "A10": confirmed} {
			rig.Equal(t, strings.HasPrefix(verdicts[id], want), true)
		}
	})
}
