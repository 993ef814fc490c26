package integration

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"

	"github.com/stepup-go/stepup/internal/rig"
)

// tab is Chromium on a fresh run of examples/webapp. If SCREENSHOTS names a
// folder, each step is saved there.
type tab struct {
	t     *testing.T
	ctx   context.Context
	url   string
	steps int
}

func openTab(t *testing.T) *tab {
	chromium := rig.Need(t, "chromium", "chromium-browser", "google-chrome")
	app := exec.CommandContext(t.Context(), build(t, "./examples/webapp"))
	out := bufio.NewReader(rig.Must(app.StdoutPipe())(t))
	rig.OK(t, app.Start())
	t.Cleanup(func() { _ = app.Wait() })
	url := strings.Fields(rig.Must(out.ReadString('\n'))(t))[1]

	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(chromium), chromedp.WindowSize(640, 780),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"), chromedp.WSURLReadTimeout(time.Minute))
	ctx, stop := context.WithTimeout(context.Background(), 3*time.Minute)
	t.Cleanup(stop)
	ctx, stop = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(stop)
	ctx, stop = chromedp.NewContext(ctx)
	t.Cleanup(stop)
	b := &tab{t: t, ctx: ctx, url: url}
	rig.OK(t, chromedp.Do(ctx, chromedp.Navigate(url)))
	return b
}

func (b *tab) eval(script string) string {
	b.t.Helper()
	return rig.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](script)))(b.t)
}

// sees checks the page, and that no token has reached the browser.
func (b *tab) sees(want string) {
	b.t.Helper()
	if text := b.eval("document.body.innerText"); !strings.Contains(text, want) {
		b.t.Fatalf("the page does not say %q:\n%s", want, text)
	}
	if all := b.eval("document.documentElement.outerHTML + document.cookie + JSON.stringify(localStorage)"); strings.Contains(all, "eyJhbGci") || strings.Contains(all, "visitor=") {
		b.t.Errorf("a token or the cookie is visible to the page:\n%s", all)
	}
	if dir := os.Getenv("SCREENSHOTS"); dir != "" {
		b.steps++
		shot := rig.Must(chromedp.Run(b.ctx, chromedp.CaptureScreenshot()))(b.t)
		rig.OK(b.t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%s-%02d.png", b.t.Name(), b.steps)), shot, 0o600))
	}
}

// press clicks a button, and returns the status of the page that it leads to.
func (b *tab) press(label string) int64 {
	b.t.Helper()
	return rig.Must(chromedp.RunResponse(b.ctx, chromedp.Click(`//button[starts-with(., "`+label+`")]`)))(b.t).Status
}

func (b *tab) enter(code string) {
	b.t.Helper()
	rig.OK(b.t, chromedp.Do(b.ctx, chromedp.SendKeys("#answer", code)))
	b.press("Continue")
}

func (b *tab) inbox() string { return b.eval("document.querySelector('.inbox code').innerText") }

func (b *tab) signIn() {
	b.t.Helper()
	b.sees("Sign in")
	b.press("Send a code")
	b.sees("Check your email")
	b.enter(b.inbox())
}

func TestBrowserExportsByEmailCode(t *testing.T) {
	b := openTab(t)
	b.signIn()
	b.sees("Your account")
	b.press("Export")
	b.sees("export the private key of wallet")
	b.press("Use email")
	b.enter("12")
	b.sees("That code is not right")
	b.press("Send a new code")
	b.sees("A new code was sent")
	b.enter(b.inbox())
	b.sees("opened")
	b.press("Export")
	b.sees("Confirm that it is you")
}

func TestBrowserEnrolsAPasskeyAndExportsByIt(t *testing.T) {
	b := openTab(t)
	rig.Must(chromedp.Call(b.ctx, webauthn.Enable, webauthn.EnableParams{}))(t)
	rig.Must(chromedp.Call(b.ctx, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{Options: &webauthn.VirtualAuthenticatorOptions{
		Protocol: webauthn.AuthenticatorProtocolCtap2, Transport: webauthn.AuthenticatorTransportInternal,
		HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
	}}))(t)
	b.signIn()
	b.press("Add a passkey")
	b.sees("link passkey")
	b.press("Use email")
	b.enter(b.inbox())
	b.sees("Add a passkey")
	b.press("Create passkey")
	b.sees("Passkey added")

	b.press("Export")
	b.sees("Use recovery code")
	b.press("Use passkey")
	b.sees("Your browser will ask")
	b.press("Use passkey")
	b.sees("opened")

	b.press("Sign out")
	b.signIn()
	b.sees("You asked to sign in")
	b.press("Use passkey")
	b.press("Use passkey")
	b.sees("Your account")
}

func TestBrowserCannotPostFromAnotherSite(t *testing.T) {
	b := openTab(t)
	b.signIn()
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action="%s/signout"><button>Win</button></form>`, b.url)
	}))
	defer other.Close()
	rig.OK(t, chromedp.Do(b.ctx, chromedp.Navigate(other.URL)))
	rig.Equal(t, b.press("Win"), http.StatusForbidden)
	rig.OK(t, chromedp.Do(b.ctx, chromedp.Navigate(b.url)))
	b.sees("Your account")
}
