package delegation

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"log/slog"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
)

// Info describes a delegated wallet. Its fields are those of [Grant], and hold no secret.
type Info struct {
	WalletID, UserID, Address string
	Chain                     stepup.Chain
}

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
	// ShareSetID goes in stepup.Delegation too. It tells Dynamic which of the wallet's
	// sets of shares Share belongs to, and is empty if the stored event names none.
	ShareSetID string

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

func newInfo(rec *record) Info {
	chain := cmp.Or(chains[rec.Chain], stepup.Chain(rec.Chain))
	return Info{WalletID: rec.WalletID, UserID: rec.UserID, Address: rec.Address, Chain: chain}
}

func newGrant(rec *record, share, apiKey []byte) Grant {
	info := newInfo(rec)
	return Grant{
		WalletID:     info.WalletID,
		UserID:       info.UserID,
		Address:      info.Address,
		Chain:        info.Chain,
		Share:        mpc.NewShare(share),
		WalletAPIKey: string(apiKey),
		ShareSetID:   rec.ShareSetID,
		digest:       rec.digest(),
	}
}
