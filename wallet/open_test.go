package wallet_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"unicode/utf16"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

func ownConfig(r *rig.Rig) wallet.Config {
	return wallet.Config{Client: r.Client(), Party: r.Party(), ID: r.User.WalletID, Share: r.User.Share()}
}

// rewriteUser replaces text in each reply to GET users.
func rewriteUser(r *rig.Rig, pairs ...string) {
	r.Intercept("/users", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		resp := rig.Must(next.RoundTrip(req))(r.T)
		defer func(body io.Closer) { _ = body.Close() }(resp.Body)
		body := strings.NewReplacer(pairs...).Replace(string(rig.Must(io.ReadAll(resp.Body))(r.T)))
		resp.Body = io.NopCloser(strings.NewReader(body))
		return resp, nil
	})
}

func TestAShareIsReadAsItWasSaved(t *testing.T) {
	r := rig.New(t)
	share := string(r.User.Share().Bytes())
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune("[" + share + "]\r\n")) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	cfg := ownConfig(r)
	for _, saved := range []string{"[" + share + `, {"other": 1}]`, "\ufeff" + share + "\r\n", string(wide)} {
		cfg.Share = mpc.NewShare([]byte(saved))
		rig.Must(rig.Must(wallet.Open(t.Context(), cfg))(t).SignMessage(t.Context(), []byte("hello")))(t)
	}
	before := len(r.Requests(""))
	for _, saved := range []string{"[]", "[" + share, share[:30], strings.Repeat(" ", 1<<20) + share} {
		cfg.Share = mpc.NewShare([]byte(saved))
		rig.Is(t, rig.Err(wallet.Open(t.Context(), cfg)), stepup.ErrInvalidInput)
	}
	r.Count("", before)
}

// picky is a Party whose ExportID fails with err.
type picky struct {
	mpc.Party
	err error
}

func (p picky) ExportID(context.Context, mpc.Job) (string, error) { return "", p.err }

func TestThePartyJudgesAShareThatIsNotJSON(t *testing.T) {
	r := rig.New(t)
	cfg := ownConfig(r)
	cfg.Share, cfg.Party = mpc.NewShare([]byte("slot-7")), picky{r.Party(), stepup.ErrInvalidInput}
	rig.Is(t, rig.Err(wallet.Open(t.Context(), cfg)), stepup.ErrInvalidInput)
	cfg.Party = picky{r.Party(), errors.ErrUnsupported}
	rig.Must(wallet.Open(t.Context(), cfg))(t)
}

func TestOpenSaysWhyAWalletCannotSign(t *testing.T) {
	for want, pairs := range map[string][]string{
		"turnkeyhd":       {"dynamicwaas", "turnkeyhd"},
		"zerodev":         {"dynamicwaas", "zerodev"},
		"ed25519Standard": {`"shareSetId"`, `"settings": {"variant": "ed25519Standard"}, "shareSetId"`},
	} {
		r := rig.New(t)
		rewriteUser(r, pairs...)
		_, err := wallet.Open(t.Context(), ownConfig(r))
		rig.Is(t, err, stepup.ErrInvalidInput)
		rig.Says(t, err, want)
	}
}

func TestEitherSpellingOfAWalletsFieldsIsRead(t *testing.T) {
	for _, pairs := range [][]string{
		{"wallet_name", "a", "wallet_properties", "b"},
		{"walletName", "a", "walletProperties", "b"},
		{`"shareSetId":`, `"settings": 7, "shareSetId": [], "c":`},
	} {
		r := restoring(t)
		rewriteUser(r, pairs...)
		rig.Must(rig.Must(restore(r))(t).SignMessage(t.Context(), []byte("hello")))(t)
	}
}

func TestTheShareSetIsSent(t *testing.T) {
	r := rig.New(t)
	key := rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
	rig.Must(r.User.Wallet().Delegate("secret", &key.PublicKey))(t)
	cfg, d := ownConfig(r), r.User.Delegation()
	own := rig.Must(cfg.Client.EmbeddedWallet(t.Context(), cfg.ID, stepup.Delegation{}))(t).ShareSetID
	w := rig.Must(wallet.Open(t.Context(), cfg))(t)
	rig.Must(w.SignMessage(t.Context(), []byte("hello")))(t)
	rig.Must(w.Export(t.Context()))(t)
	cfg.Share, cfg.Delegation = r.User.Wallet().DelegatedShare(), d
	rig.Must(rig.Must(wallet.Open(t.Context(), cfg))(t).SignMessage(t.Context(), []byte("hello")))(t)
	rig.OK(t, rig.Closed(cfg.Client.OpenSigningRoom(t.Context(), stepup.SignRequest{
		WalletID: cfg.ID, Message: "hello", Delegation: d, ShareSetID: "named",
	})))

	var sent []string
	for _, room := range r.Rooms() {
		sent = append(sent, room.ShareSetID)
	}
	rig.Equal(t, fmt.Sprint(sent), fmt.Sprint([]string{own, own, d.ShareSetID, "named"}))
	rig.Equal(t, own != "" && d.ShareSetID != "", true)
}

// resetting is a Party whose room loses its stream before the ceremony ends.
type resetting struct {
	mpc.Party
	server *stepuptest.Server
}

func (p resetting) Sign(ctx context.Context, job mpc.Job) ([]byte, error) {
	if !p.server.ResetStream(job.RoomID) {
		return nil, errors.New("the room had no stream")
	}
	synctest.Wait()
	return p.Party.Sign(ctx, job)
}

func TestACeremonyOutlivesItsStream(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		cfg := ownConfig(r)
		cfg.Party = resetting{r.Party(), r.Server}
		rig.Must(rig.Must(wallet.Open(t.Context(), cfg))(t).SignMessage(t.Context(), []byte("hello")))(t)
	})
}

func TestAFailedSignatureSaysThatSigningAgainIsSafe(t *testing.T) {
	r := rig.New(t)
	w := rig.Must(wallet.Open(t.Context(), ownConfig(r)))(t)
	for _, status := range []int{http.StatusServiceUnavailable, 0} {
		r.Inject(stepuptest.Fault{Route: rig.Sign, Status: status})
		_, err := w.SignMessage(t.Context(), []byte("hello"))
		rig.Is(t, err, stepup.ErrOutcomeUnknown)
		rig.Says(t, err, "signing again is safe")
		rig.Equal(t, strings.Contains(err.Error(), "took effect"), false)
	}
}

func TestCurrentTakesThePlaceOfShareAndDelegation(t *testing.T) {
	r := rig.New(t)
	cfg := ownConfig(r)
	cfg.Current = func(context.Context) (mpc.Share, stepup.Delegation, error) {
		return mpc.Share{}, r.User.Delegation(), nil
	}
	rig.Says(t, rig.Err(wallet.Open(t.Context(), cfg)), "leave them empty")
	cfg.Share = mpc.Share{}
	rig.Says(t, rig.Err(wallet.Open(t.Context(), cfg)), "no share")
	r.Count("", 0)
}
