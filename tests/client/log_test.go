package client_test

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

type logLine struct {
	Msg, User, Scope, Route string
	Status                  int
	RequestID               string `json:"request_id"`
	Duration                *time.Duration
}

func TestEveryDecisionHasOneLineThatNamesTheUser(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		var out bytes.Buffer
		r.Cfg.Logger = slog.New(slog.NewJSONHandler(&out, &slog.HandlerOptions{Level: slog.LevelDebug}))
		r.User.AddTOTP()
		c := r.Client()
		logged := func(want string) map[string]logLine {
			t.Helper()
			lines, messages := map[string]logLine{}, []string{}
			for text := range strings.Lines(out.String()) {
				var line logLine
				rig.OK(t, json.Unmarshal([]byte(text), &line))
				rig.Equal(t, line.User, r.User.ID)
				lines[line.Msg], messages = line, append(messages, line.Msg)
			}
			out.Reset()
			rig.Equal(t, strings.ReplaceAll(strings.Join(messages, ", "), "request answered", "→"), want)
			return lines
		}

		rig.OK(t, r.Export(t.Context(), c))
		lines := logged("→, step-up required, prompting, →, proof accepted, prompt returned, →, room opened")
		for _, line := range lines {
			rig.Equal(t, line.Scope, "wallet:export")
		}
		for _, line := range []logLine{lines["request answered"], lines["room opened"]} {
			rig.Equal(t, line.Route == "POST waas/"+r.User.WalletID+"/privateKey/export" && line.Status == 200 && line.RequestID != "", true)
		}
		rig.Equal(t, lines["proof accepted"].Duration != nil && lines["request answered"].Duration != nil, true)

		r.Inject(rig.TooMany(rig.Sign, "1", 1))
		r.Inject(stepuptest.Fault{Route: rig.Sign, Status: 403, Body: rig.NeedsStepUp})
		r.Inject(stepuptest.Fault{Route: rig.Sign, Status: 503})
		_ = r.Sign(t.Context(), c)
		unknown := logged("→, step-up not required, →, waiting out a rate limit, →, server asked for step-up, →, step-up required, →, " +
			"prompting, →, proof accepted, prompt returned, →, outcome unknown")["outcome unknown"]
		rig.Equal(t, unknown.Status == 503 && unknown.RequestID != "" && unknown.Scope == "wallet:sign", true)

		r.Advance(61 * time.Minute)
		rig.Must(c.Factors(t.Context()))(t)
		r.User.RevokeSessions()
		_, _ = c.Factors(t.Context())
		rig.OK(t, c.SignIn(t.Context(), r.ByEmail()))
		out = *bytes.NewBufferString(withoutAnonymous(out.String()))
		rig.OK(t, c.SignOut(t.Context()))
		logged("→, session refreshed, →, →, →, session refused, session refused, " +
			"→, prompting, →, signed in, prompt returned, →, signed out")
	})
}

// withoutAnonymous drops the lines of requests that are made before there is a user.
func withoutAnonymous(log string) (rest string) {
	for line := range strings.Lines(log) {
		if !strings.Contains(line, "emailVerifications/") {
			rest += line
		}
	}
	return rest
}
