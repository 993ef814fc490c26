// Package bot signs with the wallets that users have delegated to an app.
//
// A [Bot] opens each wallet once, from what a [delegation.Receiver] has stored. It puts
// the app's limits in front of every signature, follows an owner who delegates again,
// and stops as soon as a revocation is stored. docs/signing-bot.md is its guide.
package bot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/queue"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/wallet"
)

const (
	maxWallets = 10_000
	// openTimeout bounds the opening of a wallet, and Config.Owner. Callers share both, so
	// on a busy bot one that hangs would otherwise never lose its last caller.
	openTimeout = 30 * time.Second
	// forgetTimeout bounds how long a store that hangs keeps Revoke from telling Dynamic.
	forgetTimeout = 10 * time.Second
)

// Config sets up a Bot. Only Done and Owner are optional.
type Config struct {
	// Client is what every owner's client shares. Session, Store, Prompt and Identity
	// must be unset, and SessionKey is ignored, because each belongs to one user. Its
	// Logger gets one line for each signature, refusal and revocation.
	Client stepup.Config
	// APIToken is the environment's, and starts with dyn_.
	APIToken string
	// Receiver holds the delegations.
	Receiver *delegation.Receiver
	// Party joins the rooms. The package mpc/node has the real one.
	Party mpc.Party

	// Approve holds the bot's limits. It runs before every signature, as
	// [wallet.Config.Approve] does, and only while the wallet is delegated.
	Approve func(context.Context, Request) error
	// Done is told how each call that Approve allowed has ended, as [wallet.Config.Done] is.
	Done func(context.Context, Request, error)
	// Owner, if set, completes the configuration of one owner's client, such as with an
	// Identity and a Prompt where wallet:sign is enforced. It gets its own copy of Header.
	// An owner's wallets share that client. Owner has 30 seconds, and is asked again after a failure.
	Owner func(ctx context.Context, userID string, cfg *stepup.Config) error
}

// Format prints the configuration without its secrets.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "bot.Config{Client: %v, APIToken: %s}", cfg.Client, text.Hide(cfg.APIToken))
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(cfg)) }

func (cfg Config) validate() error {
	c := cfg.Client
	hasIdentity := c.Identity.Method != nil || c.Identity.Credential != stepup.Credential{}
	switch {
	case c.Session != "" || c.Store != nil || c.Prompt != nil || hasIdentity:
		return errs.Invalid("bot: leave Session, Store, Prompt and Identity unset in Config.Client, " +
			"which every owner shares: set them in Config.Owner")
	case cfg.Receiver == nil:
		return errs.Invalid("bot: Config.Receiver is nil: make one with delegation.New")
	case guard.IsNil(cfg.Party):
		return errs.Invalid("bot: Config.Party is nil: the package mpc/node has one")
	case cfg.Approve == nil:
		return errs.Invalid("bot: Config.Approve is nil: it must say what the bot may sign")
	}
	_, err := input.APIToken("bot: Config.APIToken", cfg.APIToken)
	return err
}

// Request is what Config.Approve is asked to allow, and for whom.
type Request struct {
	wallet.Request
	WalletID, UserID string
}

// Bot signs for many owners. It is safe for concurrent use, and needs no closing.
type Bot struct {
	cfg     *Config // a pointer, so that fmt never reaches its secrets
	clients *clients
	wallets *lru.Cache[string, *wallet.Wallet]
	opening queue.Queue[*wallet.Wallet]
	log     *slog.Logger
}

// New checks cfg and returns a bot. It makes no request.
func New(cfg Config) (*Bot, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	clients, err := newClients(cfg.Client, cfg.Owner)
	if err != nil {
		return nil, fmt.Errorf("bot: Config.Client: %w", err)
	}
	wallets, err := lru.New[string, *wallet.Wallet](maxWallets)
	if err != nil {
		return nil, err
	}
	log := cmp.Or(cfg.Client.Logger, slog.New(slog.DiscardHandler))
	return &Bot{cfg: &cfg, clients: clients, wallets: wallets, log: log}, nil
}

// Format prints nothing that the bot holds.
func (*Bot) Format(f fmt.State, _ rune) { fmt.Fprint(f, "bot.Bot") }

// Wallet returns a delegated wallet, opened once and kept in a cache of 10,000. The
// Wallet stays good when its owner delegates again, and after it has left the cache.
//
// Each signature reads the store twice: before Approve, and just before its request
// leaves. So once a revocation is stored, on any replica, no request for a signature
// leaves, even from a call that was waiting for its proof. The error then matches
// [delegation.ErrNotDelegated], as does Wallet's own for a wallet that is not in the
// cache. If the store cannot be read, nothing is sent.
func (b *Bot) Wallet(ctx context.Context, walletID string) (*wallet.Wallet, error) {
	walletID = input.Canonical(walletID)
	if w, ok := b.wallets.Get(walletID); ok {
		return w, nil
	}
	return b.opening.Do(ctx, walletID, func(ctx context.Context) (*wallet.Wallet, error) {
		if w, ok := b.wallets.Get(walletID); ok {
			return w, nil
		}
		ctx, cancel := context.WithTimeout(ctx, openTimeout)
		defer cancel()
		start := time.Now()
		grant, err := b.cfg.Receiver.Grant(ctx, walletID)
		var w *wallet.Wallet
		if err == nil {
			w, err = b.open(ctx, grant)
		}
		if err != nil {
			b.log.InfoContext(ctx, "wallet not opened", "wallet", text.Scrub(walletID),
				"user", grant.UserID, "duration", time.Since(start), "error", err)
			return nil, err
		}
		b.wallets.Add(walletID, w)
		return w, nil
	})
}

func (b *Bot) open(ctx context.Context, grant delegation.Grant) (*wallet.Wallet, error) {
	walletID, userID := grant.WalletID, grant.UserID
	client, err := b.clients.of(ctx, userID)
	if err != nil {
		return nil, err
	}
	latest := &latestGrant{receiver: b.cfg.Receiver, grant: grant}
	cfg := wallet.Config{
		Client: client, Party: b.cfg.Party, ID: walletID, Logger: b.log.With("user", userID),
		Current: func(ctx context.Context) (mpc.Share, stepup.Delegation, error) {
			g, err := latest.get(ctx)
			if errors.Is(err, delegation.ErrNotDelegated) {
				b.wallets.Remove(walletID)
			}
			d := stepup.Delegation{APIToken: b.cfg.APIToken, WalletAPIKey: g.WalletAPIKey, ShareSetID: g.ShareSetID}
			return g.Share, d, err
		},
		Approve: func(ctx context.Context, r wallet.Request) error {
			return b.cfg.Approve(ctx, Request{r, walletID, userID})
		},
	}
	if b.cfg.Done != nil {
		cfg.Done = func(ctx context.Context, r wallet.Request, err error) {
			b.cfg.Done(ctx, Request{r, walletID, userID}, err)
		}
	}
	return wallet.Open(ctx, cfg)
}

// Revoke gives a delegation up. It removes the share here first, and then tells Dynamic,
// even if the store has failed or holds nothing. It is safe to repeat, so repeat it after
// an error. If the owner delegates the wallet again later, that counts.
func (b *Bot) Revoke(ctx context.Context, walletID string) error {
	start, walletID := time.Now(), input.Canonical(walletID)
	userID, err := b.forget(ctx, walletID)
	err = errors.Join(err, b.clients.shared.RevokeDelegation(ctx, walletID, b.cfg.APIToken))
	log := b.log.With("wallet", text.Scrub(walletID), "user", userID, "duration", time.Since(start))
	if err != nil {
		log.WarnContext(ctx, "delegation not given up", "error", err)
	} else {
		log.InfoContext(ctx, "delegation given up")
	}
	return err
}

// forget removes a share from the store and the cache, and returns its owner if that is
// known. It leaves at least half of ctx's time for telling Dynamic.
func (b *Bot) forget(ctx context.Context, walletID string) (userID string, err error) {
	defer b.wallets.Remove(walletID)
	limit := forgetTimeout
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)/2)
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return guard.Go(ctx, "bot: the store", func() (string, error) {
		looking, stop := context.WithTimeout(ctx, limit/2)
		defer stop()
		grant, _ := b.cfg.Receiver.Grant(looking, walletID) // only for the log
		return grant.UserID, b.cfg.Receiver.Forget(ctx, walletID)
	})
}

// Ready reports whether the store and the Party answer, for a health check. It makes no
// request to Dynamic. The Party is asked only if it has the method
//
//	Ready(context.Context) error
func (b *Bot) Ready(ctx context.Context) error {
	_, err := guard.Go(ctx, "it", func() (struct{}, error) {
		return struct{}{}, b.cfg.Receiver.Check(ctx, delegation.Grant{WalletID: "health-check"})
	})
	if err != nil && !errors.Is(err, delegation.ErrNotDelegated) {
		return fmt.Errorf("bot: the store is not ready: %w", err)
	}
	party, ok := b.cfg.Party.(interface{ Ready(context.Context) error })
	if !ok {
		return nil
	}
	if _, err := guard.Go(ctx, "it", func() (struct{}, error) { return struct{}{}, party.Ready(ctx) }); err != nil {
		return fmt.Errorf("bot: the Party is not ready: %w", err)
	}
	return nil
}
