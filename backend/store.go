package backend

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/stepup-go/stepup/internal/guard"
)

// Store keeps the tokens and challenges of every sign-in, as values that expire.
// [NewMemory] makes one for a single process, and the package backend/redis has
// one for replicas.
//
// Values hold secrets and approvals, so a store outside the process must encrypt
// and authenticate them. It may lose one: the person is then asked again. It must
// never bring back an older value, which could hold an approval that has been spent. Its
// methods must be safe for concurrent use, and return when their context ends. If
// it cannot be reached, their errors should wrap tokenstate.ErrUnavailable.
type Store interface {
	// Load returns the value of key, or nil if there is none. The caller does not
	// change the bytes.
	Load(ctx context.Context, key string) ([]byte, error)

	// Update replaces the value of key atomically. It gives change the present
	// value, or nil, and keeps the result for ttl. An empty result deletes the key.
	// If change returns an error, nothing is stored and Update returns that error.
	// A store may call change again on a newer value, but must apply only one result.
	Update(ctx context.Context, key string,
		change func(old []byte) (value []byte, ttl time.Duration, err error)) error
}

const (
	recordVersion = 1
	// lateWriteTimeout bounds a write that must happen even if the page has gone.
	lateWriteTimeout = 5 * time.Second
)

// digestOf returns a short name for a list of texts, which is safe in a key.
func digestOf(parts ...string) string {
	hash := sha256.New()
	for _, part := range parts {
		fmt.Fprintf(hash, "%q", part)
	}
	return base64.RawURLEncoding.EncodeToString(hash.Sum(nil))
}

// errUnchanged is how a change tells record.update that there is nothing to write.
var errUnchanged = errors.New("unchanged")

// record is one key of a Store, whose value is a T.
type record[T any] struct {
	store Store
	key   string
}

// envelope is the stored form of a record.
type envelope[T any] struct {
	Version int `json:"v"`
	Value   T   `json:"value"`
}

// load returns the zero T if nothing is stored.
func (r record[T]) load(ctx context.Context) (value T, err error) {
	stored, err := guard.Call("Config.Store", func() ([]byte, error) { return r.store.Load(ctx, r.key) })
	if err != nil {
		return value, fmt.Errorf("backend: %w", err)
	}
	return r.decode(stored)
}

// update changes the record, and keeps it for as long as change says. A life of
// zero deletes it.
func (r record[T]) update(ctx context.Context, change func(*T) (life time.Duration, err error)) error {
	changeBytes := func(old []byte) ([]byte, time.Duration, error) {
		value, err := r.decode(old)
		if err != nil {
			return nil, 0, err
		}
		life, err := change(&value)
		if err != nil || life <= 0 {
			return nil, 0, err
		}
		encoded, err := json.Marshal(envelope[T]{recordVersion, value})
		return encoded, life, err
	}
	_, err := guard.Call("Config.Store", func() (any, error) {
		return nil, r.store.Update(ctx, r.key, changeBytes)
	})
	if errors.Is(err, errUnchanged) {
		return nil
	}
	return err
}

func (record[T]) decode(stored []byte) (T, error) {
	var e envelope[T]
	if len(stored) > 0 && (json.Unmarshal(stored, &e) != nil || e.Version != recordVersion) {
		return *new(T), errors.New("backend: a stored value is damaged, or is from a newer release")
	}
	return e.Value, nil
}
