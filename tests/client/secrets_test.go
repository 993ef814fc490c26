package client_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
	"github.com/stepup-go/stepup/tokenstate/redis"
)

// shown returns every way that a program is likely to print or log v.
func shown(v any) string {
	var out bytes.Buffer
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%d"} {
		fmt.Fprintf(&out, verb+"\n", v)
	}
	slog.New(slog.NewTextHandler(&out, nil)).Info("", "v", v)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "v", v)
	return out.String()
}

func mustHide(t *testing.T, text string, secrets ...string) {
	t.Helper()
	for _, secret := range secrets {
		if i := strings.Index(text, secret); i >= 0 {
			t.Errorf("a secret shows in …%s", text[max(0, i-80):min(len(text), i+20)])
		}
	}
}

// spy is a Method that sees the Proof.
type spy struct {
	stepup.Method
	proof **stepup.Proof
}

func (s spy) Ask(ctx context.Context, p *stepup.Proof) (string, error) {
	*s.proof, p.Data = p, "SECRET"
	return s.Method.Ask(ctx, p)
}

func TestNoExportedTypePrintsASecret(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{OTP: "918273"})
	store, key := new(tokenstate.Memory), rig.NewKey(t)
	r.Cfg.Store, r.Cfg.Header, r.Cfg.DeviceKey = store, http.Header{"X-Key": {"SECRET"}}, key
	var proof *stepup.Proof
	c := r.With(spy{reauth.Email(r.User.Answer), &proof})
	device := rig.Must(c.RegisterTOTP(t.Context()))(t)
	room := rig.Must(c.ExportWallet(t.Context(), stepup.ExportRequest{WalletID: r.User.WalletID, ExportID: "e"}))(t)
	defer room.Close()
	state := rig.Must(store.Load(t.Context()))(t)

	r.User.AddTOTP()
	r.Cfg.Prompt = nil
	needed := r.Client().SignIn(t.Context(), r.ByEmail()) // its challenge holds a session
	ch := rig.ChallengeOf(t, needed)
	pending := rig.Must(ch.Begin(t.Context(), ch.Credentials[0], mfa.TOTP(nil)))(t)
	sign := stepup.SignRequest{Delegation: stepup.Delegation{APIToken: "dyn_SECRET", WalletAPIKey: "SECRET"}}
	generator := rig.Must(mfa.NewGenerator(device.Secret))(t)
	solana := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{77}, 32))
	client := goredis.NewClient(&goredis.Options{Addr: "127.0.0.1:0", Password: "SECRET"})
	defer client.Close()
	shared := redis.Config{Client: client, EnvironmentID: "e", Account: "a", Key: bytes.Repeat([]byte{77}, 32)}

	for _, v := range []any{
		r.Cfg, &r.Cfg, []stepup.Config{{Session: r.Cfg.Session}}, c, c.Transport(), c.HTTPClient(), room, *room, needed, ch, *ch, proof, *proof, pending, *pending,
		device, &device, sign, &sign, sign.Delegation, store, state, &state, state.Tokens[0], generator, *generator,
		rig.NewWallet(t, "7"), reauth.WalletIdentity(rig.NewWallet(t, "7")), rig.Must(reauth.SolanaSigner(solana))(t),
		reauth.AssertionKey{Signer: solana}, shared, rig.Must(redis.New(shared))(t), r.Server, r.User, r.Inbox(r.User.Email)[0],
	} {
		mustHide(t, shown(v), "eyJ", "SECRET", "918273", device.Secret, proof.State, "77 77 77", "MMMM", "TU1N", "7777777777", r.User.Delegation().APIToken)
	}
}

func TestNoSecretReachesALogOrAnError(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		var log bytes.Buffer
		r.Configure(stepuptest.Settings{OTP: "918273"})
		r.Cfg.Logger = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
		r.Cfg.Header = http.Header{"X-Key": {"SECRET"}}
		var echoing string
		r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
			if !strings.HasSuffix(req.URL.Path, echoing) {
				return next.RoundTrip(req)
			}
			echo := fmt.Sprintf(`{"error":%q}`, fmt.Sprint(string(rig.Must(io.ReadAll(req.Body))(t)), req.Header["X-Key"], req.Header["X-Dyn-Wallet-Api-Key"], req.Header[rig.Elevated], req.Header["Authorization"]))
			return &http.Response{StatusCode: 400, Body: io.NopCloser(strings.NewReader(echo))}, nil
		})
		c := r.With(reauth.Email(r.Types("918 273")))
		delegation := r.User.Delegation()
		r.Advance(61 * time.Minute)
		for _, echoing = range []string{"/verify", "/refresh", "/check", "/export", "/signMessage"} {
			r.Advance(61 * time.Minute / 2)
			fmt.Fprintln(&log, r.Export(t.Context(), c))
			fmt.Fprintln(&log, rig.Closed(c.OpenSigningRoom(t.Context(), stepup.SignRequest{WalletID: r.User.WalletID, Message: "m", Delegation: delegation})))
		}
		rig.Equal(t, strings.Count(log.String(), "status 400") >= 4 && strings.Contains(log.String(), "prompting"), true)
		mustHide(t, log.String(), "eyJ", "SECRET", "918273", delegation.APIToken, delegation.WalletAPIKey)
	})
}

// Printing must not read what a call is changing, which -race would report.
func TestWhatIsInUseCanBePrinted(t *testing.T) {
	r := rig.New(t)
	store := new(tokenstate.Memory)
	r.Cfg.Store = store
	c := r.With(reauth.Email(r.User.Answer))
	var printing sync.WaitGroup
	texts := make([]string, 4)
	for i, v := range []any{c, c.Transport(), c.HTTPClient(), store} {
		printing.Go(func() { texts[i] = shown(v) })
	}
	rig.Equal(t, r.Export(t.Context(), c), nil)
	printing.Wait()
	mustHide(t, strings.Join(texts, "\n"), "eyJ")
	rig.Equal(t, fmt.Sprint(store), "tokenstate.Memory")
}
