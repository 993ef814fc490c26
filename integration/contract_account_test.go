package integration

import (
	"errors"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func underContract(t *testing.T, settings stepuptest.Settings) (*rig.Rig, *contract) {
	r := rig.New(t)
	checked := newContract(t, r.Cfg.Base)
	r.Cfg.Base = checked
	r.Configure(settings)
	t.Cleanup(func() { rig.OK(t, checked.breaks...) })
	return r, checked
}

func TestStepsOfASignInKeepTheContract(t *testing.T) {
	for name, cookies := range map[string]bool{"bearer": false, "cookie": true} {
		t.Run(name, func(t *testing.T) {
			r, checked := underContract(t, stepuptest.Settings{
				CookieOnly: cookies, RequireMFA: true, RequireSavedCodes: true,
				RequiredFields: []string{"firstName", "policiesConsent", "shoe"},
			})
			r.Cfg.Session = ""
			ctx, c, id := t.Context(), r.Client(), reauth.EmailIdentity(r.User.Email, r.User.Answer)
			_, waits := errors.AsType[*stepup.SignInError](c.SignIn(ctx, id))
			rig.Equal(t, waits, true)
			device := rig.Must(c.RegisterTOTP(ctx))(t)
			rig.OK(t,
				c.ConfirmTOTP(ctx, device.ID, rig.Must(mfa.NewGenerator(device.Secret))(t).Code(r.Now())),
				rig.Err(c.RecoveryCodes(ctx)), c.AcknowledgeRecoveryCodes(ctx),
				c.UpdateProfile(ctx, map[string]string{"firstName": "Ada", "policiesConsent": "true", "shoe": "38"}),
				rig.Err(c.Credentials(ctx)),
			)
			checked.saw(t, "PUT users", `"mfaBackupCodeAcknowledgement":"complete"`)
			checked.saw(t, "PUT users", `"metadata":{"shoe":"38"}`)

			// The next sign-in has one step left, the factor.
			rig.OK(t, r.With(mfa.TOTP(r.User.Answer)).SignIn(ctx, id))
			rig.Equal(t, len(checked.sent["POST users/mfa/auth/totp"]), 2)
		})
	}
}

func TestUpdateProfileKeepsTheContractInEveryField(t *testing.T) {
	r, checked := underContract(t, stepuptest.Settings{GateUserUpdate: true, UnverifiedContacts: true})
	fields := map[string]string{"email": "second@example.com", "phoneNumber": "+15551234242", "country": "US", "shoe": "38"}
	for _, name := range []string{
		"alias", "firstName", "lastName", "jobTitle", "tShirtSize", "team", "username", "captchaToken",
		"btcWallet", "kdaWallet", "ltcWallet", "ckbWallet", "kasWallet", "dogeWallet",
	} {
		fields[name] = "text"
	}
	for _, name := range []string{"policiesConsent", "emailNotification", "discordNotification", "newsletterNotification"} {
		fields[name] = "true"
	}
	rig.OK(t, r.Client().UpdateProfile(t.Context(), fields))
	checked.saw(t, "PUT users", `"metadata":{"shoe":"38"}`) // and so no other field went there
	checked.saw(t, "POST stepUp/check", `"user:update"`)
}

func TestConfirmKeepsTheContract(t *testing.T) {
	r, checked := underContract(t, stepuptest.Settings{})
	rig.OK(t, r.Client().Confirm(t.Context(), stepup.Operation{Action: "withdraw", Target: "5 ETH"}))
	checked.saw(t, "POST emailVerifications/verify", `"requestedScopes":["user:update"]`)
}

func TestUnlinkWithAPrimaryWalletKeepsTheContract(t *testing.T) {
	r, checked := underContract(t, stepuptest.Settings{RequirePrimaryWallet: true})
	rig.OK(t, r.Client().Unlink(t.Context(), r.Spare()))
	checked.saw(t, "POST verify/unlink", `"primaryWalletId":"`+r.User.WalletID+`"`)
}
