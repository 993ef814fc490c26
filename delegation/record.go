package delegation

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"time"
)

const (
	recordVersion = 1
	// maxRecord has room for an event of 1 MiB, whose text can grow sixfold when it is escaped.
	maxRecord = 8 << 20
)

// record is the stored format: the one event of a wallet that supersedes all its
// others. A revocation is kept too, so that a late delegation cannot undo it.
type record struct {
	Version       int       `json:"version"`
	EnvironmentID string    `json:"environmentId"`
	WalletID      string    `json:"walletId"`
	Timestamp     time.Time `json:"timestamp"`
	Revoked       bool      `json:"revoked,omitempty"`

	// These are set unless Revoked is.
	UserID  string    `json:"userId,omitempty"`
	Chain   string    `json:"chain,omitempty"`
	Address string    `json:"address,omitempty"`
	Share   *envelope `json:"share,omitempty"`
	APIKey  *envelope `json:"walletApiKey,omitempty"`
	// ShareSetID is empty if the event had none, or if an early release stored it.
	ShareSetID string `json:"shareSetId,omitempty"`
}

// supersedes reports whether r is kept in place of other. It is a total order,
// so the same events end in the same state in whatever order they arrive.
func (r *record) supersedes(other *record) bool {
	switch {
	case !r.Timestamp.Equal(other.Timestamp):
		return r.Timestamp.After(other.Timestamp)
	case r.Revoked != other.Revoked:
		return r.Revoked
	}
	// Nothing says which of two such delegations is newer, so any fixed rule will do.
	mine, theirs := r.digest(), other.digest()
	return bytes.Compare(mine[:], theirs[:]) > 0
}

// digest identifies a delegation among those of its wallet. It leaves out what two
// records of one event can differ in: the RSA key, and the share set's id.
func (r *record) digest() [sha256.Size]byte {
	h := sha256.New()
	// Writing to a hash cannot fail, and nor can encoding these types.
	_ = json.NewEncoder(h).Encode([]any{
		r.UserID, r.Chain, r.Address, r.Share.withoutKey(), r.APIKey.withoutKey(),
	})
	return [sha256.Size]byte(h.Sum(nil))
}

// revocation returns the record that ends the delegation r, and no later one.
func (r *record) revocation() *record {
	return &record{
		Version:       recordVersion,
		EnvironmentID: r.EnvironmentID,
		WalletID:      r.WalletID,
		Timestamp:     r.Timestamp,
		Revoked:       true,
	}
}

func (r *record) complete() bool {
	return r.Revoked || (r.Share != nil && r.APIKey != nil)
}

var errDamaged = errors.New("it is damaged: restore it from a backup, " +
	"or remove it and have the wallet delegated again")

func decodeRecord(data []byte) (*record, error) {
	// The version is read alone, because a later format may change any other field.
	var head struct {
		Version int `json:"version"`
	}
	if len(data) > maxRecord || json.Unmarshal(data, &head) != nil || head.Version < 1 {
		return nil, errDamaged
	}
	if head.Version > recordVersion {
		return nil, fmt.Errorf("it has version %d, which a newer release wrote: upgrade this program", head.Version)
	}
	var r record
	if json.Unmarshal(data, &r) != nil || !r.complete() {
		return nil, errDamaged
	}
	return &r, nil
}
