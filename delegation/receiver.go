// Package delegation receives the wallets that users delegate to an app.
//
// When a user lets an app sign with their embedded wallet, Dynamic posts a
// webhook to the app. It holds a share of the wallet's key and an API key for
// that wallet, both encrypted to the app's RSA key. Dynamic posts another
// webhook when the user revokes the delegation.
//
// A [Receiver] is the handler for those webhooks. It keeps each share in a
// [Store], still encrypted, and decrypts it when the app asks for a [Grant]. The
// package bot signs with all of a Receiver's wallets, and the package wallet with
// one grant.
//
// This package follows Dynamic's documentation. It has not received a webhook
// from Dynamic's live service.
package delegation

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

// deliveryTimeout bounds the decryption and the storing of one event.
const deliveryTimeout = 10 * time.Second

// ErrNotDelegated means that a wallet was never delegated to the app, or that
// the delegation has ended.
var ErrNotDelegated = errors.New("the wallet is not delegated to this app: ask its owner to delegate it")

// Config sets up a Receiver. The first four fields are required.
type Config struct {
	// EnvironmentID names the Dynamic environment whose events are accepted.
	EnvironmentID string
	// Secret is the webhook's secret, from Dynamic's dashboard.
	Secret string
	// Key is the RSA key that Dynamic encrypts shares to. [ParseKey] reads one
	// from a PEM file. A key in a key management service will also do, if it can
	// decrypt RSA-OAEP with SHA-256.
	Key crypto.Decrypter
	// Store keeps the shares. It has no default, because Dynamic's API has no
	// route that gives a lost share back.
	Store Store

	// OldSecrets are accepted beside Secret, while the webhook's secret is being
	// changed. An empty one verifies nothing.
	OldSecrets []string
	// OldKeys are tried after Key, while the RSA key is being changed. An event that
	// one of them opens is stored under Key. See [Receiver.Rewrap].
	OldKeys []crypto.Decrypter

	// OnChange, if it is set, is told that a wallet may have been delegated or
	// revoked; [Receiver.Grant] says which. It runs after each event is stored,
	// repeats included, and only in the process that received the event. Dynamic
	// waits for its answer meanwhile, so OnChange must return quickly.
	OnChange func(walletID string)
	// Logger is told of each delivery, and never of a secret. The default is silent.
	Logger *slog.Logger
}

// Format prints the configuration without its secret or its key.
func (cfg Config) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "delegation.Config{EnvironmentID: %q, Secret: %s}",
		text.Scrub(cfg.EnvironmentID), text.Hide(cfg.Secret))
}

// LogValue logs what Format prints.
func (cfg Config) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(cfg)) }

// Receiver is the http.Handler for Dynamic's delegation webhooks. It is safe for
// concurrent use, and any number of receivers may share a store.
type Receiver struct {
	webhook  *webhook
	records  records
	keys     keySet
	onChange func(walletID string)
	log      *slog.Logger
}

// New checks cfg and returns a receiver. It does not touch the store.
func New(cfg Config) (*Receiver, error) {
	environmentID := strings.ToLower(text.Unquote(cfg.EnvironmentID))
	switch {
	case !isID(environmentID):
		return nil, errs.Invalid("delegation: Config.EnvironmentID must be the id from Dynamic's dashboard")
	case text.Unquote(cfg.Secret) == "":
		return nil, errs.Invalid("delegation: Config.Secret is empty: copy the webhook's secret from Dynamic's dashboard")
	case cfg.Store == nil:
		return nil, errs.Invalid("delegation: Config.Store is nil: use delegation.Dir, or the Redis store")
	}
	log, store := cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), cfg.Store
	if d, ok := store.(*dir); ok {
		if d.path == "" {
			return nil, errs.Invalid("delegation: the path given to Dir is empty")
		}
		store = d.loggingTo(log)
	}
	keys, err := newKeySet(cfg.Key, cfg.OldKeys)
	if err != nil {
		return nil, err
	}
	return &Receiver{
		webhook:  newWebhook(environmentID, append([]string{cfg.Secret}, cfg.OldSecrets...), log),
		records:  records{environmentID: environmentID, store: store},
		keys:     keys,
		onChange: cfg.OnChange,
		log:      log,
	}, nil
}

// ServeHTTP takes one delivery, and answers:
//   - 200 once a delegation or a revocation is stored, or a later event of that wallet is.
//     Dynamic's other events get 200 too, and are ignored.
//   - 400 if the body is signed but is not JSON, or lacks a valid wallet id, a timestamp
//     with a zone, or a delegation's two encrypted values.
//   - 401 if the signature, which is checked in constant time, is missing or wrong.
//   - 403 if the event names another environment. A revocation may name none.
//   - 405 if the request is not a POST, and 413 if its body is over 1 MiB.
//   - 500 if no key decrypts the share, or a middleware has already read the body.
//   - 503 if the store fails, or the wallet's record is damaged or from a newer release.
//
// Decrypting and storing one event may take 10 seconds together. The cause of a 5xx goes
// to Config.Logger. Dynamic retries after a failure, but only a few times.
//
// Each wallet keeps one event, whatever the order of delivery. That is the one with the
// later timestamp, to the nanosecond. At the same instant a revocation is kept over a
// delegation, and of two delegations the one with the greater digest. If Dynamic refuses
// that one, have the user delegate again.
//
// A ping gets 200 whatever its signature, because Dynamic sends the first one
// before it shows the secret.
func (r *Receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	ctx := req.Context()
	rec, refused := r.webhook.read(w, req)
	if refused == nil && rec != nil {
		refused = r.save(ctx, rec)
	}
	switch {
	case refused != nil:
		refused.log(ctx, r.log)
		http.Error(w, refused.reason, refused.status)
		return
	case rec == nil:
		r.log.DebugContext(ctx, "delegation event ignored")
	case r.onChange != nil:
		r.onChange(rec.WalletID)
	}
	w.WriteHeader(http.StatusOK)
}

func (r *Receiver) save(ctx context.Context, rec *record) *refusal {
	start, userID := time.Now(), rec.UserID
	ctx, cancel := context.WithTimeout(ctx, deliveryTimeout)
	defer cancel()
	// A share that cannot be used must not replace one that can. Refusing it also
	// shows a wrong key while Dynamic is still willing to send the event again.
	if !rec.Revoked {
		rewrapped, err := r.keys.rewrap(ctx, rec)
		if err != nil {
			return &refusal{http.StatusInternalServerError, "the share could not be decrypted", err}
		}
		rec = cmp.Or(rewrapped, rec)
	}
	current, err := r.records.update(ctx, rec.WalletID, func(stored *record) (*record, error) {
		if stored == nil {
			return rec, nil
		}
		userID = cmp.Or(userID, stored.UserID) // a revocation names none
		if stored.supersedes(rec) {
			return nil, nil
		}
		return rec, nil
	})
	if err != nil {
		return &refusal{http.StatusServiceUnavailable, "the event could not be stored", err}
	}
	r.log.InfoContext(ctx, "delegation event stored",
		"wallet", rec.WalletID, "user", userID, "duration", time.Since(start),
		"revoked", rec.Revoked, "superseded", !current)
	return nil
}

// Grant reads a wallet's delegation from the store and decrypts it. The error
// matches ErrNotDelegated if there is none, or if it was revoked.
func (r *Receiver) Grant(ctx context.Context, walletID string) (Grant, error) {
	rec, err := r.delegated(ctx, walletID)
	if err != nil {
		return Grant{}, err
	}
	return r.keys.grant(ctx, rec)
}

// Check returns nil if g, which came from [Receiver.Grant], is still the
// wallet's delegation. The error matches ErrNotDelegated if the owner has revoked
// it, or has delegated the wallet again, in which case Grant returns the new one.
//
// Check reads the store once and decrypts nothing, so a bot can call it before
// every signature. It sees the events of every receiver that shares the store.
// If the store cannot be read, the error is the store's, and not ErrNotDelegated.
func (r *Receiver) Check(ctx context.Context, g Grant) error {
	rec, err := r.delegated(ctx, g.WalletID)
	if err == nil && rec.digest() != g.digest {
		const replaced = "delegation: wallet %s was delegated again: call Grant for its new share"
		return errs.Mark(fmt.Errorf(replaced, rec.WalletID), ErrNotDelegated)
	}
	return err
}

func (r *Receiver) delegated(ctx context.Context, walletID string) (*record, error) {
	walletID, ok := cleanWalletID(walletID)
	if !ok {
		return nil, errWalletID
	}
	rec, _, err := r.records.load(ctx, r.records.name(walletID))
	if err == nil && (rec == nil || rec.Revoked) {
		return nil, fmt.Errorf("delegation: wallet %s: %w", walletID, ErrNotDelegated)
	}
	return rec, err
}

// Forget removes a wallet's share and API key from the store, as a revocation does.
// A repeat of the delegation's webhook does not bring them back, but a later
// delegation counts. Forget is safe to repeat, and does nothing for an unknown wallet.
//
// It does not tell Dynamic or Config.OnChange. To give a delegation up at Dynamic
// too, use Revoke in the package bot.
func (r *Receiver) Forget(ctx context.Context, walletID string) error {
	walletID, ok := cleanWalletID(walletID)
	if !ok {
		return errWalletID
	}
	_, err := r.records.update(ctx, walletID, func(stored *record) (*record, error) {
		if stored == nil {
			return nil, nil
		}
		return stored.revocation(), nil
	})
	return err
}

// List yields the wallets that are delegated now, in no useful order. It reads every
// record of the environment, a few at a time, and decrypts nothing.
//
// For a record that cannot be read, List yields an error and goes on. If the store
// is unavailable or ctx ends, it yields that error and stops.
func (r *Receiver) List(ctx context.Context) iter.Seq2[Info, error] {
	return func(yield func(Info, error) bool) {
		for rec, err := range r.records.delegations(ctx) {
			var info Info
			if err == nil {
				info = newInfo(rec)
			}
			if !yield(info, err) {
				return
			}
		}
	}
}

// Wallets returns the sorted ids of the wallets that [Receiver.List] yields. If
// some records cannot be read, it returns the other ids along with an error.
func (r *Receiver) Wallets(ctx context.Context) ([]string, error) {
	var ids []string
	var failures []error
	for info, err := range r.List(ctx) {
		if err != nil {
			failures = append(failures, err)
		} else {
			ids = append(ids, info.WalletID)
		}
	}
	slices.Sort(ids)
	return ids, errors.Join(failures...)
}

// Rewrap encrypts every stored share to Config.Key, and returns how many records it
// changed. Config.OldKeys can go once Dynamic and every replica use Key, and Rewrap
// returns 0 and no error.
//
// It is safe to interrupt, to repeat, and to run while webhooks arrive. A Grant from
// before still passes Check. A record that cannot be read, or that no key opens, is
// left as it is and named in the error, and the others are still changed.
func (r *Receiver) Rewrap(ctx context.Context) (changed int, err error) {
	rewrap := func(stored *record) (*record, error) {
		if stored == nil || stored.Revoked {
			return nil, nil
		}
		return r.keys.rewrap(ctx, stored)
	}
	var failures []error
	for info, err := range r.List(ctx) {
		var wrote bool
		if err == nil {
			wrote, err = r.records.update(ctx, info.WalletID, rewrap)
		}
		if wrote {
			changed++
		}
		if failures = append(failures, err); isOutage(ctx, err) {
			break
		}
	}
	return changed, errors.Join(failures...)
}

// Format prints the receiver without its secret or its key.
func (r *Receiver) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "delegation.Receiver{EnvironmentID: %q}", r.records.environmentID)
}
