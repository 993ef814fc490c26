package main

import (
	"context"
	"crypto"
	"crypto/x509"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

const token = "-control-token=0123456789abcdef"

// start runs the command on loopback, and returns its first line.
func start(t *testing.T, args ...string) (line map[string]string) {
	t.Setenv(tokenVariable, "")
	o := rig.Must(parseFlags(args))(t)
	out, w := io.Pipe()
	done := rig.Go(func() error { return run(t.Context(), o, w) })
	t.Cleanup(func() { rig.OK(t, <-done) })
	rig.OK(t, json.NewDecoder(out).Decode(&line))
	return line
}

func TestFirstLineIsEnoughToSignIn(t *testing.T) {
	ctx, line := t.Context(), start(t, "-enforce-sign")
	rig.Equal(t, len(line), 6)
	c := rig.Must(stepup.New(stepup.Config{BaseURL: line["baseUrl"], EnvironmentID: line["environmentId"]}))(t)
	otp := func(context.Context, stepup.CodeRequest) (string, error) { return line["otp"], nil }
	rig.OK(t, c.SignIn(ctx, reauth.EmailIdentity(line["email"], otp)))
	rig.Equal(t, rig.Must(c.Check(ctx, stepup.ScopeWalletSign))(t).Credentials[0].Email, line["email"])

	inbox := rig.Must(http.NewRequest(http.MethodGet, line["controlUrl"]+"/inbox?to="+line["email"], nil))(t)
	_, body := rig.Do(t, new(http.Transport), inbox)
	rig.Equal(t, body, `[{"code":"042917","link":""}]`+"\n")
}

func TestAShareIsRestoredAndUsedThroughTheControlRoutes(t *testing.T) {
	const token = "a-token-of-16-characters"
	ctx, line := t.Context(), start(t, "-control-token", token)
	t.Setenv("STEPUP_SANDBOX_TOKEN", token)
	control := func(path, body string, out any) {
		req := rig.Must(http.NewRequestWithContext(ctx, http.MethodPost, line["controlUrl"]+path, strings.NewReader(body)))(t)
		req.Header.Set("Authorization", "Bearer "+token)
		status, reply := rig.Do(t, http.DefaultTransport, req)
		rig.Equal(t, status, http.StatusOK)
		rig.OK(t, json.Unmarshal([]byte(reply), out))
	}
	var user struct {
		WalletID, Session string
		SessionKey        []byte
	}
	control("/users", "", &user)
	control("/settings", `{"backupVersion": "v1"}`, new(struct{}))
	control("/wallets/"+user.WalletID+"/password", `{"password": "plum"}`, new(struct{}))
	otp := func(context.Context, stepup.CodeRequest) (string, error) { return line["otp"], nil }
	cfg := wallet.Config{
		Client: rig.Must(stepup.New(stepup.Config{
			BaseURL: line["baseUrl"], BackupURL: line["backupUrl"], EnvironmentID: line["environmentId"],
			Session: user.Session, SessionKey: rig.Must(x509.ParsePKCS8PrivateKey(user.SessionKey))(t).(crypto.Signer),
			Prompt: stepup.Auto(reauth.Email(otp)),
		}))(t),
		Party: stepuptest.RemoteParty(line["controlUrl"] + "/"), ID: user.WalletID,
		Password: func(context.Context, int) (string, error) { return "plum", nil },
	}
	w := rig.Must(wallet.Open(ctx, cfg))(t)
	rig.OK(t, rig.Err(w.SignMessage(ctx, []byte("hello"))), rig.Err(w.Export(ctx)))

	t.Setenv("STEPUP_SANDBOX_TOKEN", "")
	cfg.Party = stepuptest.RemoteParty(line["controlUrl"])
	rig.Says(t, rig.Err(rig.Must(wallet.Open(ctx, cfg))(t).Export(ctx)), "401", "control token")
}

func TestControlTokenGuardsOnlyTheControlRoutes(t *testing.T) {
	line := start(t, "-allow-remote", token)
	status := func(url string) int {
		status, _ := rig.Do(t, new(http.Transport), rig.Must(http.NewRequest(http.MethodGet, url, nil))(t))
		return status
	}
	rig.Equal(t, status(line["controlUrl"]+"/clock"), 401)
	rig.Equal(t, status(line["baseUrl"]+"/sdk/"+line["environmentId"]+"/nonce"), 200)
}

// These only parse, so nothing listens on their addresses.
func TestBadArgumentsAreNamed(t *testing.T) {
	t.Setenv(tokenVariable, "")
	for args, want := range map[string]string{
		"-otp=12":                       "six digits",
		"extra":                         "unexpected argument",
		"-addr=127.0.0.1":               "a host and a port",
		"-addr=:80":                     "loopback",
		"-addr=0.0.0.0:80 " + token:     "-allow-remote",
		"-addr=[::]:80 -allow-remote":   "needs a control token",
		"-allow-remote -control-token=": "needs a control token",
		"-control-token=short":          "16 to 256",
		"-url=sandbox:8080":             "a scheme and a host",
	} {
		rig.Says(t, rig.Err(parseFlags(strings.Fields(args))), want)
	}
}

func TestContainerNeedsTheFlagAndAToken(t *testing.T) {
	t.Setenv(tokenVariable, "from-the-environment")
	everywhere := net.TCPAddr{IP: net.IPv6unspecified, Port: 8080}
	o := rig.Must(parseFlags([]string{"-addr=:8080", "-allow-remote"}))(t)
	rig.Equal(t, o.token, "from-the-environment")
	rig.Equal(t, o.rootURL(everywhere), "http://127.0.0.1:8080")
	o = rig.Must(parseFlags([]string{"-url=http://sandbox:8080/"}))(t)
	rig.Equal(t, o.rootURL(everywhere), "http://sandbox:8080")
}
