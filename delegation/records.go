package delegation

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/stepup-go/stepup/tokenstate"
)

const batchSize = 100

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

// load returns the named record and its bytes, or nils if there is none.
func (rs records) load(ctx context.Context, name string) (*record, []byte, error) {
	data, err := rs.store.Load(ctx, name)
	if err != nil {
		return nil, nil, fmt.Errorf("delegation: reading the record %s: %w", name, err)
	}
	rec, err := rs.decode(name, data)
	return rec, data, err
}

func (rs records) decode(name string, data []byte) (*record, error) {
	if data == nil {
		return nil, nil
	}
	rec, err := decodeRecord(data)
	if err == nil && (rec.EnvironmentID != rs.environmentID || rs.name(rec.WalletID) != name) {
		err = errDamaged
	}
	if err != nil {
		return nil, fmt.Errorf("delegation: the record %s cannot be used: %w", name, err)
	}
	return rec, nil
}

// update replaces a wallet's record, which may be nil, with the one that change
// returns. If another writer comes first, it calls change again on that one's record.
//
// If change returns nil, the stored record stays. It is written again all the same,
// because the write that put it there may have failed before it was durable.
func (rs records) update(
	ctx context.Context, walletID string, change func(stored *record) (*record, error),
) (changed bool, err error) {
	name := rs.name(walletID)
	for ctx.Err() == nil {
		stored, old, err := rs.load(ctx, name)
		if err != nil {
			return false, err
		}
		rec, err := change(stored)
		if err != nil || (rec == nil && stored == nil) {
			return false, err
		}
		next := old
		if rec != nil {
			if next, err = json.Marshal(rec); err != nil {
				return false, fmt.Errorf("delegation: encoding the record %s: %w", name, err)
			}
		}
		if swapped, err := rs.store.Swap(ctx, name, old, next); err != nil {
			return false, fmt.Errorf("delegation: writing the record %s: %w", name, err)
		} else if swapped {
			return rec != nil, nil
		}
	}
	return false, ctx.Err()
}

// delegations yields each record that is not a revocation, and an error for each
// that cannot be read. It ends early only if the whole store fails.
func (rs records) delegations(ctx context.Context) iter.Seq2[*record, error] {
	return func(yield func(*record, error) bool) {
		names, err := rs.names(ctx)
		if err != nil {
			yield(nil, err)
			return
		}
		for batch := range slices.Chunk(names, batchSize) {
			for rec, err := range rs.loadBatch(ctx, batch) {
				if err == nil && (rec == nil || rec.Revoked) {
					continue
				}
				if !yield(rec, err) || isOutage(ctx, err) {
					return
				}
			}
		}
	}
}

func (rs records) names(ctx context.Context) ([]string, error) {
	all, err := rs.store.List(ctx)
	if err != nil {
		return nil, fmt.Errorf("delegation: listing the store: %w", err)
	}
	var ours []string
	for _, name := range all {
		if strings.HasPrefix(name, rs.environmentID+".") {
			ours = append(ours, name)
		}
	}
	slices.Sort(ours)
	return slices.Compact(ours), nil
}

// loadBatch yields what load would for each name, in one read if the store can.
func (rs records) loadBatch(ctx context.Context, names []string) iter.Seq2[*record, error] {
	return func(yield func(*record, error) bool) {
		if store, ok := rs.store.(batchLoader); ok {
			values, err := store.LoadMany(ctx, names)
			if isOutage(ctx, err) {
				yield(nil, fmt.Errorf("delegation: reading the store: %w", err))
				return
			}
			if err == nil && len(values) == len(names) {
				for i, name := range names {
					if !yield(rs.decode(name, values[i])) {
						return
					}
				}
				return
			}
			// One record may have spoiled the batch, so each is read alone.
		}
		for _, name := range names {
			if rec, _, err := rs.load(ctx, name); !yield(rec, err) {
				return
			}
		}
	}
}

// isOutage reports whether err means that no other record could be read either.
func isOutage(ctx context.Context, err error) bool {
	return err != nil && (ctx.Err() != nil || errors.Is(err, tokenstate.ErrUnavailable))
}
