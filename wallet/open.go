package wallet

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/mpc"
)

// Config names a wallet and what is needed to use it. Client, Party, ID and
// Share are required.
type Config struct {
	// Client makes every request to Dynamic, and steps up.
	Client *stepup.Client
	// Party joins the rooms. The package mpc/node has the real one.
	Party mpc.Party
	// ID is Dynamic's id for the wallet, which is not its address.
	ID string
	// Share is your share of the wallet's key.
	Share mpc.Share
	// Delegation is empty for the signed-in user's own wallet.
	Delegation stepup.Delegation

	// Approve, if set, runs before every signature and export, whether or not
	// step-up is needed, and before any request. It is the place for a bot's
	// limits. If it returns an error, the call ends with an error that wraps it.
	// Concurrent calls run it concurrently, and a repeated call runs it again.
	Approve func(context.Context, Request) error
	// Done, if set, runs once for each call that Approve allowed, or for every call
	// if Approve is nil, with that call's error. After an error no signature was
	// given out, so a bot can put back what Approve took from an allowance. A
	// [stepup.ChallengeError] is such an error, and the repeated call runs both again.
	//
	// The call waits for Done even past its deadline, and Done's context is never
	// cancelled. If Approve allows a call that has already returned, Done runs
	// then, with the context's error. If Done panics, the call fails.
	Done func(context.Context, Request, error)
}

func (c Config) validate() error {
	switch {
	case c.Client == nil:
		return errs.Invalid("wallet: Config.Client is nil: make one with stepup.New")
	case c.Party == nil:
		return errs.Invalid("wallet: Config.Party is nil: the package mpc/node has one")
	case c.Share == mpc.Share{}:
		return errs.Invalid("wallet: Config.Share is empty: set it to your share of the key")
	}
	return nil
}

// Format prints the wallet's id, and nothing that could hold a secret.
func (c Config) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "wallet.Config{ID: %q}", c.ID) }

// LogValue logs what Format prints.
func (c Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(c)) }

// Open reads the wallet's address, chain and derivation path, in one request.
// It cannot tell whether the share is the right one: the first signature does.
func Open(ctx context.Context, cfg Config) (*Wallet, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	embedded, err := cfg.Client.EmbeddedWallet(ctx, cfg.ID, cfg.Delegation)
	if err != nil {
		return nil, err
	}
	account, err := parseAccount(embedded)
	if err != nil {
		return nil, err
	}
	return &Wallet{
		account:  account,
		approver: approver{cfg.Approve, cfg.Done},
		ceremonies: &ceremonies{
			client: cfg.Client, party: cfg.Party, walletID: cfg.ID, delegation: &cfg.Delegation,
			job: mpc.Job{Chain: embedded.Chain, Share: cfg.Share, Path: embedded.Path},
		},
	}, nil
}
