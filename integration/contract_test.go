package integration

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/gorillamux"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
)

// contract is a transport that holds each request and each success to openapi.json.
type contract struct {
	next   http.RoundTripper
	router routers.Router
	unseen map[string]bool     // the routes of the document that have had no success yet
	sent   map[string][]string // the bodies of the requests that succeeded, by route
	breaks []error
}

func newContract(t *testing.T, next http.RoundTripper) *contract {
	doc := rig.Must(openapi3.NewLoader().LoadFromFile("testdata/openapi.json"))(t)
	c := &contract{next: next, router: rig.Must(gorillamux.NewRouter(doc))(t), unseen: map[string]bool{}, sent: map[string][]string{}}
	for path, item := range doc.Paths.Map() {
		for method := range item.Operations() {
			c.unseen[routeName(method, path)] = true
		}
	}
	return c
}

func routeName(method, path string) string {
	return method + " " + strings.TrimPrefix(path, "/sdk/{environmentId}/")
}

func (c *contract) RoundTrip(req *http.Request) (*http.Response, error) {
	asAPI := req.Clone(req.Context()) // the backup host has the API's paths
	asAPI.URL.Path = strings.TrimPrefix(req.URL.Path, "/backup")
	route, params, err := c.router.FindRoute(asAPI)
	if err != nil {
		if !strings.Contains(req.URL.Path, "/environments/") { // the document lacks the routes that take an API token
			c.breaks = append(c.breaks, fmt.Errorf("%s %s: %w", req.Method, req.URL.Path, err))
		}
		return c.next.RoundTrip(req)
	}
	name := routeName(req.Method, route.Path)
	input := &openapi3filter.RequestValidationInput{
		Request: req.Clone(req.Context()), PathParams: params, Route: route,
		Options: &openapi3filter.Options{AuthenticationFunc: openapi3filter.NoopAuthenticationFunc, IncludeResponseStatus: true},
	}
	if err := openapi3filter.ValidateRequest(req.Context(), input); err != nil {
		c.breaks = append(c.breaks, fmt.Errorf("the request to %s: %w", name, err))
	}
	var sent []byte
	if input.Request.Body != nil {
		sent, _ = io.ReadAll(input.Request.Body) // the validator has put it in memory
		input.Request.Body = io.NopCloser(bytes.NewReader(sent))
	}
	resp, err := c.next.RoundTrip(input.Request)
	if err != nil || resp.StatusCode/100 != 2 || resp.Header.Get("Content-Type") == "text/event-stream" {
		return resp, err
	}
	body, err := io.ReadAll(resp.Body)
	resp.Body.Close()
	resp.Body = io.NopCloser(bytes.NewReader(body))
	output := &openapi3filter.ResponseValidationInput{RequestValidationInput: input, Status: resp.StatusCode, Header: resp.Header, Options: input.Options}
	if err := openapi3filter.ValidateResponse(req.Context(), output.SetBodyBytes(body)); err != nil {
		c.breaks = append(c.breaks, fmt.Errorf("the reply from %s: %w", name, err))
	}
	delete(c.unseen, name)
	c.sent[name] = append(c.sent[name], string(sent))
	return resp, err
}

// saw fails unless a request to route succeeded with part in its body.
func (c *contract) saw(t *testing.T, route, part string) {
	t.Helper()
	if !slices.ContainsFunc(c.sent[route], func(body string) bool { return strings.Contains(body, part) }) {
		t.Errorf("no request to %s succeeded with %s", route, part)
	}
}

func TestEveryRequestAndSuccessKeepsTheContract(t *testing.T) {
	r := rig.New(t)
	checked := newContract(t, r.Cfg.Base)
	r.Cfg.Base, r.Cfg.DeviceKey = checked, rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
	r.Cfg.Captcha = func(context.Context) (string, error) { return "solved", nil }
	r.Configure(stepuptest.Settings{Captcha: "solved"})
	walkCredentials(t, r)
	walkFactors(t, r)
	walkRooms(t, r)
	rig.Must(restoreWith(t.Context(), r, r.Client(), ""))(t)
	walkSessions(t, r)
	checked.saw(t, "POST emailVerifications/signin", "sessionPublicKey")
	rig.OK(t, checked.breaks...)

	// The SDK calls none of these, and the sandbox has no success for them.
	for _, unused := range []string{
		"DELETE users", "GET users/mfa/{mfaDeviceId}", "PUT users/mfa/{mfaDeviceId}", "PUT users/passkeys",
		"POST users/mfa/auth/email", "GET users/passkeys/signin", "POST users/passkeys/signin",
		"GET users/mfa/register/passkey", "POST users/mfa/register/passkey", "POST users/mfa/register/totp",
	} {
		delete(checked.unseen, unused)
	}
	if len(checked.unseen) > 0 {
		t.Errorf("the journey never succeeded on %v", checked.unseen)
	}
}

func walkCredentials(t *testing.T, r *rig.Rig) {
	ctx := t.Context()
	social := reauth.SocialConfig{Poll: true, Open: func(_ context.Context, url string) error { return rig.Err(r.Authorize(url, "ada")) }}
	for _, id := range []stepup.Identity{
		reauth.EmailIdentity("second@example.com", r.Types(stepup.ErrResend)),
		reauth.PhoneIdentity(reauth.Phone{CallingCode: "49", Number: "15123456"}, r.Types(stepup.ErrResend)),
		reauth.WalletIdentity(rig.Must(evm.FromHex(strings.Repeat("1", 64)))(t)),
		reauth.WalletIdentity(rig.Must(reauth.SolanaSigner(ed25519.NewKeyFromSeed(make([]byte, 32))))(t)),
		reauth.SocialIdentity("github", social),
	} {
		c := r.Client()
		cred := rig.Must(c.Link(ctx, id))(t)
		rig.OK(t, c.SignIn(ctx, id), rig.Must(c.Check(ctx, stepup.ScopeCredentialUnlink))(t).Verify(ctx, cred, id.Method), c.Unlink(ctx, cred.ID))
	}
	rig.Must(r.Client().BeginLink(ctx, reauth.SocialIdentity("google", reauth.SocialConfig{RedirectURL: stepuptest.Origin})))(t)
}

func walkFactors(t *testing.T, r *rig.Rig) {
	ctx, c, auth := t.Context(), r.Client(), new(passkey.Software)
	device := rig.Must(c.RegisterTOTP(ctx))(t)
	rig.OK(t, c.ConfirmTOTP(ctx, device.ID, rig.Must(mfa.NewGenerator(device.Secret))(t).Code(r.Now())))
	rig.Must(c.Link(ctx, passkey.Identity(auth)))(t)
	rig.OK(t, rig.Err(c.RenewRecoveryCodes(ctx)), rig.Err(c.RecoveryCodes(ctx)), c.AcknowledgeRecoveryCodes(ctx))
	for _, route := range []string{"GET users/mfa", "GET .well-known/jwks"} {
		rig.Do(t, c.Transport(), r.Request(ctx, route, ""))
	}
	for _, m := range []stepup.Method{mfa.TOTP(r.User.Answer), mfa.RecoveryCode(r.User.Answer), passkey.Method(auth)} {
		rig.OK(t, stepup.Auto(m)(ctx, rig.Must(c.Check(ctx, stepup.ScopeWalletExport))(t)), r.Export(ctx, c))
	}
	for _, factor := range rig.Must(c.Factors(ctx))(t) {
		rig.OK(t, c.Unlink(ctx, factor.ID))
	}
}

func walkRooms(t *testing.T, r *rig.Rig) {
	ctx, wallet := t.Context(), r.User.WalletID
	for range 2 {
		c := r.Client()
		rig.OK(t,
			rig.Closed(c.ExportWallet(ctx, stepup.ExportRequest{WalletID: wallet, ExportID: "e", AddressType: "taproot", ShareSetID: "s"})),
			rig.Closed(c.OpenSigningRoom(ctx, stepup.SignRequest{
				WalletID: wallet, Bytes: []byte{1}, IsFormatted: true, Context: []byte("{}"), ShareSetID: "s", RoomID: "r", BitcoinConfig: []byte("{}"),
			})),
			rig.Closed(c.OpenSigningRoom(ctx, stepup.SignRequest{WalletID: wallet, Message: "m", Delegation: r.User.Delegation()})),
		)
		// The document describes a room as plain JSON, which is also an event's data.
		r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			req.Header.Set("Accept", "application/json")
			return next.RoundTrip(req)
		})
	}
}

func walkSessions(t *testing.T, r *rig.Rig) {
	ctx := t.Context()
	key := reauth.AssertionKey{Signer: r.Cfg.DeviceKey, KeyID: "k", Issuer: "app"}
	r.Trust("k", "app", key.Signer.Public())
	id := reauth.ExternalIdentity("u1", key.Sign)
	r.User.Add(id.Credential)
	r.Configure(stepuptest.Settings{DeviceRegistration: true})
	c := r.With(id.Method)
	rig.Is(t, c.SignIn(ctx, id), stepup.ErrDeviceRegistration)
	inbox := r.Inbox(r.User.Email)
	rig.OK(t, c.RegisterDevice(ctx, inbox[len(inbox)-1].Link))
	r.Advance(90 * time.Minute)
	rig.OK(t, r.Export(ctx, c), c.SignOut(ctx))
}

func TestRepliesKeepTheContractUnderOtherSettings(t *testing.T) {
	r := rig.New(t)
	checked := newContract(t, r.Cfg.Base)
	r.User.AddTOTP()
	_, _, err := r.User.AddPasskey(stepuptest.Origin)
	rig.OK(t, err, rig.Err(r.User.AddWallet(stepup.ChainSolana)))
	r.Configure(stepuptest.Settings{
		CookieAuth: true, RequireMFA: true, SignInPasskeys: true, NoRecoveryCodes: true, UnverifiedContacts: true,
		RequiredFields: []string{"lastName"}, OptionalFields: []string{"team"}, ExtraScopes: []string{"orders:read"},
	})
	for route, body := range map[string]string{
		"GET settings": "", "GET users": "", "GET users/mfa/methods": "", "GET users/mfa/recovery": "", "POST refresh": "",
		"PUT users": `{"firstName":"Ada","phoneNumber":"+15551234242","metadata":{"shoe":38}}`,
	} {
		status, _ := rig.Do(t, checked, r.Request(t.Context(), route, body,
			"Content-Type", "application/json", "Authorization", "Bearer "+r.User.Config().Session))
		rig.Equal(t, status, 200)
	}
	rig.OK(t, checked.breaks...)
}

func TestContractCatchesWhatBreaksIt(t *testing.T) {
	r := rig.New(t)
	checked := newContract(t, r.Cfg.Base)
	r.Inject(stepuptest.Fault{Route: "GET nonces", Status: 200, Body: `{}`})
	for _, req := range [][2]string{{rig.Check, `{"scope":"wallet:export","extra":1}`}, {"GET nonces", ""}, {"GET made/up", ""}} {
		rig.Do(t, checked, r.Request(t.Context(), req[0], req[1], "Content-Type", "application/json"))
	}
	rig.Equal(t, len(checked.breaks), 3)
	rig.Says(t, errors.Join(checked.breaks...), `"extra" is unsupported`, `"nonces" is missing`, "made/up")
}
