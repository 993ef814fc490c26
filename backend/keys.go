package backend

import (
	"context"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/guard"
)

const (
	// Keys older than keysDue are fetched again in the background. After an idle spell
	// they may be older than keysStale, and may have been withdrawn long ago, so a
	// request then waits up to stalePatience for that fetch.
	keysDue       = 5 * time.Minute
	keysStale     = 10 * time.Minute
	stalePatience = 500 * time.Millisecond

	// fetchPause is the least time between fetches for unknown key ids. The pause
	// after a failed fetch doubles up to it, from one second.
	fetchPause   = 10 * time.Second
	fetchTimeout = 5 * time.Second

	maxKeySet = 1 << 20
)

var (
	errNoKeys     = errors.New("backend: Dynamic's signing keys could not be fetched")
	errUnknownKey = errors.New("its key is not one of this environment's")
)

// keySet holds the environment's public keys. It runs one fetch at a time, and
// only when a request calls for it.
type keySet struct {
	download func(context.Context) (map[string]*rsa.PublicKey, error)
	now      func() time.Time
	logger   *slog.Logger

	mu         sync.Mutex
	keys       map[string]*rsa.PublicKey // by key id
	fetchedAt  time.Time
	searchedAt time.Time // when an unknown key id last caused a fetch
	failure    keyFailure
	fetching   *keyFetch
}

// keyFailure describes the last fetch if it failed, and is zero otherwise.
type keyFailure struct {
	err   error
	at    time.Time
	pause time.Duration
}

type keyFetch struct {
	done       <-chan struct{}
	doneOrSlow <-chan struct{}
}

// key returns the key that has this id. It waits for one fetch at most, and calls
// an id unknown only if the last fetch succeeded.
func (s *keySet) key(ctx context.Context, id string) (*rsa.PublicKey, error) {
	if wait := s.fetchIfNeeded(id); wait != nil {
		select {
		case <-wait:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch key := s.keys[id]; {
	case key != nil:
		return key, nil
	case s.failure.err != nil: // the key may be a new one, so the session may be good
		return nil, fmt.Errorf("%w: %w", errNoKeys, s.failure.err)
	}
	return nil, errUnknownKey
}

// fetchIfNeeded returns what a request with this key id must wait for, or nil.
func (s *keySet) fetchIfNeeded(id string) <-chan struct{} {
	now := s.now()
	since := func(t time.Time) time.Duration { return now.Sub(t).Abs() } // clocks get set back

	s.mu.Lock()
	defer s.mu.Unlock()
	known, age := s.keys[id] != nil, since(s.fetchedAt)
	switch {
	case s.fetching != nil, since(s.failure.at) < s.failure.pause:
	case age >= keysDue:
		s.startFetch()
	case !known && since(s.searchedAt) >= fetchPause:
		s.searchedAt = now
		s.startFetch()
	}
	switch {
	case s.fetching == nil:
	case !known:
		return s.fetching.done
	case age >= keysStale && s.failure.err == nil:
		return s.fetching.doneOrSlow
	}
	return nil
}

// startFetch needs the lock. The fetch serves every request, so none can cancel it.
func (s *keySet) startFetch() {
	ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
	patience, endPatience := context.WithTimeout(context.Background(), stalePatience)
	done := make(chan struct{})
	s.fetching = &keyFetch{done: done, doneOrSlow: patience.Done()}
	go func() {
		defer close(done)
		defer endPatience()
		defer cancel()
		keys, err := guard.Call("Config.Client.Base", func() (map[string]*rsa.PublicKey, error) {
			return s.download(ctx)
		})
		if err != nil {
			s.logger.Warn("signing keys not fetched", "error", err)
		}
		s.finishFetch(keys, err)
	}()
}

func (s *keySet) finishFetch(keys map[string]*rsa.PublicKey, err error) {
	now := s.now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fetching = nil
	if err != nil {
		s.failure = keyFailure{err, now, min(max(2*s.failure.pause, time.Second), fetchPause)}
		return
	}
	s.keys, s.fetchedAt, s.failure = keys, now, keyFailure{}
}

// downloadKeys makes one request. It follows no redirect, because whoever
// supplies the keys decides who is signed in.
func downloadKeys(ctx context.Context, cfg *stepup.Config) (map[string]*rsa.PublicKey, error) {
	url := cfg.BaseURL + "/sdk/" + cfg.EnvironmentID + "/" + claims.KeySetPath
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	if cfg.Header != nil {
		req.Header = cfg.Header.Clone()
	}
	base := cfg.Base
	if base == nil {
		base = http.DefaultTransport
	}
	resp, err := base.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("status %d from %s", resp.StatusCode, url)
	}
	return parseKeys(io.LimitReader(resp.Body, maxKeySet))
}

func parseKeys(r io.Reader) (map[string]*rsa.PublicKey, error) {
	var set claims.KeySet
	if json.NewDecoder(r).Decode(&set) != nil {
		return nil, errors.New("the reply is not a key set, or is over the limit of 1 MiB")
	}
	keys := map[string]*rsa.PublicKey{}
	for _, key := range set.SigningKeys() {
		keys[key.ID] = key.Public
	}
	if len(keys) == 0 {
		return nil, errors.New("the key set has no RS256 key of 2048 bits or more")
	}
	return keys, nil
}
