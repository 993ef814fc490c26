package stepup_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

func TestPastedConfigurationIsCleaned(t *testing.T) {
	r := rig.New(t)
	clean := r.Cfg.Session
	r.Cfg.Session = "\ufeffBearer  " + clean + "\r\n"
	r.Cfg.EnvironmentID = " " + strings.ToUpper(r.EnvironmentID) + " "
	r.Cfg.BaseURL += "/\n"
	r.Cfg.Origin = "HTTPS://App.Example.com:443/"
	r.Cfg.Base = nil
	r.Configure(stepuptest.Settings{Origins: []string{stepuptest.Origin}})
	c := r.Client()
	rig.Equal(t, rig.SessionOf(t, c), clean)
	rig.OK(t, r.Export(t.Context(), c))
}

func TestBadConfigurationIsNamed(t *testing.T) {
	session := func(claims jwt.MapClaims) stepup.Config { return stepup.Config{Session: rig.JWT(claims)} }
	for _, test := range []struct {
		want string
		cfg  stepup.Config
	}{
		{"EnvironmentID is empty", stepup.Config{EnvironmentID: " "}},
		{"EnvironmentID is not an id", stepup.Config{EnvironmentID: "../x"}},
		{"EnvironmentID is not an id", stepup.Config{EnvironmentID: strings.Repeat("a", 129)}},
		{"EnvironmentID is an API token", stepup.Config{EnvironmentID: "dyn_secret"}},
		{"dyn_ API token", stepup.Config{Session: "Bearer dyn_secret"}},
		{"not a JWT", stepup.Config{Session: "secret"}},
		{"elevated access token", session(jwt.MapClaims{"scope": "wallet:export"})},
		{"elevated access token", session(jwt.MapClaims{"singleUse": false})},
		{"another environment", session(jwt.MapClaims{"environment_id": "other"})},
		{"wants requiresAdditionalAuth", session(jwt.MapClaims{"scope": "requiresAdditionalAuth"})},
		{"device registration", session(jwt.MapClaims{"scope": "device:register"})},
		{"must use https", stepup.Config{BaseURL: "http://localhost.example/api/v0"}},
		{"plain URL", stepup.Config{BaseURL: "https://user:secret@example.com"}},
		{"plain URL", stepup.Config{BaseURL: "example.com"}},
		{"Origin must be", stepup.Config{Origin: "https://app.example.com/path"}},
		{"HTTP does not allow", stepup.Config{Header: http.Header{"X": {"secret\r\nY: 1"}}}},
		{"must not set Authorization", stepup.Config{Header: http.Header{"authorization": {"secret"}}}},
		{"nil pointer", stepup.Config{Store: (*tokenstate.Memory)(nil)}},
		{"has no Method", stepup.Config{Identity: stepup.Identity{Credential: rig.Phone}}},
	} {
		if test.cfg.EnvironmentID == "" {
			test.cfg.EnvironmentID = strings.Repeat("a", 128)
		}
		_, err := stepup.New(test.cfg)
		rig.Says(t, err, test.want)
		rig.Equal(t, strings.Contains(fmt.Sprint(err), "secret"), false)
	}
}

func TestValuesInQuotesAreRead(t *testing.T) {
	for _, quote := range []string{`"`, `'`} {
		r := rig.New(t)
		clean := r.Cfg.Session
		for _, field := range []*string{&r.Cfg.Session, &r.Cfg.EnvironmentID, &r.Cfg.BaseURL, &r.Cfg.Origin} {
			*field = quote + *field + quote + "\n"
		}
		c := r.Client()
		rig.Equal(t, rig.SessionOf(t, c), clean)
		d := r.User.Delegation()
		d.APIToken, d.WalletAPIKey = quote+d.APIToken+quote, quote+d.WalletAPIKey+quote
		rig.OK(t, c.SetSession(t.Context(), "Bearer "+quote+clean+quote),
			rig.Closed(c.OpenSigningRoom(t.Context(), stepup.SignRequest{WalletID: r.User.WalletID, Message: "m", Delegation: d})))
	}
}
