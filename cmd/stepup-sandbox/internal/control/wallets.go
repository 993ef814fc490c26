package control

import (
	"crypto/rsa"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/stepuptest"
)

// wallets serves embedded wallets, their rooms and the stand-in for MPC.
type wallets struct {
	server *stepuptest.Server
	known  *directory
}

type walletJSON struct {
	ID             string          `json:"id"`
	Address        string          `json:"address"`
	Chain          stepup.Chain    `json:"chain"`
	Share          json.RawMessage `json:"share"`
	DelegatedShare json.RawMessage `json:"delegatedShare"`
	APIToken       string          `json:"apiToken"`
	WalletAPIKey   string          `json:"walletApiKey"`
	ShareSetID     string          `json:"delegatedShareSetId"`
}

func describeWallet(w *stepuptest.Wallet, _ empty) (walletJSON, error) {
	d := w.Delegation()
	return walletJSON{
		ID: w.ID, Address: w.Address, Chain: w.Chain, Share: w.Share().Bytes(),
		DelegatedShare: w.DelegatedShare().Bytes(), APIToken: d.APIToken, WalletAPIKey: d.WalletAPIKey,
		ShareSetID: d.ShareSetID,
	}, nil
}

func (r wallets) add(u *stepuptest.User, in struct{ Chain stepup.Chain }) (walletJSON, error) {
	w, err := u.AddWallet(in.Chain)
	if err != nil {
		return walletJSON{}, err
	}
	r.known.addWallet(w)
	return describeWallet(w, empty{})
}

func setPassword(w *stepuptest.Wallet, in struct{ Password string }) (empty, error) {
	w.SetPassword(in.Password)
	return empty{}, nil
}

// eventJSON is a webhook for the test to post. The sandbox connects to nothing.
type eventJSON struct {
	Body      string `json:"body"`
	Signature string `json:"signature"`
}

func delegate(w *stepuptest.Wallet, in struct{ Secret, PublicKey string }) (eventJSON, error) {
	key, err := parsePublicKey(in.PublicKey)
	if err != nil {
		return eventJSON{}, err
	}
	rsaKey, ok := key.(*rsa.PublicKey)
	if !ok {
		return eventJSON{}, errors.New("publicKey must be an RSA key")
	}
	event, err := w.Delegate(in.Secret, rsaKey)
	return eventJSON{string(event.Body), event.Signature}, err
}

func revoke(w *stepuptest.Wallet, in struct{ Secret string }) (eventJSON, error) {
	event := w.Revoke(in.Secret)
	return eventJSON{string(event.Body), event.Signature}, nil
}

func (r wallets) rooms(*http.Request, empty) ([]stepuptest.Room, error) {
	return append([]stepuptest.Room{}, r.server.Rooms()...), nil
}

type endedJSON struct {
	WasOpen bool `json:"wasOpen"`
}

func (r wallets) endRoom(req *http.Request, in struct{ Error string }) (endedJSON, error) {
	return endedJSON{r.server.EndRoom(req.PathValue("id"), in.Error)}, nil
}

func (r wallets) resetStream(req *http.Request, _ empty) (endedJSON, error) {
	return endedJSON{r.server.ResetStream(req.PathValue("id"))}, nil
}

// hexBytes is bytes that JSON holds as hex digits, with no 0x.
type hexBytes []byte

func (h hexBytes) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

type jobJSON struct {
	Chain            stepup.Chain
	Share            json.RawMessage
	Path             []uint32
	RoomID, ExportID string
	Message          hexBytes
}

func (j jobJSON) job() mpc.Job {
	return mpc.Job{
		Chain: j.Chain, Share: mpc.NewShare(j.Share), Path: j.Path,
		RoomID: j.RoomID, ExportID: j.ExportID, Message: j.Message,
	}
}

// resultJSON has one of its fields set.
type resultJSON struct {
	Signature hexBytes `json:"signature,omitempty"`
	ExportID  string   `json:"exportId,omitempty"`
	Key       hexBytes `json:"key,omitempty"`
}

func (r wallets) sign(req *http.Request, in jobJSON) (out resultJSON, err error) {
	out.Signature, err = r.server.Party().Sign(req.Context(), in.job())
	return out, err
}

func (r wallets) exportID(req *http.Request, in jobJSON) (out resultJSON, err error) {
	out.ExportID, err = r.server.Party().ExportID(req.Context(), in.job())
	return out, err
}

func (r wallets) export(req *http.Request, in jobJSON) (out resultJSON, err error) {
	out.Key, err = r.server.Party().Export(req.Context(), in.job())
	return out, err
}
