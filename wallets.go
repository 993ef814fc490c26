package stepup

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// ExportRequest names the embedded wallet whose key is to be exported.
type ExportRequest struct {
	WalletID string
	// ExportID comes from Dynamic's MPC library, which will receive the key.
	ExportID string

	AddressType string // optional, for Bitcoin
	ShareSetID  string // optional

	// Description, if it is set, is what the person is asked to approve.
	Description string
}

// ExportWallet steps up, and opens the room in which a wallet's key is
// exported. It returns no key. ctx bounds the opening; close the room when done.
func (c *Client) ExportWallet(ctx context.Context, r ExportRequest) (*Room, error) {
	id, err := cleanID("stepup: ExportRequest.WalletID", r.WalletID)
	if err != nil {
		return nil, err
	}
	if text.Trim(r.ExportID) == "" {
		return nil, errors.New("stepup: ExportRequest.ExportID is empty: Dynamic's MPC library gives one")
	}
	held, err := c.signedIn(ctx)
	if err != nil {
		return nil, err
	}
	return c.openRoom(ctx, call{
		path: "waas/" + id + "/privateKey/export", op: Operation{Action: r.Description}, login: held.Login, header: http.Header{},
		in: wire.Export{ExportID: r.ExportID, AddressType: r.AddressType, ShareSetID: r.ShareSetID},
	})
}

// SignRequest names an embedded wallet and what it is to sign.
type SignRequest struct {
	WalletID string
	// Set one of Message, which is sent as it is, and Bytes, which go as 0x hex.
	Message string
	Bytes   []byte
	// IsFormatted says that the message is a ready hash.
	IsFormatted bool

	// Delegation, if it is set, signs through delegated access.
	Delegation Delegation

	Context       json.RawMessage // optional: what Dynamic's policies judge the message by
	ShareSetID    string          // optional
	RoomID        string          // optional, and not with Delegation: a room made earlier
	BitcoinConfig json.RawMessage // optional, and not with Delegation

	// Description, if it is set, is what the person is asked to approve.
	Description string
}

// Delegation is an app's right to sign with a user's wallet. It works without a
// user session, unless the environment asks for step-up before signing.
type Delegation struct {
	APIToken     string // the environment's, starting dyn_
	WalletAPIKey string // from the delegation webhook
}

// OpenSigningRoom steps up if the environment asks, and opens the room in which
// a wallet signs. It returns no signature. ctx bounds the opening; close the
// room when done.
func (c *Client) OpenSigningRoom(ctx context.Context, r SignRequest) (*Room, error) {
	id, err := cleanID("stepup: SignRequest.WalletID", r.WalletID)
	if err != nil {
		return nil, err
	}
	body := wire.Sign{
		Message: r.Message, IsFormatted: r.IsFormatted, RoomID: r.RoomID,
		Context: r.Context, BitcoinConfig: r.BitcoinConfig, ShareSetID: r.ShareSetID,
	}
	if (r.Message == "") == (len(r.Bytes) == 0) {
		return nil, errors.New("stepup: set one of SignRequest.Message and SignRequest.Bytes")
	} else if r.Message == "" {
		body.Message = "0x" + hex.EncodeToString(r.Bytes)
	}
	if r.Delegation != (Delegation{}) {
		return c.openDelegated(ctx, id, r.Delegation, body, Operation{Action: r.Description})
	}
	held, err := c.signedIn(ctx)
	if err != nil {
		return nil, err
	}
	return c.openRoom(ctx, call{path: "waas/" + id + "/signMessage", op: Operation{Action: r.Description}, login: held.Login, header: http.Header{}, in: body})
}

func (c *Client) openDelegated(ctx context.Context, walletID string, d Delegation, body wire.Sign, op Operation) (*Room, error) {
	token, tokenErr := cleanSecret("stepup: Delegation.APIToken", d.APIToken)
	key, keyErr := cleanSecret("stepup: Delegation.WalletAPIKey", d.WalletAPIKey)
	switch {
	case tokenErr != nil || keyErr != nil:
		return nil, errors.Join(tokenErr, keyErr)
	case !strings.HasPrefix(token, apiTokenPrefix):
		return nil, errors.New("stepup: Delegation.APIToken must be an API token, which starts with dyn_")
	case body.RoomID != "" || body.BitcoinConfig != nil:
		return nil, errors.New("stepup: delegated signing takes no RoomID and no BitcoinConfig")
	}
	return c.openRoom(ctx, call{
		area: serverArea, path: "waas/" + walletID + "/delegatedAccess/signMessage", in: body, op: op, secrets: []string{token, key},
		header: http.Header{headerAuthorization: {bearerPrefix + token}, headerWalletKey: {key}},
	})
}

// Format prints the delegation without its secrets.
func (d Delegation) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "Delegation{APIToken: %s, WalletAPIKey: %s}", text.Hide(d.APIToken), text.Hide(d.WalletAPIKey))
}

// LogValue logs what Format prints.
func (d Delegation) LogValue() slog.Value { return printed(d) }

// LogValue logs the wallet, and neither the message nor the delegation's secrets.
func (r SignRequest) LogValue() slog.Value {
	return slog.GroupValue(slog.String("wallet", r.WalletID), slog.Bool("delegated", r.Delegation != Delegation{}))
}

// EmbeddedWallet is a wallet whose key Dynamic splits into shares.
type EmbeddedWallet struct {
	Address string
	Chain   Chain
	// Path is the derivation path. It is empty if the key is not derived.
	Path []uint32
}

// EmbeddedWallet reads one of the signed-in user's embedded wallets or, if d is
// set, a wallet that was delegated to the app.
func (c *Client) EmbeddedWallet(ctx context.Context, walletID string, d Delegation) (EmbeddedWallet, error) {
	id, err := cleanID("stepup: the wallet id", walletID)
	if err != nil {
		return EmbeddedWallet{}, errs.Mark(err, ErrInvalidInput)
	}
	if d != (Delegation{}) {
		var reply wire.DelegatedWallet
		if _, err := c.fetch(ctx, call{
			method: http.MethodGet, area: serverArea, path: "waas/" + id, out: &reply, pinned: true,
			header: http.Header{headerAuthorization: {bearerPrefix + d.APIToken}},
		}); err != nil {
			return EmbeddedWallet{}, err
		}
		chain := map[string]Chain{"EVM": ChainEVM, "SVM": ChainSolana, "SOL": ChainSolana}[reply.Wallet.Chain]
		return embeddedWallet(reply.Wallet.Address, chain, reply.Wallet.DerivationPath)
	}
	var user wire.User
	if err := c.doAsUser(ctx, call{method: http.MethodGet, path: "users", out: &user}); err != nil {
		return EmbeddedWallet{}, err
	}
	for _, cred := range user.Credentials {
		if cred.ID == id && credentialFrom(cred).Embedded {
			return embeddedWallet(cred.Address, Chain(cred.Chain), cred.WalletProperties.DerivationPath)
		}
	}
	return EmbeddedWallet{}, errs.Invalid("stepup: the user has no embedded wallet %s: Credentials lists the ids", id)
}

func embeddedWallet(address string, chain Chain, path string) (EmbeddedWallet, error) {
	steps, ok := wire.ParsePath(path)
	if !ok || address == "" {
		return EmbeddedWallet{}, errors.New("stepup: the server gave no address for the wallet, or a malformed derivation path")
	}
	return EmbeddedWallet{Address: address, Chain: chain, Path: steps}, nil
}
