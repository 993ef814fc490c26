package bot

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/stepup-go/stepup/delegation"
)

// latestGrant keeps one wallet's decrypted grant in step with the store.
type latestGrant struct {
	receiver *delegation.Receiver

	mu    sync.Mutex
	grant delegation.Grant // after a revocation, only its ids
}

// get reads the store once, unless the delegation has changed.
func (l *latestGrant) get(ctx context.Context) (delegation.Grant, error) {
	l.mu.Lock()
	held := l.grant
	l.mu.Unlock()
	if err := l.receiver.Check(ctx, held); !errors.Is(err, delegation.ErrNotDelegated) {
		return held, err
	}

	next, err := l.receiver.Grant(ctx, held.WalletID)
	if err == nil && next.UserID != held.UserID { // the Wallet has the last owner's client
		err = fmt.Errorf("bot: wallet %s has another owner now, so get it from Bot.Wallet again: %w",
			held.WalletID, delegation.ErrNotDelegated)
	}
	if err != nil {
		next = delegation.Grant{WalletID: held.WalletID, UserID: held.UserID}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.grant = next
	return next, err
}
