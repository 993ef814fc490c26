package stepuptest_test

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/stepuptest"
)

// jobFor returns a job with the wallet's own share, as the API describes the wallet.
func jobFor(r *rig.Rig, w *stepuptest.Wallet, room *stepup.Room, message []byte) mpc.Job {
	r.T.Cleanup(func() { room.Close() })
	own := rig.Must(r.Client().EmbeddedWallet(r.T.Context(), w.ID, stepup.Delegation{}))(r.T)
	rig.Equal(r.T, own.Address, w.Address)
	return mpc.Job{Chain: own.Chain, Path: own.Path, Share: w.Share(), RoomID: room.ID, Message: message}
}

func signingJob(r *rig.Rig, w *stepuptest.Wallet, req stepup.SignRequest, message []byte) mpc.Job {
	req.WalletID = w.ID
	return jobFor(r, w, rig.Must(r.Client().OpenSigningRoom(r.T.Context(), req))(r.T), message)
}

func TestPartySignsWhatTheRoomDescribes(t *testing.T) {
	r := rig.New(t)
	digest := crypto.Keccak256([]byte("hi"))
	for _, req := range []stepup.SignRequest{
		{Message: "hi"}, {Message: "0x6869"}, {Message: hex.EncodeToString(digest), IsFormatted: true},
	} {
		job := signingJob(r, r.User.Wallet(), req, digest)
		rig.Equal(t, len(rig.Must(hex.DecodeString(job.RoomID))(t)), 16)
		signature := rig.Must(r.Party().Sign(t.Context(), job))(t)
		signature[64] -= 27
		signer := crypto.PubkeyToAddress(*rig.Must(crypto.SigToPub(digest, signature))(t))
		rig.Equal(t, signer.Hex(), r.User.Wallet().Address)
		rig.Says(t, rig.Err(r.Party().Sign(t.Context(), job)), "has served")
	}

	w := rig.Must(r.User.AddWallet(stepup.ChainSolana))(t)
	job := signingJob(r, w, stepup.SignRequest{Message: "6869"}, []byte("hi"))
	signature := rig.Must(r.Party().Sign(t.Context(), job))(t)
	rig.Equal(t, ed25519.Verify(rig.Must(base58.Decode(w.Address))(t), []byte("hi"), signature), true)
	job = signingJob(r, w, stepup.SignRequest{Message: "0x6869"}, []byte("hi"))
	rig.Says(t, rig.Err(r.Party().Sign(t.Context(), job)), "no 0x")
	rig.Is(t, rig.Err(r.User.AddWallet("sui")), stepup.ErrInvalidInput)
}

func TestPartyRefusesEveryOtherJob(t *testing.T) {
	r := rig.New(t)
	w := r.User.Wallet()
	good := signingJob(r, w, stepup.SignRequest{Message: "hi"}, crypto.Keccak256([]byte("hi")))
	for want, change := range map[string]func(*mpc.Job){
		"another message":   func(j *mpc.Job) { j.Message = make([]byte, 32) },
		"another wallet's":  func(j *mpc.Job) { j.Share = r.NewUser().Share() },
		"not one of":        func(j *mpc.Job) { j.Share = mpc.Share{} },
		"share is wrong":    func(j *mpc.Job) { j.Share = mpc.NewShare([]byte(`{"walletId":"` + w.ID + `"}`)) },
		"a delegated share": func(j *mpc.Job) { j.Share = w.DelegatedShare() },
		"chain":             func(j *mpc.Job) { j.Chain = stepup.ChainSolana },
		"derivation path":   func(j *mpc.Job) { j.Path = nil },
		"room is unknown":   func(j *mpc.Job) { j.RoomID = "other" },
	} {
		job := good
		change(&job)
		rig.Says(t, rig.Err(r.Party().Sign(t.Context(), job)), want)
	}
	rig.Says(t, rig.Err(r.Party().Export(t.Context(), good)), "export id")
}

func TestOnlyTheWalletsOwnShareExports(t *testing.T) {
	r := rig.New(t)
	ctx, w, party := t.Context(), r.User.Wallet(), r.Party()
	id := rig.Must(party.ExportID(ctx, mpc.Job{Chain: w.Chain, Share: r.User.Share()}))(t)
	room := rig.Must(r.Client().ExportWallet(ctx, stepup.ExportRequest{WalletID: w.ID, ExportID: id}))(t)
	job := jobFor(r, w, room, crypto.Keccak256())
	job.ExportID = id
	delegated := job
	delegated.Share = w.DelegatedShare()
	rig.Says(t, rig.Err(party.ExportID(ctx, delegated)), "cannot export")
	rig.Says(t, rig.Err(party.Export(ctx, delegated)), "cannot export")
	rig.Says(t, rig.Err(party.Sign(ctx, job)), "opened for an export")

	key := rig.Must(crypto.ToECDSA(rig.Must(party.Export(ctx, job))(t)))(t)
	rig.Equal(t, crypto.PubkeyToAddress(key.PublicKey).Hex(), w.Address)
}

func TestRoomLastsAsLongAsItsStream(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		open := func() (*http.Response, mpc.Job) {
			req := r.Request(t.Context(), "POST waas/"+r.User.WalletID+"/signMessage", `{"message":"hi","context":{"a":1}}`,
				"Authorization", "Bearer "+r.Cfg.Session, "Accept", "text/event-stream")
			resp := rig.Must(r.Cfg.Base.RoundTrip(req))(t)
			room := r.Rooms()[len(r.Rooms())-1]
			rig.Equal(t, room.Open, true)
			rig.Equal(t, string(room.Context), `{"a":1}`)
			return resp, jobFor(r, r.User.Wallet(), &stepup.Room{ID: room.ID}, crypto.Keccak256([]byte("hi")))
		}
		resp, job := open()
		rig.Must(r.Party().Sign(t.Context(), job))(t)
		rig.Equal(t, strings.Contains(string(rig.Must(io.ReadAll(resp.Body))(t)), "event: ceremony_complete"), true)

		resp, job = open()
		resp.Body.Close()
		synctest.Wait()
		rig.Equal(t, r.Rooms()[1].Open, false)
		rig.Says(t, rig.Err(r.Party().Sign(t.Context(), job)), "has closed")
	})
}

type sealed struct{ IV, CT, Tag, EK string }

func (s sealed) open(t *testing.T, key *rsa.PrivateKey) []byte {
	decode := func(text string) []byte { return rig.Must(base64.RawURLEncoding.DecodeString(text))(t) }
	block := rig.Must(aes.NewCipher(rig.Must(rsa.DecryptOAEP(sha256.New(), nil, key, decode(s.EK), nil))(t)))(t)
	gcm := rig.Must(cipher.NewGCMWithNonceSize(block, 16))(t)
	return rig.Must(gcm.Open(nil, decode(s.IV), append(decode(s.CT), decode(s.Tag)...), nil))(t)
}

func TestWebhooksDeliverAndRevokeADelegation(t *testing.T) {
	r := rig.New(t)
	ctx, w, key := t.Context(), r.User.Wallet(), rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
	var got struct {
		EventName, Timestamp string
		Data                 struct {
			PublicKey                                      string
			EncryptedDelegatedShare, EncryptedWalletAPIKey sealed
		}
	}
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		mac := hmac.New(sha256.New, []byte("secret"))
		body, _ := io.ReadAll(io.TeeReader(req.Body, mac))
		if req.Header.Get("X-Dynamic-Signature-256") != "sha256="+hex.EncodeToString(mac.Sum(nil)) || json.Unmarshal(body, &got) != nil {
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	defer app.Close()

	rig.OK(t, rig.Must(w.Delegate("secret", &key.PublicKey))(t).Deliver(ctx, app.Config.Handler))
	created, req := got.Timestamp, stepup.SignRequest{WalletID: w.ID, Message: "hi", Delegation: w.Delegation()}
	rig.Equal(t, string(got.Data.EncryptedWalletAPIKey.open(t, key)), req.Delegation.WalletAPIKey)
	rig.Equal(t, rig.Must(r.Client().EmbeddedWallet(ctx, w.ID, req.Delegation))(t).Address, got.Data.PublicKey)
	sign := func(job mpc.Job) error {
		job.Share = mpc.NewShare(got.Data.EncryptedDelegatedShare.open(t, key))
		return rig.Err(r.Party().Sign(ctx, job))
	}
	rig.OK(t, sign(signingJob(r, w, req, crypto.Keccak256([]byte("hi")))))

	late := signingJob(r, w, req, crypto.Keccak256([]byte("hi")))
	r.Advance(-1e9)
	rig.OK(t, w.Revoke("secret").Post(ctx, app.URL))
	rig.Equal(t, got.EventName, "wallet.delegation.revoked")
	rig.Equal(t, got.Timestamp > created, true)
	rig.Says(t, sign(late), "revoked")
	rig.Equal(t, rig.Err(r.Client().OpenSigningRoom(ctx, req)) != nil, true)
	rig.Equal(t, r.Requests("POST waas/*/delegatedAccess/signMessage")[2].Status, 401)
	rig.Says(t, w.Revoke("another secret").Post(ctx, app.URL), "401")
}

func TestPartyAndWalletPrintNoSecret(t *testing.T) {
	r := rig.New(t)
	w := r.User.Wallet()
	rig.Equal(t, fmt.Sprintf("%s %#v", r.Party(), w), "stepuptest.Party stepuptest.Wallet{"+w.Address+"}")
}
