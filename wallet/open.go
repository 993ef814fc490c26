package wallet

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
)

// Config names a wallet and what is needed to use it. Client, Party and ID are
// required.
type Config struct {
	// Client makes every request to Dynamic, and steps up.
	Client *stepup.Client
	// Party joins the rooms. The package mpc/node has the real one.
	Party mpc.Party
	// ID is Dynamic's id for the wallet, which is not its address.
	ID string
	// Share is your share of the wallet's key, of up to 1 MiB. Of a list of shares the
	// first is used. It may be left empty for the signed-in user's own wallet: Open then
	// restores it from Dynamic's backup, and keeps it only in memory.
	Share mpc.Share
	// Password is asked only for a backup that has one. triesLeft is 3, 2 and 1. An
	// answer is tried exactly as it is first, and then without a line end or quotes, and
	// in the other Unicode forms. terminal.Password is a ready one.
	Password func(ctx context.Context, triesLeft int) (string, error)
	// Delegation is empty for the signed-in user's own wallet.
	Delegation stepup.Delegation
	// Current, if it is set, takes the place of Share and Delegation for a wallet whose
	// delegation can change. It is called before Approve, and again just before each
	// request for a signature leaves, which its error stops. The package bot sets it.
	Current func(context.Context) (mpc.Share, stepup.Delegation, error)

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
	// Logger gets one line for each call with valid input, and never a secret. The
	// default is silent.
	Logger *slog.Logger
}

func (c Config) validate() error {
	switch {
	case c.Client == nil:
		return errs.Invalid("wallet: Config.Client is nil: make one with stepup.New")
	case c.Party == nil:
		return errs.Invalid("wallet: Config.Party is nil: the package mpc/node has one")
	case c.Current != nil && (access{c.Share, c.Delegation} != access{}):
		return errs.Invalid("wallet: Config.Current takes the place of Share and Delegation: leave them empty")
	case c.Share == mpc.Share{} && c.Delegation != stepup.Delegation{}:
		return errs.Invalid("wallet: Config.Share is empty: a delegated share cannot be restored, " +
			"so set the one from the webhook")
	}
	return nil
}

// Format prints the wallet's id, and nothing that could hold a secret.
func (c Config) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "wallet.Config{ID: %q}", c.ID) }

// LogValue logs what Format prints.
func (c Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(c)) }

// Open reads the wallet's address, chain and derivation path, in one request. It
// cannot tell whether a share is the right one: the first signature does.
//
// With no Share it restores the user's own, which needs stepup.Config.SessionKey. That
// takes two more requests, or three if the environment may use cookies, and a key
// derivation of up to 64 MiB; two of those run at a time. It can fail with
// [ErrNoBackup] or [ErrPassword]. If the Party has the method
//
//	BackupHeader(context.Context) (http.Header, error)
//
// the backup host is sent those headers. A share goes stale when another device
// refreshes the wallet. Ceremonies then fail, until you call Open again.
func Open(ctx context.Context, cfg Config) (*Wallet, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	held, err := cfg.firstAccess(ctx)
	if err != nil {
		return nil, err
	}
	embedded, err := cfg.Client.EmbeddedWallet(ctx, cfg.ID, held.delegation)
	if err != nil {
		return nil, err
	}
	if err := checkSigns(embedded); err != nil {
		return nil, err
	}
	account, err := parseAccount(embedded)
	if err != nil {
		return nil, err
	}
	c := &ceremonies{client: cfg.Client, party: cfg.Party, walletID: cfg.ID, wallet: embedded}
	if held.share == (mpc.Share{}) {
		held.share, err = restore(ctx, cfg, embedded)
	} else {
		err = checkForm(ctx, cfg.Party, c.newJob(held))
	}
	if err != nil {
		return nil, err
	}
	log := cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)).With("wallet", cfg.ID)
	a := approver{fixedAccess(held), cfg.Approve, cfg.Done, log}
	if cfg.Current != nil {
		c.current = currentAccess(cfg.Current)
		a.access = c.current
	}
	return &Wallet{account: account, ceremonies: c, approver: a}, nil
}

// firstAccess returns the access that the wallet is opened with. Its share is empty if
// that is to be restored.
func (c Config) firstAccess(ctx context.Context) (access, error) {
	if c.Current != nil {
		return currentAccess(c.Current)(ctx)
	}
	share, err := readShare(c.Share)
	return access{share, c.Delegation}, err
}

// checkSigns refuses the embedded wallets that no share can sign for.
func checkSigns(w stepup.EmbeddedWallet) error {
	switch {
	case w.Name != "" && !strings.EqualFold(w.Name, "dynamicwaas"):
		return errs.Invalid("wallet: %s is a %s wallet, which has no key share: only Dynamic's "+
			"own MPC wallets can sign or export here", text.Scrub(w.Address), text.Scrub(w.Name))
	case w.Variant == "ed25519Standard":
		return errs.Invalid("wallet: %s has the variant ed25519Standard, for which Dynamic's "+
			"MPC library has no signer", text.Scrub(w.Address))
	}
	return nil
}
