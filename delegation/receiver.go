// Package delegation receives the wallets that users delegate to an app.
//
// When a user lets an app sign with their embedded wallet, Dynamic posts a
// webhook to the app. It holds a share of the wallet's key and an API key for
// that wallet, both encrypted to the app's RSA key. Dynamic posts another
// webhook when the user revokes the delegation.
//
// A [Receiver] is the handler for those webhooks. It keeps each share in a
// [Store], still encrypted, and decrypts it when the app asks for a [Grant]. The
// package wallet signs with a grant.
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
	// Store keeps the shares. It has no default, because a share that is lost
	// cannot be fetched again.
	Store Store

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
	key      crypto.Decrypter
	onChange func(walletID string)
	log      *slog.Logger
}

// New checks cfg and returns a receiver. It does not touch the store.
func New(cfg Config) (*Receiver, error) {
	environmentID := strings.ToLower(text.Unquote(cfg.EnvironmentID))
	secret := text.Unquote(cfg.Secret)
	switch {
	case !isID(environmentID):
		return nil, errs.Invalid("delegation: Config.EnvironmentID must be the id from Dynamic's dashboard")
	case secret == "":
		return nil, errs.Invalid("delegation: Config.Secret is empty: copy the webhook's secret from Dynamic's dashboard")
	case cfg.Store == nil:
		return nil, errs.Invalid("delegation: Config.Store is nil: use delegation.Dir, or the Redis store")
	}
	if d, ok := cfg.Store.(*dir); ok && d.path == "" {
		return nil, errs.Invalid("delegation: the path given to Dir is empty")
	}
	if err := checkKey(cfg.Key); err != nil {
		return nil, errs.Invalid("delegation: Config.Key %w", err)
	}
	return &Receiver{
		webhook:  &webhook{environmentID: environmentID, secret: &secret},
		records:  records{environmentID: environmentID, store: cfg.Store},
		key:      cfg.Key,
		onChange: cfg.OnChange,
		log:      cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
	}, nil
}

// ServeHTTP takes one delivery, of at most 1 MiB. It answers 200 once a
// delegation or a revocation is stored, and also to Dynamic's other events,
// which it ignores. It answers 4xx to a request that is not a signed event of
// this environment, and 5xx if the share does not decrypt or the store fails.
// Dynamic sends an event again after any answer but 200.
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
	ctx, cancel := context.WithTimeout(ctx, deliveryTimeout)
	defer cancel()
	// A share that cannot be used must not replace one that can. Refusing it also
	// shows a wrong key while Dynamic is still willing to send the event again.
	if !rec.Revoked {
		if _, err := openGrant(ctx, r.key, rec); err != nil {
			return &refusal{http.StatusInternalServerError, "the share could not be decrypted", err}
		}
	}
	current, err := r.records.merge(ctx, rec)
	if err != nil {
		return &refusal{http.StatusServiceUnavailable, "the event could not be stored", err}
	}
	r.log.InfoContext(ctx, "delegation event stored",
		"wallet", rec.WalletID, "revoked", rec.Revoked, "superseded", !current)
	return nil
}

// Grant reads a wallet's delegation from the store and decrypts it. The error
// matches ErrNotDelegated if there is none, or if it was revoked.
func (r *Receiver) Grant(ctx context.Context, walletID string) (Grant, error) {
	rec, err := r.delegated(ctx, walletID)
	if err != nil {
		return Grant{}, err
	}
	return openGrant(ctx, r.key, rec)
}

// Check returns nil if g, which came from [Receiver.Grant], is still the
// wallet's delegation. The error matches ErrNotDelegated if the owner has revoked
// it, or has delegated the wallet again, in which case Grant returns the new one.
//
// Check reads the store once and decrypts nothing, so a bot can call it before
// every signature. It sees the events of every receiver that shares the store.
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
		return nil, errs.Invalid("delegation: a wallet id must be 1 to 128 letters, digits, - and _")
	}
	rec, err := r.records.get(ctx, walletID)
	if err == nil && (rec == nil || rec.Revoked) {
		return nil, fmt.Errorf("delegation: wallet %s: %w", walletID, ErrNotDelegated)
	}
	return rec, err
}

// Wallets returns the sorted ids of the wallets that are delegated now. It reads
// every record of the environment, so it suits a program's start. If some
// records are damaged, it returns the other ids along with an error.
func (r *Receiver) Wallets(ctx context.Context) ([]string, error) {
	all, err := r.records.all(ctx)
	var ids []string
	for _, rec := range all {
		if !rec.Revoked {
			ids = append(ids, rec.WalletID)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids), err
}

// Format prints the receiver without its secret or its key.
func (r *Receiver) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "delegation.Receiver{EnvironmentID: %q}", r.records.environmentID)
}
