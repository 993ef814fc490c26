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
	email, otp := os.Getenv("DYNAMIC_TEST_EMAIL"), os.Getenv("DYNAMIC_TEST_OTP")
	if email == "" && otp == "" {
		t.Skip("opt-in: see docs/protocol.md")
	}
	if otp == "" || !strings.Contains(email, "+dynamic_test@") {
		t.Fatal("set DYNAMIC_TEST_OTP, and DYNAMIC_TEST_EMAIL to a test account, which has +dynamic_test before its @")
	}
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

func assumptions(t *testing.T) (ids []string) {
	for _, row := range regexp.MustCompile(`(?m)^\| (A\d+) \|`).FindAllSubmatch(rig.Must(os.ReadFile("../docs/protocol.md"))(t), -1) {
		ids = append(ids, string(row[1]))
	}
	return ids
}

// rehearse runs the probe on our own sandbox, and checks that it leaves the user as it found them.
func rehearse(t *testing.T, r *rig.Rig) map[string]string {
	r.Configure(stepuptest.Settings{OTP: "042917", RateLimits: true})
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
	rig.Equal(t, fmt.Sprint(slices.Sorted(maps.Keys(verdicts))), fmt.Sprint(slices.Sorted(slices.Values(assumptions(t)))))
	return verdicts
}

func TestProbeReportsOnEveryAssumption(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		for id, verdict := range rehearse(t, r) {
			if _, manual := outOfReach[id]; verdict != confirmed && !manual {
				t.Errorf("%s: %s", id, verdict)
			}
		}
	})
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
		verdicts := rehearse(t, r)
		for id, want := range map[string]string{"A13": refuted, "A14": notTried, "A15": notTried, "A10": confirmed} {
			rig.Equal(t, strings.HasPrefix(verdicts[id], want), true)
		}
	})
}
