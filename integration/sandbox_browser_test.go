package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"

	"github.com/stepup-go/stepup/internal/rig"
)

// sandboxPage is Chromium beside a run of stepup-sandbox. It resolves other.test
// to loopback, so that the test's own servers can play another site.
type sandboxPage struct {
	t    *testing.T
	ctx  context.Context
	line struct{ BaseURL, EnvironmentID, ControlURL string }
}

func openSandboxPage(t *testing.T) *sandboxPage {
	chromium := rig.Need(t, "chromium", "chromium-browser", "google-chrome")
	p := &sandboxPage{t: t}
	command := exec.CommandContext(t.Context(), build(t, "./cmd/stepup-sandbox"))
	out := rig.Must(command.StdoutPipe())(t)
	rig.OK(t, command.Start(), json.NewDecoder(out).Decode(&p.line))
	t.Cleanup(func() { _ = command.Wait() })

	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(chromium),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true), chromedp.WSURLReadTimeout(time.Minute),
		chromedp.Flag("host-resolver-rules", "MAP other.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"))
	ctx, stop := context.WithTimeout(context.Background(), 3*time.Minute)
	t.Cleanup(stop)
	ctx, stop = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(stop)
	p.ctx, stop = chromedp.NewContext(ctx)
	t.Cleanup(stop)
	return p
}

// visit opens one of the test's servers under another name.
func (p *sandboxPage) visit(url, host string) {
	rig.OK(p.t, chromedp.Do(p.ctx, chromedp.Navigate(strings.Replace(url, "127.0.0.1", host, 1))))
}

// run returns the text that the body of an async function returns, or its error's name.
func (p *sandboxPage) run(body string) string {
	p.t.Helper()
	script := fmt.Sprintf(`(async (api, control) => {%s})(%q, %q).then(String, (error) => error.name)`,
		body, p.line.BaseURL+"/sdk/"+p.line.EnvironmentID, p.line.ControlURL)
	return rig.Must(chromedp.Run(p.ctx, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise)))(p.t)
}

// hold puts a passkey in a virtual authenticator, just as the control route gave it.
func (p *sandboxPage) hold(key map[string]any) {
	rig.Must(chromedp.Call(p.ctx, webauthn.Enable, webauthn.EnableParams{}))(p.t)
	added := rig.Must(chromedp.Call(p.ctx, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{
		Options: &webauthn.VirtualAuthenticatorOptions{
			Protocol: webauthn.AuthenticatorProtocolCtap2, Transport: webauthn.AuthenticatorTransportInternal,
			HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
		},
	}))(p.t)
	params := map[string]any{"authenticatorId": added.AuthenticatorID, "credential": key}
	add := cdp.Command[map[string]any, cdp.Empty]{Method: webauthn.CommandAddCredential}
	rig.Must(chromedp.Call(p.ctx, add, params))(p.t)
}

func TestOnlyLoopbackPagesUseTheSandbox(t *testing.T) {
	p := openSandboxPage(t)
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "<!doctype html><title>App</title>")
	}))
	defer app.Close()

	p.visit(app.URL, "other.test")
	rig.Equal(t, p.run(`await fetch(api + '/nonce')`), "TypeError")
	p.run(`await fetch(control + '/clock', {method: 'POST', mode: 'no-cors', body: new Blob(['{"seconds":864000}'])})`)
	p.visit(p.line.ControlURL+"/clock", "other.test")
	rig.Equal(t, p.run(`return (await fetch('/control/clock')).status`), "403")

	p.visit(app.URL, "localhost")
	rig.Equal(t, p.run(`return new Date((await (await fetch(control + '/clock')).json()).now) - Date.now() < 864e5`), "true")
	var key map[string]any
	rig.OK(t, json.Unmarshal([]byte(p.run(`
		window.send = async (url, body, session) => (await fetch(url, {
			method: body ? 'POST' : 'GET', body: JSON.stringify(body),
			headers: {'Content-Type': 'application/json', Authorization: 'Bearer ' + session},
		})).json();
		window.user = await send(control + '/users', {passkey: true, origin: location.origin});
		return JSON.stringify(user.passkey)`)), &key))
	p.hold(key)
	rig.Equal(t, p.run(`
		const options = await send(api + '/users/passkeys/authenticate', undefined, user.session);
		options.allowCredentials.forEach((c) => c.type = 'public-key');
		const got = await navigator.credentials.get({publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(options)});
		const reply = await send(api + '/users/mfa/auth/passkey', {...got.toJSON(), requestedScopes: ['wallet:export']}, user.session);
		return reply.error ?? 'elevatedAccessToken' in reply`), "true")
}
