package stepup_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
)

const recoverRoute = "POST waas/*/keyShares/recover"

func withBackups(t *testing.T, settings stepuptest.Settings) *rig.Rig {
	r := rig.New(t)
	settings.BackupVersion = "v1"
	r.Configure(settings)
	return r
}

// backupOf fetches the backup of the signed-in user's first embedded wallet.
func backupOf(t *testing.T, c *stepup.Client) (stepup.Backup, error) {
	for _, cred := range rig.Must(c.Credentials(t.Context()))(t) {
		if cred.Embedded {
			w := rig.Must(c.EmbeddedWallet(t.Context(), cred.ID, stepup.Delegation{}))(t)
			return c.WalletBackup(t.Context(), w, nil)
		}
	}
	return stepup.Backup{}, errors.New("no embedded wallet")
}

func peekBody(t *testing.T, req *http.Request) []byte {
	if req.Body == nil {
		return nil
	}
	body := rig.Must(io.ReadAll(req.Body))(t)
	req.Body = io.NopCloser(bytes.NewReader(body))
	return body
}

func TestEveryKindOfSignInBindsTheSessionKey(t *testing.T) {
	phone := stepup.Credential{Kind: stepup.KindPhone, Country: "US", CallingCode: "1", Phone: "2025550143"}
	for name, identity := range map[string]func(*rig.Rig) stepup.Identity{
		"email": func(r *rig.Rig) stepup.Identity { return reauth.EmailIdentity(r.User.Email, r.User.Answer) },
		"email and MFA": func(r *rig.Rig) stepup.Identity {
			r.User.AddTOTP()
			return reauth.EmailIdentity(r.User.Email, r.User.Answer)
		},
		"phone": func(r *rig.Rig) stepup.Identity {
			r.User.Add(phone)
			return stepup.Identity{Credential: phone, Method: reauth.SMS(r.User.Answer)}
		},
		"wallet": func(*rig.Rig) stepup.Identity {
			return reauth.WalletIdentity(rig.Must(evm.FromKey(rig.Must(crypto.GenerateKey())(t)))(t))
		},
		"social": func(r *rig.Rig) stepup.Identity {
			open := func(_ context.Context, url string) error { return rig.Err(r.Authorize(url, "ada")) }
			return reauth.SocialIdentity("google", reauth.SocialConfig{Open: open, Poll: true})
		},
		"assertion": func(r *rig.Rig) stepup.Identity {
			key := rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
			r.Trust("key", "issuer", key.Public())
			return reauth.ExternalIdentity("ada", reauth.AssertionKey{KeyID: "key", Issuer: "issuer", Signer: key}.Sign)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := withBackups(t, stepuptest.Settings{})
			r.Cfg.Session = ""
			var inBody []string
			r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
				var body struct{ SessionPublicKey string }
				_ = json.Unmarshal(peekBody(t, req), &body)
				header := req.Header.Get("X-Dyn-Session-Public-Key")
				if body.SessionPublicKey != "" {
					inBody = append(inBody, req.URL.Path)
					rig.Equal(t, body.SessionPublicKey, header)
				}
				rig.Equal(t, header == "", strings.HasPrefix(req.URL.String(), r.BackupURL))
				return next.RoundTrip(req)
			})
			c := r.Client()
			rig.OK(t, c.SignIn(t.Context(), identity(r)))
			r.Advance(90 * time.Minute) // the binding outlasts a refresh
			rig.Equal(t, rig.Must(backupOf(t, c))(t).Envelope() != "", true)
			r.Count("POST refresh", 1)
			rig.Equal(t, len(inBody), 1)
		})
	}
}

func TestAClientWithNoSessionKeySendsNone(t *testing.T) {
	r := rig.New(t)
	r.Cfg.Session, r.Cfg.SessionKey = "", nil
	r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		sent := fmt.Sprint(req.Header, string(peekBody(t, req)))
		rig.Equal(t, strings.Contains(strings.ToLower(sent), "public"), false)
		return next.RoundTrip(req)
	})
	c := r.Client()
	rig.OK(t, c.SignIn(t.Context(), reauth.EmailIdentity(r.User.Email, r.User.Answer)), r.Export(t.Context(), c))
}

func TestBadRestoreSettingsAreRefused(t *testing.T) {
	_, edwards, _ := ed25519.GenerateKey(rand.Reader)
	for _, cfg := range []stepup.Config{
		{SessionKey: edwards}, {SessionKey: (*ecdsa.PrivateKey)(nil)}, {SessionKey: new(ecdsa.PrivateKey)},
		{BackupURL: "http://backup.example/api/v0"}, {BackupURL: "https://backup.example/a/../b"},
		{BackupURL: "https://user@backup.example"},
	} {
		cfg.EnvironmentID = "env"
		rig.Is(t, rig.Err(stepup.New(cfg)), stepup.ErrInvalidInput)
	}
}

func TestBackupURLDefaultsToDynamicsOnlyBesideDynamicsAPI(t *testing.T) {
	const relay = "waas-keyshares-relay.dynamicauth.com"
	for host, want := range map[string]string{
		"app.dynamicauth.com": relay, "APP.dynamic.xyz:443": relay, "auth.example.com": "", "app.dynamicauth.com:8443": "",
	} {
		r, got := withBackups(t, stepuptest.Settings{}), ""
		sandbox := strings.TrimSuffix(r.Cfg.BaseURL, "/api/v0")
		r.Cfg.BaseURL, r.Cfg.BackupURL = "https://"+host+"/api/v0", ""
		r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			root := sandbox // whatever the host, the request goes to the sandbox
			if strings.HasSuffix(req.URL.Path, "/recover") {
				root, got = root+"/backup", req.URL.Host
			}
			out := req.Clone(req.Context())
			out.URL, out.Host = rig.Must(req.URL.Parse(root+req.URL.RequestURI()))(t), ""
			return next.RoundTrip(out)
		})
		_, err := backupOf(t, r.Client())
		rig.Equal(t, got, want)
		rig.Equal(t, errors.Is(err, stepup.ErrInvalidInput), want == "")
	}
}

func TestTheBackupHostGetsOnlyWhatARestoreNeeds(t *testing.T) {
	for _, settings := range []stepuptest.Settings{{}, {CookieAuth: true}, {CookieOnly: true}} {
		r := withBackups(t, settings)
		r.Cfg.Session, r.Cfg.Header = "", http.Header{"X-Gateway-Key": {"gateway"}, "Cookie": {"a=b"}}
		var sent http.Header
		r.Intercept("/recover", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			sent = req.Header
			return next.RoundTrip(req)
		})
		c := r.Client()
		rig.OK(t, c.SignIn(t.Context(), reauth.EmailIdentity(r.User.Email, r.User.Answer)))
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
		rig.Must(backupOf(t, c))(t)
		rig.Equal(t, sent.Get("Cookie")+sent.Get("X-Gateway-Key")+sent.Get("X-Dyn-Elevated-Access-Token"), "")

		cookies := settings.CookieAuth || settings.CookieOnly
		rig.Equal(t, sent.Get("Authorization") == "Bearer "+rig.Must(c.Session(t.Context()))(t), !cookies)
		rig.Equal(t, len(r.Requests("GET waas/keyShares/backup/token")) == 1, cookies)

		raw := rig.Must(http.NewRequestWithContext(t.Context(), http.MethodPost,
			r.BackupURL+"/sdk/"+r.EnvironmentID+"/waas/"+r.User.WalletID+"/keyShares/recover", nil))(t)
		status, _ := rig.Do(t, c.Transport(), raw)
		rig.Equal(t, status, http.StatusUnauthorized)
		rig.Equal(t, len(sent), 0)
	}
}

func TestTheBackupHostHasNoSayOverTheClient(t *testing.T) {
	r := withBackups(t, stepuptest.Settings{})
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		t.Error("the redirect was followed")
	}))
	defer elsewhere.Close()
	c := r.Client()
	r.Inject(stepuptest.Fault{
		Route: recoverRoute, Status: http.StatusTemporaryRedirect, Header: http.Header{"Location": {elsewhere.URL}},
	})
	rig.Says(t, rig.Err(backupOf(t, c)), "307")

	other := r.NewUser().Config().Session
	r.Inject(stepuptest.Fault{Route: recoverRoute, Status: http.StatusOK, Body: fmt.Sprintf(
		`{"jwt": %q, "keyShares": [{"backupLocation": "dynamic", "encryptedAccountCredential": "sealed"}]}`, other)})
	backup := rig.Must(backupOf(t, c))(t)
	rig.Equal(t, backup.Envelope(), "sealed")
	rig.Equal(t, rig.Must(c.Session(t.Context()))(t), r.Cfg.Session)
	rig.Equal(t, r.Export(t.Context(), c), nil)
	shown := fmt.Sprintf("%+v %#v %s", backup, struct{ b stepup.Backup }{backup}, rig.Must(json.Marshal(backup))(t))
	rig.Equal(t, strings.Contains(shown, "sealed"), false)
}

func TestAFetchOfABackupIsRetriedWithANewNonce(t *testing.T) {
	r := withBackups(t, stepuptest.Settings{})
	c := r.Client()
	r.Inject(stepuptest.Fault{Route: recoverRoute, After: true})
	r.Inject(stepuptest.Fault{Route: recoverRoute, After: true, Status: http.StatusBadGateway})
	rig.Must(backupOf(t, c))(t)
	r.Count("GET nonces", 3)

	for _, status := range []int{0, http.StatusBadGateway} {
		r.Inject(stepuptest.Fault{Route: recoverRoute, Status: status, Times: 3})
		_, err := backupOf(t, c)
		rig.Equal(t, err != nil && !errors.Is(err, stepup.ErrOutcomeUnknown), true)
	}
}

func TestA401FromTheBackupHostStartsNoSignIn(t *testing.T) {
	r := withBackups(t, stepuptest.Settings{})
	r.Cfg.Identity = reauth.EmailIdentity(r.User.Email, r.User.Answer)
	r.Inject(stepuptest.Fault{Route: recoverRoute, Status: http.StatusUnauthorized})
	rig.Is(t, rig.Err(backupOf(t, r.Client())), stepup.ErrSessionExpired)
	r.Count(recoverRoute, 1)
	r.Count(rig.Send, 0)
}

func TestAFetchOfABackupGoesOnAfterARefresh(t *testing.T) {
	for _, step := range []string{"/backup/token", "/nonces", "/recover"} {
		r := withBackups(t, stepuptest.Settings{})
		var c *stepup.Client
		refreshed := false
		r.Intercept(step, func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			if !refreshed {
				refreshed = true
				r.Advance(90 * time.Minute)
				rig.Must(c.Credentials(t.Context()))(t)
			}
			return next.RoundTrip(req)
		})
		c = r.Client()
		rig.Must(backupOf(t, c))(t)
		r.Count("POST refresh", 1)
	}
}

func TestARestoreStepsUpOnlyIfDynamicAsks(t *testing.T) {
	r := withBackups(t, stepuptest.Settings{})
	c := r.Client()
	rig.Must(backupOf(t, c))(t)
	r.Count(rig.Check, 0)
	r.SetPolicy("wallet:restore", stepuptest.Policy{Enforced: true, SingleUse: true})
	rig.Must(backupOf(t, c))(t)
	r.Prompted(1)
}

func TestASignOutStopsAFetchOfABackupThatIsWaiting(t *testing.T) {
	r := withBackups(t, stepuptest.Settings{})
	var c *stepup.Client
	r.Intercept("/nonces", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		rig.OK(t, c.SignOut(t.Context()))
		return next.RoundTrip(req)
	})
	c = r.Client()
	rig.Is(t, rig.Err(backupOf(t, c)), stepup.ErrSessionExpired)
	r.Count(recoverRoute, 0)
	r.Count("GET waas/keyShares/backup/token", 0)
}
