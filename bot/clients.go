package bot

import (
	"context"
	"fmt"
	"net/http"
	"runtime"
	"sync"
	"weak"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/queue"
)

type ownerFunc = func(ctx context.Context, userID string, cfg *stepup.Config) error

// clients gives all of an owner's wallets the same client.
type clients struct {
	// shared has no session. It serves every owner if there is no Config.Owner.
	shared *stepup.Client

	base   stepup.Config
	owner  ownerFunc
	making queue.Queue[*stepup.Client]
	// made has a weak.Pointer for each user id. So a client lasts exactly as long as one
	// of its wallets does, in the cache or in the app's hands.
	made sync.Map
}

func newClients(base stepup.Config, owner ownerFunc) (*clients, error) {
	base.SessionKey = nil // one key must not serve many users
	if base.Header = base.Header.Clone(); base.Header == nil {
		base.Header = http.Header{}
	}
	shared, err := stepup.New(base)
	return &clients{shared: shared, base: base, owner: owner}, err
}

func (c *clients) of(ctx context.Context, userID string) (*stepup.Client, error) {
	if c.owner == nil {
		return c.shared, nil
	}
	return c.making.Do(ctx, userID, func(ctx context.Context) (*stepup.Client, error) {
		if entry, ok := c.made.Load(userID); ok {
			if client := entry.(weak.Pointer[stepup.Client]).Value(); client != nil {
				return client, nil
			}
		}
		ctx, cancel := context.WithTimeout(ctx, openTimeout)
		defer cancel()
		client, err := guard.Go(ctx, "it", func() (*stepup.Client, error) { return c.create(ctx, userID) })
		if err != nil {
			return nil, fmt.Errorf("bot: Config.Owner, for user %s: %w", userID, err)
		}
		entry := weak.Make(client)
		c.made.Store(userID, entry)
		runtime.AddCleanup(client, func(id string) { c.made.CompareAndDelete(id, entry) }, userID)
		return client, nil
	})
}

func (c *clients) create(ctx context.Context, userID string) (*stepup.Client, error) {
	cfg := c.base
	cfg.Header = cfg.Header.Clone()
	if err := c.owner(ctx, userID, &cfg); err != nil {
		return nil, err
	}
	return stepup.New(cfg)
}
