package wallet_test

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/crypto/argon2"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

const recoverRoute = "POST waas/*/keyShares/recover"

// restoring returns a rig whose backups are quick to open.
func restoring(t *testing.T) *rig.Rig {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{BackupVersion: "v1"})
	return r
}

// restore opens the user's first wallet with no share. Passwords are given in turn.
func restore(r *rig.Rig, passwords ...string) (*wallet.Wallet, error) {
	cfg := wallet.Config{Client: r.Client(), Party: r.Party(), ID: r.User.WalletID}
	if passwords != nil {
		cfg.Password = func(_ context.Context, triesLeft int) (string, error) { return passwords[3-triesLeft], nil }
	}
	return wallet.Open(r.T.Context(), cfg)
}

// serveEnvelope makes the backup host answer with this envelope, once.
func serveEnvelope(r *rig.Rig, hasPassword bool, envelope string) {
	r.Inject(stepuptest.Fault{Route: recoverRoute, Status: http.StatusOK, Body: fmt.Sprintf(`{"keyShares": [
		{"id": "a", "backupLocation": "dynamic", "encryptedAccountCredential": null},
		{"id": "b", "backupLocation": "googleDrive", "encryptedAccountCredential": "other"},
		{"id": "c", "backupLocation": "dynamic", "passwordEncrypted": %t, "encryptedAccountCredential": %q}
	]}`, hasPassword, envelope)})
}

var salt = bytes.Repeat([]byte{0xfb}, 16)

// seal makes an envelope whose fields have no padding. version is JSON, or is empty.
func seal(t testing.TB, version string, key, share []byte) string {
	iv, encode := salt[:12], base64.RawStdEncoding.EncodeToString
	gcm := rig.Must(cipher.NewGCM(rig.Must(aes.NewCipher(key))(t)))(t)
	return base64.StdEncoding.EncodeToString(fmt.Appendf(nil, `{"salt": %q, "iv": %q, "cipher": %q%s}`,
		encode(salt), encode(iv), encode(gcm.Seal(nil, iv, share, nil)), version))
}

func v1Key(t testing.TB, password string) []byte {
	return rig.Must(pbkdf2.Key(sha256.New, password, salt, 100_000, 32))(t)
}

func TestAKeyIsExportedFromASignInAlone(t *testing.T) {
	for _, c := range []struct {
		chain             stepup.Chain
		version, password string
	}{
		{stepup.ChainEVM, "v1", ""}, {stepup.ChainSolana, "v1", "plum"},
		{stepup.ChainEVM, "v2", "plum"}, {stepup.ChainSolana, "v3", ""}, {stepup.ChainEVM, "", "plum"},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			r := rig.New(t)
			r.Configure(stepuptest.Settings{BackupVersion: c.version})
			own := rig.Must(r.User.AddWallet(c.chain))(t)
			own.SetPassword(c.password)
			r.Cfg.Session = ""
			client, asked := r.Client(), 0
			rig.OK(t, client.SignIn(t.Context(), reauth.EmailIdentity(r.User.Email, r.User.Answer)))
			before := len(r.Requests(""))

			w := rig.Must(wallet.Open(t.Context(), wallet.Config{
				Client: client, Party: r.Party(), ID: own.ID,
				Password: func(context.Context, int) (string, error) { asked++; return c.password, nil },
			}))(t)
			r.Count("", before+3) // the user, a nonce and the backup
			rig.Equal(t, asked == 1, c.password != "")
			r.Prompted(0)
			rig.Must(w.SignMessage(t.Context(), []byte("hello")))(t)
			rig.Equal(t, rig.Must(w.Export(t.Context()))(t).Address(), own.Address)
		})
	}
}

func TestOldEnvelopesOpen(t *testing.T) {
	r := restoring(t)
	share := r.User.Share().Bytes()
	for name, envelope := range map[string]string{
		"no version":     seal(t, "", v1Key(t, r.EnvironmentID), share),
		"empty password": seal(t, `, "version": "v1"`, v1Key(t, ""), share),
		"one lane":       seal(t, `, "version": "v3"`, argon2.IDKey([]byte(r.EnvironmentID), salt, 3, 64<<10, 1, 32), share),
	} {
		serveEnvelope(r, false, envelope)
		w, err := restore(r)
		if err == nil {
			_, err = w.SignMessage(t.Context(), []byte("hello"))
		}
		if err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAPasswordHasThreeTriesAndOneFetch(t *testing.T) {
	r := restoring(t)
	r.User.Wallet().SetPassword("caf\u00e9")
	rig.Is(t, rig.Err(restore(r)), wallet.ErrPassword)
	rig.Is(t, rig.Err(restore(r, "a", "", "c")), wallet.ErrPassword)
	r.Count(recoverRoute, 2)
	rig.Must(restore(r, "a", "b", "caf\u00e9"))(t)
	rig.Must(restore(r, "cafe\u0301\r\n"))(t)
	rig.Is(t, rig.Err(restore(r, strings.Repeat("a", 64<<10+1))), stepup.ErrInvalidInput)

	r.User.Wallet().SetPassword(" 'cafe\u0301' ") // no other spelling opens this one
	rig.Must(restore(r, " 'cafe\u0301' "))(t)

	declined := errors.New("declined")
	_, err := wallet.Open(t.Context(), wallet.Config{
		Client: r.Client(), Party: r.Party(), ID: r.User.WalletID,
		Password: func(context.Context, int) (string, error) { return "", declined },
	})
	rig.Is(t, err, declined)
	r.Prompted(0)
}

func TestABadEnvelopeIsNoWrongPassword(t *testing.T) {
	r := restoring(t)
	key, share := v1Key(t, "plum"), r.User.Share().Bytes()
	for envelope, want := range map[string]string{
		"not base64!":                            "damaged",
		seal(t, "", key, share)[:80]:             "damaged",
		seal(t, "", key, nil):                    "damaged",
		seal(t, `, "iv": "AAAA"`, key, share):    "damaged",
		seal(t, `, "version": "v4"`, key, share): `"v4"`,
		seal(t, "", key, []byte("a secret")):     "holds no share",
		strings.Repeat("A", 1<<20+4):             "1 MiB",
	} {
		serveEnvelope(r, true, envelope)
		_, err := restore(r, "plum", "plum", "plum")
		rig.Says(t, err, want, "Config.Share")
		rig.Equal(t, errors.Is(err, wallet.ErrPassword), false)
	}
	serveEnvelope(r, false, seal(t, "", key, share))
	_, err := restore(r, "plum")
	rig.Says(t, err, "damaged")
	rig.Equal(t, errors.Is(err, wallet.ErrPassword), false)
}

func TestNoBackupSaysWhereTheBackupsAre(t *testing.T) {
	r := restoring(t)
	r.Inject(stepuptest.Fault{Route: recoverRoute, Status: http.StatusOK, Body: `{"keyShares": []}`})
	rig.Is(t, rig.Err(restore(r)), wallet.ErrNoBackup)

	r.Configure(stepuptest.Settings{BackupLocation: "googleDrive"})
	r.User.WalletID = rig.Must(r.User.AddWallet(stepup.ChainEVM))(t).ID
	_, err := restore(r)
	rig.Is(t, err, wallet.ErrNoBackup)
	rig.Says(t, err, "googleDrive")
	r.Count(recoverRoute, 1)
}

func TestARestoreNeedsTheSessionsOwnKey(t *testing.T) {
	other := rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
	for want, change := range map[string]func(*stepup.Config){
		"backend cannot restore": func(cfg *stepup.Config) { cfg.SessionKey = nil },
		"another key":            func(cfg *stepup.Config) { cfg.SessionKey = other },
		"Config.BackupURL":       func(cfg *stepup.Config) { cfg.BackupURL = "" },
	} {
		r := restoring(t)
		change(&r.Cfg)
		_, err := restore(r)
		rig.Is(t, err, stepup.ErrInvalidInput)
		rig.Says(t, err, want)
		r.Count("", 1)
	}

	r := restoring(t)
	r.Cfg.Session, r.Cfg.SessionKey = "", nil
	unbound := r.Client()
	rig.OK(t, unbound.SignIn(t.Context(), reauth.EmailIdentity(r.User.Email, r.User.Answer)))
	r.Cfg.Session, r.Cfg.SessionKey = rig.Must(unbound.Session(t.Context()))(t), other
	_, err := restore(r)
	rig.Is(t, err, stepup.ErrInvalidInput)
	rig.Says(t, err, "sign in again")
}

func TestADelegatedShareIsNotRestored(t *testing.T) {
	r := restoring(t)
	_, err := wallet.Open(t.Context(), wallet.Config{
		Client: r.Client(), Party: r.Party(), ID: r.User.WalletID, Delegation: r.User.Delegation(),
	})
	rig.Is(t, err, stepup.ErrInvalidInput)
	r.Count("", 0)
}

type withHeader struct {
	mpc.Party
	err error
}

func (p withHeader) BackupHeader(context.Context) (http.Header, error) {
	return http.Header{"X-Relay-Key": {"relay-key"}}, p.err
}

func TestThePartyGivesTheBackupHostsHeaders(t *testing.T) {
	r := restoring(t)
	var sentTo []string
	r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		if req.Header.Get("X-Relay-Key") == "relay-key" {
			sentTo = append(sentTo, req.URL.String()[:len(r.BackupURL)])
		}
		return next.RoundTrip(req)
	})
	cfg := wallet.Config{Client: r.Client(), Party: withHeader{Party: r.Party()}, ID: r.User.WalletID}
	rig.Must(rig.Must(wallet.Open(t.Context(), cfg))(t).Export(t.Context()))(t)
	rig.Equal(t, strings.Join(sentTo, " "), r.BackupURL)

	cfg.Party = withHeader{r.Party(), errors.ErrUnsupported}
	rig.Is(t, rig.Err(wallet.Open(t.Context(), cfg)), errors.ErrUnsupported)
}

func TestARestoreShowsNoShareOrPassword(t *testing.T) {
	r := restoring(t)
	var shown bytes.Buffer
	r.Cfg.Logger = slog.New(slog.NewTextHandler(&shown, &slog.HandlerOptions{Level: slog.LevelDebug}))
	share := r.User.Share().Bytes()
	envelope := seal(t, "", v1Key(t, "right-secret"), share)
	serveEnvelope(r, true, envelope)
	_, wrong := restore(r, "wrong-secret", "wrong-secret", "wrong-secret")
	serveEnvelope(r, true, envelope)
	w := rig.Must(restore(r, "right-secret"))(t)
	serveEnvelope(r, true, envelope)
	_, panicked := wallet.Open(t.Context(), wallet.Config{
		Client: r.Client(), Party: r.Party(), ID: r.User.WalletID,
		Password: func(context.Context, int) (string, error) { panic("right-secret") },
	})
	rig.Says(t, panicked, "panicked")
	fmt.Fprintf(&shown, "%v %v %+v %#v", wrong, panicked, w, struct{ w wallet.Wallet }{*w})
	for _, secret := range []string{"-secret", envelope[100:140], string(share[len(share)-20:])} {
		if strings.Contains(shown.String(), secret) {
			t.Errorf("%q is shown in:\n%s", secret, &shown)
		}
	}
}
