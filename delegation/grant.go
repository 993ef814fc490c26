package delegation

import (
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"fmt"
	"log/slog"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
)

// Grant is what an app needs to sign with a delegated wallet. It prints and logs
// without its secrets.
type Grant struct {
	WalletID, UserID, Address string
	// Chain is stepup.ChainEVM or stepup.ChainSolana. Any other chain has the name
	// that the webhook gave it.
	Chain stepup.Chain
	// Share is the app's share of the wallet's key. It can sign, but not export.
	Share mpc.Share
	// WalletAPIKey goes in stepup.Delegation, beside the environment's API token.
	// Like the share, it is left out of JSON.
	WalletAPIKey string `json:"-"`

	digest [sha256.Size]byte // of the record that it came from
}

// Format prints the grant without its secrets.
func (g Grant) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "delegation.Grant{WalletID: %q, UserID: %q, Address: %q, Chain: %q, WalletAPIKey: %s}",
		g.WalletID, g.UserID, g.Address, g.Chain, text.Hide(g.WalletAPIKey))
}

// LogValue logs what Format prints.
func (g Grant) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(g)) }

var chains = map[string]stepup.Chain{
	"EVM": stepup.ChainEVM,
	"SOL": stepup.ChainSolana,
	"SVM": stepup.ChainSolana,
}

// openGrant decrypts a delegation. A key may be a remote service, and its Decrypt
// takes no context, so it is not waited for beyond ctx.
func openGrant(ctx context.Context, key crypto.Decrypter, rec *record) (Grant, error) {
	grant, err := guard.Go(ctx, "Config.Key", func() (Grant, error) {
		share, err := rec.Share.open(key)
		if err != nil {
			return Grant{}, err
		}
		apiKey, err := rec.APIKey.open(key)
		if err != nil {
			return Grant{}, err
		}
		return Grant{
			WalletID:     rec.WalletID,
			UserID:       rec.UserID,
			Address:      rec.Address,
			Chain:        cmp.Or(chains[rec.Chain], stepup.Chain(rec.Chain)),
			Share:        mpc.NewShare(share),
			WalletAPIKey: string(apiKey),
			digest:       rec.digest(),
		}, nil
	})
	if err != nil {
		return Grant{}, fmt.Errorf("delegation: decrypting the share of wallet %s: %w", rec.WalletID, err)
	}
	return grant, nil
}
