package stepup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/input"
	"github.com/stepup-go/stepup/internal/session"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// Backup is Dynamic's encrypted copy of a wallet's share. One with no password is as
// secret as the share, so fmt, slog and encoding/json show none of it.
type Backup struct {
	// HasPassword says that the user chose a password. Otherwise the password is
	// EnvironmentID, or is empty.
	HasPassword   bool
	EnvironmentID string

	envelope *string // fmt shows only the pointer, even inside another package's struct
}

// Envelope returns the encrypted share, as Dynamic stores it.
func (b Backup) Envelope() string {
	if b.envelope == nil {
		return ""
	}
	return *b.envelope
}

// Format prints the backup without its envelope.
func (b Backup) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "Backup{HasPassword: %t}", b.HasPassword) }

// LogValue logs what Format prints.
func (b Backup) LogValue() slog.Value { return printed(b) }

// backups fetches backups from the host that keeps them.
type backups struct {
	environmentID string
	sessions      *session.Manager
	gated         *caller
}

func (b backups) fetch(ctx context.Context, w EmbeddedWallet, header http.Header) (Backup, error) {
	header, err := input.Header("stepup: the backup host's header", header)
	if err != nil {
		return Backup{}, err
	}
	id, err := input.ID("the wallet id", w.id)
	if err != nil {
		return Backup{}, errs.Invalid("stepup: only a wallet that Client.EmbeddedWallet read for its owner has a backup")
	}
	snap, err := b.sessions.Require(ctx)
	if err != nil {
		return Backup{}, err
	}
	bound, err := b.gated.api.CanRestore(snap.Session.JWT())
	if err != nil {
		return Backup{}, errs.Step("", err)
	}
	// A wallet may have two shares at Dynamic, which together make the key. Fetch only one.
	i := slices.IndexFunc(w.keyShares, isAtDynamic)
	if i < 0 {
		return Backup{}, noBackup(w.keyShares)
	}
	listed := w.keyShares[i]
	var reply wire.Recovered
	call := api.Call{
		Method: http.MethodPost, Area: api.Backup, Path: "waas/" + id + "/keyShares/recover", Header: header,
		In: wire.Recover{KeyShareIDs: []string{cmp.Or(listed.ExternalID, listed.ID)}}, Out: &reply,
	}
	for _, values := range header {
		call.Secrets = append(call.Secrets, values...)
	}
	if err := b.send(ctx, snap, call); err != nil {
		return Backup{}, explainRestore(err, bound)
	}
	for _, share := range reply.KeyShares {
		if isAtDynamic(share) && share.Envelope != "" {
			return Backup{share.HasPassword, b.environmentID, &share.Envelope}, nil
		}
	}
	return Backup{}, noBackup(w.keyShares)
}

// send sends call, and once more if it got a 401 and the session has been replaced since.
func (b backups) send(ctx context.Context, snap session.Snapshot, call api.Call) error {
	_, snap, err := b.gated.fetch(ctx, snap, call, subject{})
	if statusOf(err) != http.StatusUnauthorized {
		return err
	}
	latest, latestErr := b.sessions.Latest(ctx, snap)
	if latestErr != nil || latest.Session.JWT() == snap.Session.JWT() {
		return cmp.Or(latestErr, err)
	}
	_, _, err = b.gated.fetch(ctx, latest, call, subject{})
	return err
}

// explainRestore adds the likely causes to a refusal. bound says that the session names
// the client's key.
func explainRestore(err error, bound bool) error {
	refusals := []int{http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden}
	switch {
	case !slices.Contains(refusals, statusOf(err)) || errors.Is(err, ErrStepUpRequired):
		return err
	case !bound:
		return errs.Invalid("%w; the session may have begun without Config.SessionKey, so sign in again with it", err)
	}
	return fmt.Errorf("%w; if a new session is refused too, check Config.BackupURL and the Party's BackupHeader", err)
}

func isAtDynamic(share wire.KeyShare) bool { return share.Location == "dynamic" }

// noBackup returns the error that says where else the wallet is backed up.
func noBackup(shares []wire.KeyShare) error {
	var places []string
	for _, share := range shares {
		if !isAtDynamic(share) && !slices.Contains(places, share.Location) {
			places = append(places, share.Location)
		}
	}
	if places == nil {
		return fmt.Errorf("stepup: %w; Dynamic knows of no other backup", errs.ErrNoBackup)
	}
	return fmt.Errorf("stepup: %w; its backups are in: %s", errs.ErrNoBackup, text.Scrub(strings.Join(places, ", ")))
}
