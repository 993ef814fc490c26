package stepup

import (
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// EmbeddedWallet is a wallet whose key Dynamic splits between its servers and you.
type EmbeddedWallet struct {
	Address string
	Chain   Chain
	// Path is the derivation path. It is empty if the key is not derived.
	Path []uint32

	// The rest is known only of the signed-in user's own wallet, and may be empty.

	// Name says who keeps the key. Only a wallet named dynamicwaas has shares.
	Name string
	// Variant names another kind of key than the chain's usual one.
	Variant string
	// ShareSetID names the set that the user's own share belongs to.
	ShareSetID string

	id        string
	keyShares []wire.KeyShare
}

// ExportRequest names the embedded wallet whose key is to be exported.
type ExportRequest struct {
	WalletID string
	// ExportID comes from Dynamic's MPC library, which will receive the key.
	ExportID string

	AddressType string // optional, for Bitcoin
	ShareSetID  string // optional

	// Description, if it is set, is what the person is shown in place of the wallet's
	// id. It completes "Confirm that you want to …", in at most 4 KiB.
	Description string
}

// SignRequest names an embedded wallet and what it is to sign.
type SignRequest struct {
	WalletID string
	// Set one of Message, which is sent as it is, and Bytes, which go as 0x hex and
	// so are for EVM wallets only.
	Message string
	Bytes   []byte
	// IsFormatted says that the message is a hash already, and is signed as it is.
	IsFormatted bool

	// Delegation, if it is set, signs through delegated access.
	Delegation Delegation

	Context       json.RawMessage // optional: what Dynamic's policies judge the message by
	ShareSetID    string          // optional; it outranks Delegation.ShareSetID
	RoomID        string          // optional, and not with Delegation: a room made earlier
	BitcoinConfig json.RawMessage // optional, and not with Delegation

	// Description is as in an ExportRequest. Whatever it says, a single-use approval
	// is bound to the wallet and the message.
	Description string

	// BeforeSend, if it is set, runs before each attempt to send the request, after
	// any proof and any other wait. Its error stops the request unsent. If Config.Base is
	// nil, it runs once the request has its connection.
	BeforeSend func(context.Context) error
}

// LogValue logs the wallet, and neither the message nor the delegation's secrets.
func (r SignRequest) LogValue() slog.Value {
	return slog.GroupValue(slog.String("wallet", r.WalletID), slog.Bool("delegated", r.Delegation != Delegation{}))
}

// Delegation is an app's right to sign with a user's wallet. It works without a
// user session, unless the environment asks for step-up before signing.
type Delegation struct {
	APIToken     string // the environment's, starting dyn_
	WalletAPIKey string // from the delegation webhook
	ShareSetID   string // from the same webhook, if it has one
}

// Format prints the delegation without its secrets.
func (d Delegation) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Delegation{APIToken: %s, WalletAPIKey: %s}", text.Hide(d.APIToken), text.Hide(d.WalletAPIKey))
}

// LogValue logs what Format prints.
func (d Delegation) LogValue() slog.Value { return printed(d) }

func (d Delegation) cleanAPIToken() (string, error) {
	return input.APIToken("stepup: Delegation.APIToken", d.APIToken)
}

// Room is a short session in which Dynamic's servers and the holder of a wallet's
// key share sign or export together. The package wallet joins one for you. Its
// methods are safe for concurrent use.
//
// If another process holds the share, pass it the room's ID and any message. Meanwhile
// [Room.Wait] reports a failure on Dynamic's side. Close the room afterwards.
type Room struct {
	ID string
	// ServerKeygenIDs names the server's parties. It may be empty for signing.
	ServerKeygenIDs []string

	stream *api.Stream // nil if the server answered in plain JSON
}

// Wait returns the error that the server reports after the room has opened. It
// returns nil once the stream ends or is closed without one, and at once if
// there is no stream. If ctx ends first, the room stays open.
func (r *Room) Wait(ctx context.Context) error {
	if r.stream == nil {
		return nil
	}
	return r.stream.Wait(ctx)
}

// Close ends the room's stream. It may be called more than once, and on nil.
func (r *Room) Close() error {
	if r == nil || r.stream == nil {
		return nil
	}
	return r.stream.Close()
}

// wallets has the calls about embedded wallets.
type wallets struct {
	sessions *session.Manager
	gated    *caller
}

func (w wallets) export(ctx context.Context, r ExportRequest) (*Room, error) {
	id, err := input.ID("stepup: ExportRequest.WalletID", r.WalletID)
	if err := cmp.Or(err, checkShown("ExportRequest.Description", r.Description)); err != nil {
		return nil, err
	}
	if text.Trim(r.ExportID) == "" {
		return nil, errs.Invalid("stepup: ExportRequest.ExportID is empty: Dynamic's MPC library gives one")
	}
	body := wire.Export{ExportID: r.ExportID, AddressType: r.AddressType, ShareSetID: r.ShareSetID}
	call := api.Call{Path: "waas/" + id + "/privateKey/export", Header: api.StreamHeader(), In: body}
	return w.openRoom(ctx, w.sessions.Require, call, r.Description)
}

func (w wallets) sign(ctx context.Context, r SignRequest) (*Room, error) {
	id, err := input.ID("stepup: SignRequest.WalletID", r.WalletID)
	if err := cmp.Or(err, checkShown("SignRequest.Description", r.Description)); err != nil {
		return nil, err
	}
	body := wire.Sign{
		Message: r.Message, IsFormatted: r.IsFormatted, RoomID: r.RoomID,
		Context: r.Context, BitcoinConfig: r.BitcoinConfig,
		ShareSetID: cmp.Or(r.ShareSetID, r.Delegation.ShareSetID),
	}
	if (r.Message == "") == (len(r.Bytes) == 0) {
		return nil, errs.Invalid("stepup: set one of SignRequest.Message and SignRequest.Bytes")
	} else if r.Message == "" {
		body.Message = "0x" + hex.EncodeToString(r.Bytes)
	}
	call := api.Call{Path: "waas/" + id + "/signMessage", Header: api.StreamHeader(), In: body}
	if r.BeforeSend != nil {
		call.BeforeSend = func(ctx context.Context) error {
			_, err := guard.Go(ctx, "SignRequest.BeforeSend", func() (struct{}, error) {
				return struct{}{}, r.BeforeSend(ctx)
			})
			return err
		}
	}
	if r.Delegation == (Delegation{}) {
		return w.openRoom(ctx, w.sessions.Require, call, r.Description)
	}

	token, tokenErr := r.Delegation.cleanAPIToken()
	key, keyErr := input.Secret("stepup: Delegation.WalletAPIKey", r.Delegation.WalletAPIKey)
	if err := errors.Join(tokenErr, keyErr); err != nil {
		return nil, err
	}
	if r.RoomID != "" || r.BitcoinConfig != nil {
		return nil, errs.Invalid("stepup: delegated signing takes no RoomID and no BitcoinConfig")
	}
	call.Area, call.Path, call.Secrets = api.Server, "waas/"+id+"/delegatedAccess/signMessage", []string{token, key}
	call.Header.Set(api.HeaderAuthorization, api.BearerPrefix+token)
	call.Header.Set("X-Dyn-Wallet-Api-Key", key)
	room, err := w.openRoom(ctx, w.sessions.Current, call, r.Description) // a session is optional
	return room, explainDelegated(err)
}

// explainDelegated adds the likely causes to a refusal of delegated signing, which
// Dynamic's own words do not tell apart.
func explainDelegated(err error) error {
	refusal, ok := errors.AsType[*APIError](err)
	switch {
	case !ok || errors.As(err, new(promptError)):
		return err
	case refusal.Status == http.StatusUnauthorized && refusal.kind == nil:
		return fmt.Errorf("%w: the delegation may have been revoked or renewed, or the API token may be wrong", err)
	case errors.Is(refusal, ErrStepUpRequired):
		return fmt.Errorf("%w; the client must be signed in as the wallet's owner", err)
	}
	return err
}

func (w wallets) openRoom(ctx context.Context, load func(context.Context) (session.Snapshot, error), call api.Call, description string) (*Room, error) {
	snap, err := load(ctx)
	if err != nil {
		return nil, err
	}
	call.Method = http.MethodPost
	reply, _, err := w.gated.open(ctx, snap, call, subject{description: description})
	if err != nil {
		return nil, err
	}
	room, stream, err := reply.Room()
	if err != nil {
		return nil, err
	}
	return &Room{ID: room.RoomID, ServerKeygenIDs: room.ServerKeygenIDs, stream: stream}, nil
}

func (w wallets) read(ctx context.Context, walletID string, d Delegation) (EmbeddedWallet, error) {
	id, err := input.ID("stepup: the wallet id", walletID)
	if err != nil {
		return EmbeddedWallet{}, err
	}
	if d != (Delegation{}) {
		return w.readDelegated(ctx, id, d)
	}
	snap, err := w.sessions.Require(ctx)
	if err != nil {
		return EmbeddedWallet{}, err
	}
	var user wire.User
	if err := w.gated.do(ctx, snap, api.Call{Method: http.MethodGet, Path: "users", Out: &user}, subject{}); err != nil {
		return EmbeddedWallet{}, err
	}
	for _, cred := range user.Credentials {
		if cred.ID == id && credentialFrom(cred).Embedded {
			return ownWallet(cred)
		}
	}
	return EmbeddedWallet{}, errs.Invalid("stepup: the user has no embedded wallet %s: Credentials lists the ids", id)
}

func ownWallet(cred wire.Credential) (EmbeddedWallet, error) {
	p := cred.Properties()
	w, err := embeddedWallet(cred.Address, Chain(cred.Chain), p.DerivationPath)
	if err != nil {
		return EmbeddedWallet{}, err
	}
	w.Name, w.Variant, w.ShareSetID = cred.WalletName(), p.Settings.Value.Variant, p.ShareSetID.Value
	w.id, w.keyShares = cred.ID, p.KeyShares.Value
	return w, nil
}

var delegatedChains = map[string]Chain{"EVM": ChainEVM, "SVM": ChainSolana, "SOL": ChainSolana}

func (w wallets) readDelegated(ctx context.Context, id string, d Delegation) (EmbeddedWallet, error) {
	var reply wire.DelegatedWallet
	if err := w.asApp(ctx, d, api.Call{Method: http.MethodGet, Path: "waas/" + id, Out: &reply}); err != nil {
		return EmbeddedWallet{}, err
	}
	found := reply.Wallet
	return embeddedWallet(found.Address, cmp.Or(delegatedChains[found.Chain], Chain(found.Chain)), found.DerivationPath)
}

func (w wallets) revoke(ctx context.Context, walletID string, d Delegation) error {
	id, err := input.ID("stepup: the wallet id", walletID)
	if err != nil {
		return err
	}
	err = w.asApp(ctx, d, api.Call{Method: http.MethodDelete, Path: "waas/" + id + "/delegatedAccess"})
	if statusOf(err) == http.StatusNotFound {
		return nil // the wallet is not delegated
	}
	return err
}

// asApp makes a call with the environment's API token, and no session.
func (w wallets) asApp(ctx context.Context, d Delegation, call api.Call) error {
	token, err := d.cleanAPIToken()
	if err != nil {
		return err
	}
	call.Area, call.Secrets = api.Server, []string{token}
	call.Header = http.Header{api.HeaderAuthorization: {api.BearerPrefix + token}}
	_, err = w.gated.api.Do(ctx, call)
	return err
}

func embeddedWallet(address string, chain Chain, path string) (EmbeddedWallet, error) {
	steps, ok := wire.ParsePath(path)
	if !ok || address == "" {
		return EmbeddedWallet{}, errors.New("stepup: the server gave no address for the wallet, or a malformed derivation path")
	}
	return EmbeddedWallet{Address: address, Chain: chain, Path: steps}, nil
}

// statusOf returns the status with which Dynamic refused a call itself, and not its
// proof, or else zero.
func statusOf(err error) int {
	if refusal, ok := errors.AsType[*APIError](err); ok && !errors.As(err, new(promptError)) {
		return refusal.Status
	}
	return 0
}
