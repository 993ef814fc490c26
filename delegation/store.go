package delegation

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// Store keeps one record for each wallet. [Dir] and the package delegation/redis
// provide stores. To write your own, a database table with a name and a value is
// enough.
//
// A record is never empty, and its secrets are already encrypted. A name has at
// most 200 lower-case letters, digits, dots, hyphens and underscores. Every method
// must be safe for concurrent use, and must return when its context ends.
type Store interface {
	// Load returns the named record, or nil if there is none.
	Load(ctx context.Context, name string) ([]byte, error)

	// Swap stores next if the named record still equals old, as one atomic step,
	// and reports whether it did. A nil old means that there must be no record.
	// Swap may report true only once next would survive a crash.
	Swap(ctx context.Context, name string, old, next []byte) (bool, error)

	// List returns the name of every record, in any order.
	List(ctx context.Context) ([]string, error)
}

// records is one environment's part of a Store.
type records struct {
	environmentID string
	store         Store
}

// name hashes the wallet's id, so that two ids that differ only in case get two
// files on every file system.
func (rs records) name(walletID string) string {
	return fmt.Sprintf("%s.%x", rs.environmentID, sha256.Sum256([]byte(walletID)))
}

// get returns a wallet's record, or nil if it has none.
func (rs records) get(ctx context.Context, walletID string) (*record, error) {
	_, rec, err := rs.load(ctx, rs.name(walletID))
	return rec, err
}

// unreadableError is about one record, where the store itself works.
type unreadableError struct{ error }

func (rs records) load(ctx context.Context, name string) ([]byte, *record, error) {
	data, err := rs.store.Load(ctx, name)
	if err != nil {
		return nil, nil, fmt.Errorf("delegation: reading the store: %w", err)
	} else if data == nil {
		return nil, nil, nil
	}
	rec, err := decodeRecord(data)
	if err == nil && (rec.EnvironmentID != rs.environmentID || rs.name(rec.WalletID) != name) {
		err = errDamaged
	}
	if err != nil {
		return nil, nil, unreadableError{fmt.Errorf("delegation: the record %s cannot be used: %w", name, err)}
	}
	return data, rec, nil
}

// merge stores rec unless the wallet's record supersedes it, and reports whether
// rec is now the wallet's record.
func (rs records) merge(ctx context.Context, rec *record) (bool, error) {
	encoded, err := json.Marshal(rec)
	if err != nil {
		return false, fmt.Errorf("delegation: encoding the event: %w", err)
	}
	name := rs.name(rec.WalletID)
	for ctx.Err() == nil {
		old, stored, err := rs.load(ctx, name)
		if err != nil {
			return false, err
		}
		// A record that stays is written again all the same: the write that put it
		// there may have failed before it was durable.
		next, current := old, stored == nil || !stored.supersedes(rec)
		if current {
			next = encoded
		}
		if swapped, err := rs.store.Swap(ctx, name, old, next); err != nil {
			return false, fmt.Errorf("delegation: writing to the store: %w", err)
		} else if swapped {
			return current, nil
		}
	}
	return false, ctx.Err()
}

// all returns every record that can be read, and an error for those that cannot.
func (rs records) all(ctx context.Context) ([]*record, error) {
	names, err := rs.store.List(ctx)
	if err != nil {
		return nil, fmt.Errorf("delegation: listing the store: %w", err)
	}
	var found []*record
	var unreadable []error
	for _, name := range names {
		if !strings.HasPrefix(name, rs.environmentID+".") {
			continue
		}
		_, rec, err := rs.load(ctx, name)
		if _, ok := errors.AsType[unreadableError](err); ok {
			unreadable = append(unreadable, err)
		} else if err != nil {
			return nil, err
		} else if rec != nil {
			found = append(found, rec)
		}
	}
	return found, errors.Join(unreadable...)
}
