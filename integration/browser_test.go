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

// tab is Chromium on a fresh run of examples/webapp, as two replicas on a real
// Redis. If SCREENSHOTS names a folder, each step is saved there at each size.
type tab struct {
	t     *testing.T
	ctx   context.Context
	url   string
	app   *os.Process
	log   string // the file that has the app's standard error
	redis *rig.Redis
	steps int
}

// The tab is the size of a small phone whenever something is pressed.
const phoneWidth, phoneHeight = 360, 640

// recordReplicas notes which replica answers each of the page's requests.
const recordReplicas = `{
	const send = fetch;
	window.replicas = '';
	window.fetch = async (...args) => {
		const response = await send(...args);
		replicas += response.headers.get('X-Replica') ?? '';
		return response;
	};
	''
}`

func openTab(t *testing.T, chromium, webapp string) *tab {
	redis := rig.StartRedis(t)
	app := exec.CommandContext(t.Context(), webapp, "-redis", redis.Addr)
	out := bufio.NewReader(rig.Must(app.StdoutPipe())(t))
	log := rig.Must(os.Create(filepath.Join(t.TempDir(), "log")))(t)
	app.Stderr = log
	rig.OK(t, app.Start(), log.Close())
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
	b := &tab{t: t, ctx: ctx, url: url, app: app.Process, log: log.Name(), redis: redis}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("the app's log:\n", b.logged())
		}
	})
	rig.OK(t, chromedp.Do(ctx, chromedp.EmulateViewport(phoneWidth, phoneHeight), chromedp.Navigate(url)))
	b.sees("Sign in")
	b.eval(recordReplicas)
	return b
}

// logged returns the app's warnings and errors.
func (b *tab) logged() string { return string(rig.Must(os.ReadFile(b.log))(b.t)) }

func (b *tab) eval(script string) string {
	b.t.Helper()
	return rig.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](script)))(b.t)
}

// liveScreen selects the screen that waits for the person.
const liveScreen = "section:not([hidden]):not([inert])"

// text waits for a screen, and returns what the page says.
func (b *tab) text() string {
	b.t.Helper()
	script := fmt.Sprintf("document.querySelector(%q) && document.body.innerText", liveScreen)
	return rig.Must(chromedp.Run(b.ctx, chromedp.Poll[string](script, chromedp.WithPollingMutation())))(b.t)
}

// messagesInView reports whether the person can read the page's messages without scrolling.
const messagesInView = `String([...document.querySelectorAll('#notice, #problem')].every((message) => {
	const { top, bottom } = message.getBoundingClientRect();
	return top >= 0 && bottom <= innerHeight;
}))`

// sees checks the page, that it fits a phone, and that no token has reached it.
func (b *tab) sees(want string) {
	b.t.Helper()
	if text := b.text(); !strings.Contains(text, want) {
		b.t.Fatalf("the page does not say %q:\n%s", want, text)
	}
	if all := b.eval("document.documentElement.outerHTML + document.cookie + JSON.stringify(localStorage)"); strings.Contains(all, "eyJhbGci") {
		b.t.Errorf("a token is visible to the page:\n%s", all)
	}
	if b.eval(messagesInView) != "true" {
		b.t.Errorf("the message is out of view where the page says %q", want)
	}
	b.steps++
	for _, width := range []int64{720, 320, phoneWidth} {
		rig.OK(b.t, chromedp.Do(b.ctx, chromedp.EmulateViewport(width, phoneHeight)))
		rig.Equal(b.t, b.eval("String(document.documentElement.scrollWidth <= innerWidth)"), "true")
		if dir := os.Getenv("SCREENSHOTS"); dir != "" {
			shot := rig.Must(chromedp.Run(b.ctx, chromedp.CaptureScreenshot()))(b.t)
			rig.OK(b.t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%d-%s-%02d.png", width, filepath.Base(b.t.Name()), b.steps)), shot, 0o600))
		}
	}
}

// press clicks the button whose label starts with these words.
func (b *tab) press(label string) {
	b.t.Helper()
	button := fmt.Sprintf(`//section[not(@hidden)]//button[starts-with(., %q) or starts-with(@aria-label, %[1]q)]`, label)
	if text := b.text(); b.eval(fmt.Sprintf("String(document.evaluate(%q, document, null, XPathResult.BOOLEAN_TYPE).booleanValue)", button)) != "true" {
		b.t.Fatalf("the page has no button %q:\n%s", label, text)
	}
	rig.OK(b.t, chromedp.Do(b.ctx, chromedp.Click(button)))
}

func (b *tab) enter(code string) {
	b.t.Helper()
	b.text()
	rig.OK(b.t, chromedp.Do(b.ctx, chromedp.SendKeys("#answer", code)))
	b.press("Continue")
}

// enterCode types the code that the sandbox shows.
func (b *tab) enterCode() {
	b.t.Helper()
	b.text()
	b.enter(b.eval("document.getElementById('hint').innerText"))
}

// alternated checks that no two requests in a row went to the same replica.
func (b *tab) alternated() {
	b.t.Helper()
	if got := b.eval("replicas"); len(got) < 8 || strings.Contains(got, "00") || strings.Contains(got, "11") {
		b.t.Errorf("the requests went to the replicas %s", got)
	}
}

func TestBrowser(t *testing.T) {
	chromium := rig.Need(t, "chromium", "chromium-browser", "google-chrome")
	webapp := build(t, "./examples/webapp")
	for name, journey := range map[string]func(*testing.T, *tab){
		"TakesEveryActionByEmail":                 takesEveryActionByEmail,
		"StepsUpByAuthenticatorApp":               stepsUpByAuthenticatorApp,
		"ShowsALabelAsText":                       showsALabelAsText,
		"CannotPostFromAnotherSite":               cannotPostFromAnotherSite,
		"AddsAPasskeyAndStepsUpByIt":              usePasskey,
		"SendsANewCodeAfterThreeWrongOnes":        sendsANewCodeAfterThreeWrongOnes,
		"SendsARequestAsFetchDoes":                sendsARequestAsFetchDoes,
		"AsksBeforeEachUnlink":                    asksBeforeEachUnlink,
		"ForgetsTheAccountAtASignOut":             forgetsTheAccountAtASignOut,
		"ForgetsTheKeyWhenAnotherTabSignsOut":     forgetsTheKeyWhenAnotherTabSignsOut,
		"SaysWhetherAPaymentMayHaveBeenMade":      saysWhetherAPaymentMayHaveBeenMade,
		"ReadsAmountsAsTyped":                     readsAmountsAsTyped,
		"OffersOtherMethodsWhenAPasskeyIsRefused": offersOtherMethodsWhenAPasskeyIsRefused,
		"UsesAPasswordManagersPasskey": func(t *testing.T, b *tab) {
			b.eval(passwordManager)
			usePasskey(t, b)
		},
	} {
		t.Run(name, func(t *testing.T) { journey(t, openTab(t, chromium, webapp)) })
	}
}

func takesEveryActionByEmail(t *testing.T, b *tab) {
	b.press("As a user with an email")
	b.sees("Your account")
	b.press("Export")
	b.sees("export the private key of")
	b.press("Use email")
	b.enter("12")
	b.sees("That code is not right")
	b.press("Send a new code")
	b.sees("A new code was sent")
	b.enterCode()
	b.sees("Your private key")
	address := b.eval("document.getElementById('address').innerText")
	b.press("Done")
	b.sees("Embedded wallet " + address)

	b.press("Link a wallet")
	b.press("Use email")
	b.enterCode()
	b.sees("Link this wallet to your account")
	b.press("Sign")
	b.sees("The wallet is linked")

	b.press("Withdraw")
	b.sees("withdraw $25")
	b.press("Use wallet")
	b.press("Sign")
	b.sees("The withdrawal is confirmed")
	b.press("Withdraw")
	b.press("Cancel")
	b.sees("Cancelled")

	b.press("Unlink wallet")
	b.press("Yes")
	b.press("Use email")
	b.enterCode()
	b.sees("is unlinked")
	rig.Equal(t, strings.Count(b.eval("document.getElementById('credentials').innerText"), "0x"), 1)
	b.press("Sign out")
	b.sees("You are signed out")
	b.alternated()
}

func stepsUpByAuthenticatorApp(_ *testing.T, b *tab) {
	b.press("As a user with an authenticator")
	b.press("Export")
	b.sees("Use recovery code")
	b.press("Use authenticator app")
	b.sees("Enter the code")
	b.enterCode()
	b.sees("Your private key")
	b.press("Done")
	b.press("Withdraw")
	b.press("Use recovery code")
	b.sees("recovery code")
	b.enterCode()
	b.sees("The withdrawal is confirmed")
	b.alternated()

	b.press("Withdraw")
	b.text()
	b.redis.Kill()
	b.press("Use recovery code")
	b.sees("The service is unavailable")
}

// passwordManager answers as a browser extension does: with plain objects that
// borrow the real prototypes, so that every inherited method throws.
const passwordManager = `
	for (const method of ['create', 'get']) {
		const original = navigator.credentials[method].bind(navigator.credentials);
		navigator.credentials[method] = async (options) => {
			const real = await original(options), response = {};
			for (const field of ['clientDataJSON', 'attestationObject', 'authenticatorData', 'signature']) {
				if (real.response[field]) response[field] = new Uint8Array(real.response[field]);
			}
			Object.setPrototypeOf(response, Object.getPrototypeOf(real.response));
			const copy = { id: real.id, rawId: real.rawId, type: real.type, response };
			Object.setPrototypeOf(copy, PublicKeyCredential.prototype);
			try { JSON.stringify(copy); } catch { return copy; }
			throw new Error('toJSON was meant to throw');
		};
	}
	''`

// addAuthenticator gives the browser a device that makes and uses passkeys with no question.
func (b *tab) addAuthenticator() {
	t := b.t
	rig.Must(chromedp.Call(b.ctx, webauthn.Enable, webauthn.EnableParams{}))(t)
	rig.Must(chromedp.Call(b.ctx, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{Options: &webauthn.VirtualAuthenticatorOptions{
		Protocol: webauthn.AuthenticatorProtocolCtap2, Transport: webauthn.AuthenticatorTransportInternal,
		HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
	}}))(t)
}

func usePasskey(_ *testing.T, b *tab) {
	b.addAuthenticator()
	b.press("As a user with an email")
	b.press("Add a passkey")
	b.sees("link passkey")
	b.press("Use email")
	b.enterCode()
	b.sees("Add a passkey")
	b.press("Continue")
	b.sees("The passkey is added")
	rig.Equal(b.t, b.logged(), "")

	b.press("Export")
	b.press("Use passkey")
	b.sees("Use your passkey")
	b.press("Continue")
	b.sees("Your private key")
	b.alternated()
}

func showsALabelAsText(_ *testing.T, b *tab) {
	b.eval(`{
		const send = fetch;
		window.fetch = async (...args) => {
			const response = await send(...args);
			return new Response((await response.text()).replaceAll('"label":"', '"label":"<i>x</i>') || null, response);
		};
		''
	}`)
	b.press("As a user with an email")
	b.sees("<i>x</i>email")
	b.press("Export")
	b.sees("Use <i>x</i>email")
	b.press("Use ")
	b.sees("your <i>x</i>email")
}

func cannotPostFromAnotherSite(t *testing.T, b *tab) {
	b.press("As a user with an email")
	b.sees("Your account")
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action="%s/api/signout"><button>Win</button></form>`, b.url)
	}))
	defer other.Close()
	// From another port of the same host, the browser does send the cookie.
	rig.OK(t, chromedp.Do(b.ctx, chromedp.Navigate(strings.Replace(other.URL, "127.0.0.1", "localhost", 1))))
	rig.Equal(t, rig.Must(chromedp.RunResponse(b.ctx, chromedp.Click("button")))(t).Status, http.StatusForbidden)
	rig.OK(t, chromedp.Do(b.ctx, chromedp.Navigate(b.url)))
	b.sees("Your account")
}
