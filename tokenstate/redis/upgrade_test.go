//go:build unix

package redis_test

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
)

// storeAsTheFirstRelease writes what the first release kept for a user who had
// approved signing and one export. It returns a Pending, in that release's
// form, for one more export.
func storeAsTheFirstRelease(t *testing.T, f fleet) (pendingText string) {
	ctx, c := t.Context(), f.Client()
	signing := rig.Must(c.Token(ctx, stepup.ScopeWalletSign))(t)
	export := rig.Must(c.Token(ctx, stepup.ScopeWalletExport))(t)
	const action = "export the private key of wallet"
	binding, expires := fmt.Sprintf("%s %q", action, f.User.WalletID), f.Now().Add(4*time.Minute)
	plain := fmt.Sprintf(`{"session":%q,"login":"LOGINOFTHEFIRSTRELEASE2345","tokens":[`+
		`{"jwt":%q,"scopes":["wallet:export"],"singleUse":true,"expiresAtMs":%d,"for":%q},`+
		`{"jwt":%q,"scopes":["wallet:sign"],"expiresAtMs":%[3]d}]}`,
		rig.Must(c.Session(ctx))(t), export, expires.UnixMilli(), binding, signing)
	aead := rig.Must(cipher.NewGCMWithRandomNonce(rig.Must(aes.NewCipher(key))(t)))(t)
	sealed := aead.Seal([]byte{1}, nil, []byte(plain), []byte("\x01"+stateKey))
	rig.OK(t, f.redis.Set(ctx, stateKey, sealed, 2*time.Hour).Err())

	// Only the sandbox's id for the emailed code is taken from today's client.
	ch := rig.Must(c.Check(ctx, stepup.ScopeWalletExport))(t)
	begun := rig.Must(rig.Must(ch.Begin(ctx, ch.Credentials[0], reauth.Email(nil)))(t).MarshalText())(t)
	var today struct{ State string }
	rig.OK(t, json.Unmarshal(rig.Must(base64.RawURLEncoding.DecodeString(string(begun[len("v1."):])))(t), &today))
	return "v1." + base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil,
		`{"env":%q,"user":%q,"purpose":"step-up","scopes":["wallet:export"],"exp":%d,"action":%q,`+
			`"target":%q,"for":%q,"cred":{"id":%q,"kind":"email","email":%q},"state":%q}`,
		f.EnvironmentID, f.User.ID, expires.Unix(), action, f.User.WalletID, binding,
		ch.Credentials[0].ID, f.User.Email, today.State))
}

// useAfterUpgrade spends what the first release left, on replicas that cannot prompt.
func useAfterUpgrade(t *testing.T, f fleet, pendingText string) {
	f.Cfg.Prompt = nil
	ctx, c := t.Context(), f.client()
	rig.OK(t, f.Sign(ctx, c), f.Sign(ctx, c))
	rig.Is(t, rig.Err(c.ExportWallet(ctx, stepup.ExportRequest{WalletID: "other", ExportID: "export"})), stepup.ErrStepUpRequired)
	rig.OK(t, f.Export(ctx, c))
	rig.Is(t, f.Export(ctx, c), stepup.ErrStepUpRequired)

	var pending stepup.Pending
	rig.OK(t, pending.UnmarshalText([]byte(pendingText)))
	rig.OK(t, f.client().Finish(ctx, &pending, reauth.Email(nil), otp), f.Export(ctx, c))
	rig.Is(t, f.Export(ctx, c), stepup.ErrStepUpRequired)

	// After a refresh by today's code, a replica still restarts with the same configuration.
	f.Advance(90 * time.Minute)
	before := len(f.Requests("POST refresh"))
	rig.Must(c.Credentials(ctx))(t)
	rig.Must(f.client().Credentials(ctx))(t)
	f.Count("POST refresh", before+1)
}

func TestWhatTheFirstReleaseStoredStillWorks(t *testing.T) {
	for name, test := range map[string]struct{ refreshed, configured bool }{
		"no Config.Session":                 {true, false},
		"Config.Session still good":         {false, true},
		"Config.Session ended by a refresh": {true, true},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t, false)
			if test.refreshed {
				f.Advance(90 * time.Minute)
			}
			pending := storeAsTheFirstRelease(t, f)
			rig.Equal(t, f.accepts(f.Cfg.Session), !test.refreshed)
			if !test.configured {
				f.Cfg.Session = ""
			}
			useAfterUpgrade(t, f, pending)
		})
	}
}
