package stepup_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

func openRoom(ctx context.Context, r *rig.Rig) (*stepup.Room, error) {
	return r.Client().OpenSigningRoom(ctx, stepup.SignRequest{WalletID: r.User.WalletID, Message: "m"})
}

func TestRoomIsReadFromAStreamOrPlainJSON(t *testing.T) {
	const stream, plain = "text/event-stream; charset=utf-8", "application/json"
	for _, test := range []struct{ contentType, body, want string }{
		{plain, `{"roomId":"r","serverKeygenIds":["a"],"more":1}`, "r [a]"},
		{stream, ": hi\n\nevent: other\ndata: 1\n\nevent:room_created\ndata:{\"roomId\":\ndata: \"r\"}\n\n", "r []"},
		{stream, "event: error\ndata: {\"error\":\"Wallet is busy\"}\n\n", "status 200: Wallet is busy"},
		{stream, "event: error\ndata: plain words\n\n", "status 200: plain words"},
		{plain, `{"error":"Wallet is busy"}`, "status 200: Wallet is busy"},
		{plain, `{}`, "names no room"},
		{stream, "event: room_created\ndata: {\"roomId\":\"r\"", "ended before a room opened"},
		{stream, "data: " + strings.Repeat("x", 1<<20) + "\n\n", "1 MiB"},
	} {
		r := rig.New(t)
		r.Inject(stepuptest.Fault{Route: rig.Sign, Status: 200, Body: test.body, Header: http.Header{"Content-Type": {test.contentType}}})
		room, err := openRoom(t.Context(), r)
		if err != nil {
			rig.Says(t, err, test.want)
			rig.OK(t, room.Close())
			continue
		}
		rig.Equal(t, fmt.Sprint(room.ID, " ", room.ServerKeygenIDs), test.want)
		rig.OK(t, room.Wait(t.Context()), room.Close(), room.Close())
	}
}

func TestRoomOutlivesItsContextAndReportsALaterError(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		ctx, cancel := context.WithCancel(t.Context())
		room := rig.Must(openRoom(ctx, r))(t)
		defer room.Close()
		cancel()
		rig.Is(t, room.Wait(ctx), context.Canceled)
		time.Sleep(time.Hour)
		rig.Equal(t, r.EndRoom(room.ID, "Party left"), true)
		rig.Says(t, room.Wait(t.Context()), "Party left")
	})
}

func TestClosingARoomEndsItsStreamAndItsWait(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		room := rig.Must(openRoom(t.Context(), r))(t)
		waiting, _ := rig.Start(t, room.Wait)
		rig.OK(t, room.Close(), <-waiting)
		synctest.Wait()
		rig.Equal(t, r.EndRoom(room.ID, ""), false)

		room = rig.Must(openRoom(t.Context(), r))(t)
		defer room.Close()
		r.Close()
		rig.Is(t, room.Wait(t.Context()), stepup.ErrOutcomeUnknown)
	})
}

func TestDelegatedSigningWithAndWithoutASession(t *testing.T) {
	r := rig.New(t)
	r.Intercept("/signMessage", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		body := string(rig.Must(io.ReadAll(req.Body))(t))
		rig.Equal(t, body, `{"message":"0x00ff","isFormatted":true,"context":{"a":1}}`)
		req.Body = io.NopCloser(strings.NewReader(body))
		return next.RoundTrip(req)
	})
	request := stepup.SignRequest{WalletID: r.User.WalletID, Bytes: []byte{0, 255}, IsFormatted: true, Context: []byte(`{"a":1}`), Delegation: r.User.Delegation()}
	user := r.Client()
	r.Cfg.Session = ""
	bot := r.Client()
	rig.OK(t, rig.Closed(bot.OpenSigningRoom(t.Context(), request)))
	r.Count("", 1)

	r.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
	rig.Is(t, rig.Closed(bot.OpenSigningRoom(t.Context(), request)), stepup.ErrStepUpRequired)
	rig.Says(t, rig.Closed(bot.OpenSigningRoom(t.Context(), request)), "signed in as the wallet's owner")
	rig.OK(t, rig.Closed(user.OpenSigningRoom(t.Context(), request)))
	r.Prompted(1)

	request.Delegation.WalletAPIKey = "wrong"
	err := rig.Closed(user.OpenSigningRoom(t.Context(), request))
	rig.Says(t, err, "401", "may have been revoked")
	rig.Equal(t, strings.Contains(err.Error(), "sign in again"), false)
}

func TestRoomAsksForNoCompression(t *testing.T) {
	r := rig.New(t)
	r.Cfg.Header = http.Header{"Accept-Encoding": {"gzip"}}
	r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		// Other calls leave it to net/http, which then decodes the reply.
		rig.Equal(t, req.Header.Get("Accept-Encoding") == "identity", strings.HasSuffix(req.URL.Path, "/export"))
		rig.Equal(t, req.Header.Get("Accept-Encoding") == "gzip", false)
		return next.RoundTrip(req)
	})
	rig.OK(t, r.Export(t.Context(), r.Client()))
}

func TestEmbeddedWalletIsReadForItsOwnerAndByDelegation(t *testing.T) {
	r := rig.New(t)
	solana := rig.Must(r.User.AddWallet(stepup.ChainSolana))(t)
	c := r.Client()
	for w, path := range map[*stepuptest.Wallet]string{r.User.Wallet(): "[44 60 0 0 0]", solana: "[44 501 0 0 0]"} {
		for _, d := range []stepup.Delegation{{}, w.Delegation()} {
			got := rig.Must(c.EmbeddedWallet(t.Context(), w.ID, d))(t)
			rig.Equal(t, fmt.Sprintf("{%s %s %v}", got.Address, got.Chain, got.Path), fmt.Sprintf("{%s %s %s}", w.Address, w.Chain, path))
		}
	}
	for path, want := range map[string]string{``: "[]", `{\"1\":60,\"0\":44}`: "[44 60]", `{\"1\":60}`: "", `{\"0\":-1}`: ""} {
		r.Inject(stepuptest.Fault{Status: 200, Body: `{"wallet":{"accountAddress":"a","chainName":"SOL","derivationPath":"` + path + `"}}`})
		if got, err := c.EmbeddedWallet(t.Context(), "w", solana.Delegation()); want == "" {
			rig.Says(t, err, "derivation path")
		} else {
			rig.Equal(t, fmt.Sprint(got.Chain, " ", got.Path), "solana "+want)
		}
	}
}
