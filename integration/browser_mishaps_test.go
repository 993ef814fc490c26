package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/stepup-go/stepup/internal/rig"
)

// These are the journeys of TestBrowser on which the person slips, or something fails.

// intercept replaces the page's next request whose URL ends in path. script is the body
// of an async function, which can make the real request by calling send.
func (b *tab) intercept(path, script string) {
	b.t.Helper()
	b.text()
	b.eval(fmt.Sprintf(`{
		const original = fetch;
		window.fetch = async (request, init) => {
			if (!request.url?.endsWith(%q)) return original(request, init);
			window.fetch = original;
			const send = () => original(request.clone());
			%s;
		};
		''
	}`, path, script))
}

const (
	loseRequest = `throw new TypeError('Failed to fetch')`
	loseReply   = `await send(); ` + loseRequest
)

// lacks checks that none of the page, shown or hidden, has this text.
func (b *tab) lacks(text string) {
	b.t.Helper()
	if page := b.eval("document.body.textContent"); strings.Contains(page, text) {
		b.t.Errorf("the page still has %q:\n%s", text, page)
	}
}

func (b *tab) withdraw(amount string) {
	b.t.Helper()
	b.text()
	b.eval(fmt.Sprintf("scrollTo(0, 9999); document.getElementById('amount').value = %q", amount))
	b.press("Withdraw")
}

func sendsANewCodeAfterThreeWrongOnes(_ *testing.T, b *tab) {
	b.press("As a user with an email")
	b.press("Withdraw")
	b.press("Use email")
	for range 3 {
		b.enter("111111")
	}
	b.enterCode() // by now even the right one is refused
	b.sees("Ask for a new code")
	b.intercept("/api/proofs", loseRequest)
	b.press("Send a new code")
	b.sees("The connection was lost")
	b.press("Send a new code")
	b.sees("A new code was sent")
	b.press("Send a new code")
	b.sees("seconds")
	b.enterCode()
	b.sees("The withdrawal is confirmed")
}

func sendsARequestAsFetchDoes(t *testing.T, b *tab) {
	b.press("As a user with an email")
	b.sees("Your account")
	const script = `(async () => {
		const { withStepUp } = await import('/stepup.js');
		const { sandbox } = await import('/sandbox.js');
		const seen = [];
		const send = withStepUp({
			proofs: '/api/proofs',
			choose: ({ operation, credentials }) => (seen.push(operation), credentials[0]),
			answer: ({ id, kind }) => sandbox('code', { id, kind }),
			fetch: (request) => (seen.push(request.headers.get('X-App')), fetch(request)),
		});
		const body = new FormData();
		body.set('amount', '7');
		const response = await send(new Request('/api/withdraw', { method: 'POST', headers: { 'X-App': 'a' }, body }));
		return [...seen, response.status].join();
	})()`
	got := rig.Must(chromedp.Run(b.ctx, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise)))(t)
	rig.Equal(t, got, "a,withdraw $7,a,a,a,204")
}

func asksBeforeEachUnlink(t *testing.T, b *tab) {
	b.press("As a user with an authenticator")
	b.press("Link a wallet")
	b.press("Use recovery code")
	b.enterCode()
	b.press("Sign")
	b.press("Unlink wallet")
	b.sees("confirm with your wallet 0x")
	b.press("Yes")
	b.press("Use recovery code")
	b.enterCode()
	b.sees("is unlinked")

	// That proof still holds, so only the page's question guards the authenticator app.
	b.press("Unlink authenticator app")
	b.sees("confirm with your authenticator app")
	// The second click of a double click happens to land on "Yes".
	const center = `{
		const { x, y, width, height } = document.querySelector('section button').getBoundingClientRect();
		[x + width / 2, y + height / 2]
	}`
	at := rig.Must(chromedp.Run(b.ctx, chromedp.Evaluate[[2]float64](center)))(t)
	rig.OK(t, chromedp.Do(b.ctx, chromedp.MouseClickXY(at[0], at[1], chromedp.ClickCount(2))))
	b.press("Cancel")
	b.press("Unlink authenticator app")
	b.press("Yes")
	b.sees("Your authenticator app is unlinked")
}

func forgetsTheAccountAtASignOut(_ *testing.T, b *tab) {
	b.press("As a user with an email")
	b.press("Export")
	b.press("Use email")
	b.enterCode()
	b.press("Done")
	b.intercept("/api/signout", loseRequest)
	b.press("Sign out")
	b.sees("You may still be signed in")

	b.intercept("/api/credentials", loseRequest)
	b.press("Sign out")
	b.sees("The account did not load")
	b.sees("You are signed out")
	b.lacks("@")
	b.lacks("0x")
	b.press("Load it again")
	b.sees("Sign in")
}

func forgetsTheKeyWhenAnotherTabSignsOut(t *testing.T, b *tab) {
	b.press("As a user with an email")
	b.press("Export")
	b.press("Use email")
	b.enterCode()
	b.sees("Your private key")

	ctx, closeTab := chromedp.NewContext(b.ctx)
	defer closeTab()
	other := &tab{t: t, ctx: ctx}
	rig.OK(t, chromedp.Do(ctx, chromedp.Navigate(b.url)))
	other.press("Sign out")
	rig.Equal(t, strings.Contains(other.text(), "You are signed out"), true)
	closeTab()

	rig.OK(t, chromedp.Do(b.ctx, chromedp.WaitReady(`button[value="signin"]`)))
	b.lacks("0x")
}

func saysWhetherAPaymentMayHaveBeenMade(t *testing.T, b *tab) {
	b.press("As a user with an email")
	for _, c := range []struct{ path, mishap, says string }{
		{"/api/withdraw", loseReply, "The payment may have been made"},
		{"/api/withdraw", `await send(); return new Response('Gateway Timeout', { status: 504 })`, "may have been made"},
		{"/api/proofs", loseRequest, "No payment was made"},
		// A browser does this by itself, if a connection that it has used before is reset.
		{"/api/withdraw", `await send(); return send()`, "it may have been done"},
	} {
		b.press("Withdraw")
		b.press("Use email")
		b.intercept(c.path, c.mishap)
		b.enterCode()
		b.sees(c.says)
	}
	b.press("Use email")
	b.text()
	rig.OK(t, b.app.Kill())
	b.enterCode()
	b.sees("The payment may have been made")
	b.sees("The account did not load")
}

func readsAmountsAsTyped(t *testing.T, b *tab) {
	b.press("As a user with an authenticator") // whose longer list makes the page scroll
	for typed, want := range map[string]string{"25.50": "$25.50.", "1,000": "$1000.", "$25": "$25."} {
		b.withdraw(typed)
		b.sees("withdraw " + want)
		b.press("Cancel")
	}
	b.withdraw("25,50")
	b.sees("such as 25.50")
	rig.Equal(t, b.eval("document.getElementById('amount').value"), "25,50")

	b.intercept("/api/withdraw",
		`return Response.json({ error: 'no_method', availableAt: '2031-06-15T12:00:00Z' }, { status: 403 })`)
	b.withdraw("25")
	b.sees("too new")
	b.sees("2031")
}

// refusePasskeyOnce has the browser refuse, as when the person closes its dialog.
const refusePasskeyOnce = `
	for (const method of ['create', 'get']) {
		navigator.credentials[method] = async () => {
			delete navigator.credentials[method];
			throw new DOMException('See: https://www.w3.org/TR/webauthn-2/', 'NotAllowedError');
		};
	}
	''`

func offersOtherMethodsWhenAPasskeyIsRefused(_ *testing.T, b *tab) {
	b.addAuthenticator()
	b.eval(refusePasskeyOnce)
	b.press("As a user with an authenticator")
	b.press("Add a passkey")
	b.press("Use recovery code")
	b.enterCode()
	b.press("Continue")
	b.sees("cancelled or timed out")
	b.press("Continue")
	b.sees("The passkey is added")

	b.press("Withdraw")
	b.press("Use passkey")
	b.press("Continue")
	b.sees("cancelled or timed out")
	b.lacks("w3.org")
	b.press("Use authenticator app")
	b.press("Use another method")
	b.press("Use recovery code")
	b.enterCode()
	b.sees("The withdrawal is confirmed")

	b.press("Add a passkey")
	b.press("Continue")
	b.sees("This device already has a passkey") // the browser's own refusal
}
