package stepup_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func linkable(t *testing.T, r *rig.Rig) []stepup.Identity {
	return []stepup.Identity{
		reauth.WalletIdentity(rig.NewWallet(t, "1")),
		reauth.EmailIdentity("New@example.com", r.Types(stepup.ErrResend)),
		reauth.PhoneIdentity(reauth.Phone{Country: "gb", CallingCode: "44", Number: "7700 900123"}, r.User.Answer),
	}
}

func TestLinkUnlinkLinkPromptsTwice(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	for _, id := range linkable(t, r) {
		first := rig.Must(c.Link(t.Context(), id))(t)
		rig.OK(t, c.Unlink(t.Context(), first.ID))
		second := rig.Must(c.Link(t.Context(), id))(t)
		creds := rig.Must(c.Credentials(t.Context()))(t)
		rig.Equal(t, creds[len(creds)-1], second)
		rig.Equal(t, second.ID != first.ID && second.Kind == id.Credential.Kind, true)
	}
	r.Prompted(2)
}

func TestLinkingAnotherAccountsCredentialIsAConflict(t *testing.T) {
	r := rig.New(t)
	other := r.NewUser()
	for _, id := range linkable(t, r) {
		other.Add(id.Credential)
		_, err := r.Client().Link(t.Context(), id)
		rig.Is(t, err, stepup.ErrConflict)
		rig.Says(t, err, "another account")
	}
}

func TestBadInputCostsNoPrompt(t *testing.T) {
	r := rig.New(t)
	c, ctx := r.Client(), t.Context()
	sign := func(req stepup.SignRequest) error { return rig.Err(c.OpenSigningRoom(ctx, req)) }
	for want, err := range map[string]error{
		"credential id is not an id": c.Unlink(ctx, "../users"),
		"no credential missing":      c.Unlink(ctx, "missing"),
		"WalletID is not an id":      rig.Exporting(c, "a/b")(ctx),
		"ExportID is empty":          rig.Err(c.ExportWallet(ctx, stepup.ExportRequest{WalletID: "w"})),
		"set one of":                 sign(stepup.SignRequest{WalletID: "w"}),
		"written as JSON":            sign(stepup.SignRequest{WalletID: "w", Message: "m", Context: []byte("{")}),
		"starts with dyn_":           sign(stepup.SignRequest{WalletID: "w", Message: "m", Delegation: stepup.Delegation{APIToken: "x", WalletAPIKey: "k"}}),
		"WalletAPIKey is empty":      sign(stepup.SignRequest{WalletID: "w", Message: "m", Delegation: stepup.Delegation{APIToken: "dyn_x"}}),
		"takes no RoomID":            sign(stepup.SignRequest{WalletID: "w", Message: "m", RoomID: "r", Delegation: r.User.Delegation()}),
		"six digits":                 c.ConfirmTOTP(ctx, "d", "123"),
		"can be linked":              rig.Err(c.Link(ctx, reauth.ExternalIdentity("u", nil))),
		"Method is nil":              rig.Err(c.Link(ctx, stepup.Identity{})),
		"name@example.com":           c.SignIn(ctx, reauth.EmailIdentity("nobody", nil)),
		"both in digits":             c.SignIn(ctx, reauth.PhoneIdentity(reauth.Phone{Number: "call me"}, nil)),
		"second factor":              c.SignIn(ctx, stepup.Identity{Credential: stepup.Credential{Kind: stepup.KindTOTP}}),
	} {
		rig.Says(t, err, want)
	}
	r.Prompted(0)
	r.Count("", 2) // the look-ups for the missing credential
}

func TestTOTPDeviceIsAddedUsedAndDeleted(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		ctx := t.Context()
		c := r.Client()
		device := rig.Must(c.RegisterTOTP(ctx))(t)
		rig.Equal(t, len(rig.Must(c.Factors(ctx))(t)), 0)
		app := rig.Must(mfa.NewGenerator(device.URI))(t)
		rig.Is(t, c.ConfirmTOTP(ctx, device.ID, app.Code(r.Now().Add(time.Hour))), stepup.ErrInvalidCode)
		rig.OK(t, c.ConfirmTOTP(ctx, device.ID, app.Code(r.Now())))
		rig.Equal(t, fmt.Sprint(rig.Must(c.Factors(ctx))(t)), "[authenticator app]")

		codes, renewed := rig.Must(c.RecoveryCodes(ctx))(t), rig.Must(c.RenewRecoveryCodes(ctx))(t)
		rig.Equal(t, len(codes) == 10 && len(renewed) == 10 && codes[0] != renewed[0], true)

		ch := rig.Must(c.Check(ctx, stepup.ScopeCredentialUnlink))(t)
		rig.OK(t, stepup.Auto(app)(ctx, ch), c.Unlink(ctx, device.ID))
		r.Count(rig.TOTP, 3) // the confirming code was not sent again
		rig.Equal(t, len(rig.Must(c.Factors(ctx))(t)), 0)
	})
}

func TestUnknownFieldsAndKindsArePassedOn(t *testing.T) {
	r := rig.New(t)
	r.Inject(stepuptest.Fault{Route: "GET users", Status: 200, Body: `{"id":"u","x":[],"verifiedCredentials":[{"id":"1","format":"retina","y":{}}]}`})
	c := r.Client()
	rig.Equal(t, fmt.Sprint(rig.Must(c.Credentials(t.Context()))(t)), "[retina]")
	rig.OK(t, c.Unlink(t.Context(), r.User.Add(stepup.Credential{Kind: "retina"})))
}

func TestFactorsComeDefaultFirstAndAnyDeviceCanBeDeleted(t *testing.T) {
	r := rig.New(t)
	r.Inject(stepuptest.Fault{Route: "GET users/mfa/methods", Times: 2, Status: 200, Body: `{"devices":[{"id":"a","type":"email"},{"id":"b","type":"totp","default":true}]}`})
	r.Inject(stepuptest.Fault{Route: "DELETE users/mfa/a", Status: 204})
	c := r.Client()
	rig.Equal(t, rig.Must(c.Factors(t.Context()))(t)[0].ID, "b")
	rig.OK(t, c.Unlink(t.Context(), "a"))
}

func TestArgumentThatCanNeverWorkIsInvalidInputBeforeAnyPrompt(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	c := r.Client()
	for i, err := range []error{
		rig.Err(c.Link(ctx, reauth.EmailIdentity("not-an-email", r.User.Answer))),
		rig.Err(c.BeginLink(ctx, reauth.PhoneIdentity(reauth.Phone{Number: "call me"}, nil))),
		rig.Err(c.BeginLink(ctx, stepup.Identity{Credential: stepup.Credential{Kind: stepup.KindWallet, Chain: stepup.ChainEVM, Address: "0x1"}, Method: reauth.Wallet()})),
		c.Unlink(ctx, "../users"), c.Unlink(ctx, "missing"), rig.Exporting(c, "a/b")(ctx), c.ConfirmTOTP(ctx, "", "123456"),
		rig.Err(c.EmbeddedWallet(ctx, "missing", stepup.Delegation{})),
		rig.Err(c.OpenSigningRoom(ctx, stepup.SignRequest{WalletID: "w", Message: strings.Repeat("x", 4<<20)})),
		c.Elevate(ctx, "two words"), c.Elevate(ctx, stepup.ScopeWalletExport, stepup.ScopeCredentialLink),
		c.SetSession(ctx, "junk"), c.UpdateProfile(ctx, nil), new(stepup.Pending).UnmarshalText([]byte("junk")),
		c.Finish(ctx, nil, reauth.Email(nil), "123456"), rig.Err(stepup.New(stepup.Config{})),
	} {
		if !errors.Is(err, stepup.ErrInvalidInput) {
			t.Errorf("call %d got %v", i, err)
		}
	}
	r.Prompted(0)
}

func TestLinkThatMakesNoCredentialIsAnError(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	r.Configure(stepuptest.Settings{UnverifiedContacts: true})
	c := r.Client()
	id := reauth.EmailIdentity("new@example.com", r.User.Answer)
	rig.Says(t, rig.Err(c.Link(ctx, id)), "made no credential")
	rig.Says(t, rig.Err(c.BeginLink(ctx, id)), "made no credential")
	rig.Equal(t, rig.Must(c.Link(ctx, r.ByEmail()))(t).ID != "", true) // the user has this one
}

func TestLinkStepsUpWhereUpdatingTheUserIsGated(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	r.Configure(stepuptest.Settings{GateUserUpdate: true})
	rig.Must(r.Client().Link(ctx, reauth.EmailIdentity("new@example.com", r.User.Answer)))(t)
	r.Prompted(2)

	r.Cfg.Prompt = nil
	r.SetPolicy("user:update", rig.SingleUse)
	c, id := r.Client(), reauth.EmailIdentity("split@example.com", nil)
	approve(t, r, rig.Err(c.BeginLink(ctx, id)))
	approve(t, r, rig.Err(c.BeginLink(ctx, id)))
	pending := rig.Must(c.BeginLink(ctx, id))(t)
	rig.OK(t, c.Finish(ctx, pending, id.Method, codeFor(r, pending)))
}

func TestLinkOfASecondAccountAtOneProviderReturnsTheNewOne(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	rig.Must(c.Credentials(t.Context()))(t)
	r.User.Add(stepup.Credential{Kind: stepup.KindSocial, Provider: "github", Username: "first"}) // behind the client's back
	for _, name := range []string{"second", "third"} {
		cred := rig.Must(c.Link(t.Context(), reauth.SocialIdentity("github", reauth.SocialConfig{
			Poll: true, Open: func(_ context.Context, url string) error { return rig.Err(r.Authorize(url, name)) },
		})))(t)
		rig.Equal(t, cred.Username, name)
	}
}

func TestLinkFindsTheNewAccountWhereverItIsListed(t *testing.T) {
	r := rig.New(t)
	r.User.Add(stepup.Credential{Kind: stepup.KindSocial, Provider: "github", Username: "first"})
	r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		resp, err := next.RoundTrip(req)
		if err != nil {
			return nil, err
		}
		defer resp.Body.Close()
		body := rig.Must(io.ReadAll(resp.Body))(t)
		var reply map[string]any
		if json.Unmarshal(body, &reply) == nil {
			user, nested := reply["user"].(map[string]any)
			if !nested {
				user = reply
			}
			listed, _ := user["verifiedCredentials"].([]any)
			slices.Reverse(listed) // the newest comes first
			body = rig.Must(json.Marshal(reply))(t)
		}
		resp.Body, resp.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
		return resp, nil
	})
	cred := rig.Must(r.Client().Link(t.Context(), reauth.SocialIdentity("github", reauth.SocialConfig{
		Poll: true, Open: func(_ context.Context, url string) error { return rig.Err(r.Authorize(url, "second")) },
	})))(t)
	rig.Equal(t, cred.Username, "second")
}

func TestUnlinkNamesThePrimaryWallet(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{RequirePrimaryWallet: true})
	rig.OK(t, r.Client().Unlink(t.Context(), r.Spare()))

	var sent string
	r.Intercept("/unlink", func(req *http.Request, _ http.RoundTripper) (*http.Response, error) {
		sent = string(rig.Must(io.ReadAll(req.Body))(t))
		return &http.Response{StatusCode: 200, Body: http.NoBody}, nil
	})
	r.SetPolicy(stepup.ScopeCredentialUnlink, stepuptest.Policy{})
	for id, want := range map[string]string{
		"social": `{"verifiedCredentialId":"social","primaryWalletId":"b"}`, "a": `{"walletId":"a","primaryWalletId":"b"}`, "b-zerodev": `{"walletId":"b-zerodev"}`,
	} {
		r.Inject(stepuptest.Fault{Route: "GET users", Status: 200, Body: `{"lastVerifiedCredentialId":"b-zerodev","verifiedCredentials":[
			{"id":"a","format":"blockchain"},{"id":"b-zerodev","format":"blockchain"},{"id":"social","format":"oauth"}]}`})
		rig.OK(t, r.Client().Unlink(t.Context(), id))
		rig.Equal(t, sent, want)
	}
}

func TestUpdatingOneCustomFieldKeepsTheOthers(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	rig.OK(t, c.UpdateProfile(t.Context(), map[string]string{"shoe": "9", "hat": "S"}), c.UpdateProfile(t.Context(), map[string]string{"hat": "M"}))
	_, user := rig.Do(t, c.Transport(), r.Request(t.Context(), "GET users", ""))
	rig.Equal(t, strings.Contains(user, `"metadata":{"hat":"M","shoe":"9"}`), true)
}

func TestRefusalsOfALinkHaveTheirKinds(t *testing.T) {
	for code, want := range map[string]error{
		"invalid_sms_verification": stepup.ErrInvalidInput, "merge_accounts_invalid": stepup.ErrConflict,
		"embedded_wallet_address_already_linked": stepup.ErrConflict, "merge_accounts_confirmation": stepup.ErrConflict,
	} {
		r := rig.New(t)
		r.Inject(stepuptest.Fault{Route: "PUT users", Status: 422, Body: `{"error":"No.","code":"` + code + `"}`})
		err := rig.Err(r.Client().Link(t.Context(), linkable(t, r)[2]))
		rig.Is(t, err, want)
		rig.Equal(t, errors.Is(err, stepup.ErrProofExpired), false)
	}
}
