package keyring

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zalando/go-keyring"

	"github.com/stepup-go/stepup/tokenstate"
)

// The stored format is in docs/formats.md.
const (
	version        = 1
	sessionName    = "session"
	deviceName     = "device"
	sessionKeyName = "session-key"
	// partSize is well under the smallest limit on an entry, Windows's 2,560 bytes.
	partSize = 2048
	maxParts = 16
)

var errDamaged = errors.New("keyring: the stored entry is damaged; Store.Delete removes it")

// head is the session's entry. It holds the record, or names the parts that do.
type head struct {
	Version int `json:"version"`
	record
	Slot  string `json:"slot,omitempty"`
	Parts int    `json:"parts,omitempty"`
}

// backend is go-keyring, whose own mock is global and has no size limit.
type backend interface {
	Get(service, name string) (string, error)
	Set(service, name, value string) error
	Delete(service, name string) error
}

type system struct{}

func (system) Get(service, name string) (string, error) { return keyring.Get(service, name) }
func (system) Set(service, name, value string) error    { return keyring.Set(service, name, value) }
func (system) Delete(service, name string) error        { return keyring.Delete(service, name) }

// entries are one account's entries in the keyring.
type entries struct {
	backend       backend
	service, name string
}

func (e entries) get(name string) (string, error) {
	value, err := e.backend.Get(e.service, e.name+":"+name)
	return value, unavailable(err)
}

func (e entries) set(name, value string) error {
	return unavailable(e.backend.Set(e.service, e.name+":"+name, value))
}

// delete reports whether the entry was there.
func (e entries) delete(name string) (bool, error) {
	err := e.backend.Delete(e.service, e.name+":"+name)
	if errors.Is(err, keyring.ErrNotFound) {
		return false, nil
	}
	return err == nil, unavailable(err)
}

func unavailable(err error) error {
	if err == nil || errors.Is(err, keyring.ErrNotFound) {
		return err
	}
	return fmt.Errorf("keyring: %w: is it running and unlocked? %w", tokenstate.ErrUnavailable, err)
}

// decode reads an entry that carries its version.
func decode(stored string, into any) error {
	var v struct{ Version int }
	switch err := json.Unmarshal([]byte(stored), &v); {
	case v.Version > version:
		return fmt.Errorf("keyring: the stored entry has version %d, from a newer release", v.Version)
	case err != nil || v.Version != version || json.Unmarshal([]byte(stored), into) != nil:
		return errDamaged
	}
	return nil
}

func partName(slot string, i int) string { return fmt.Sprintf("%s:%s%d", sessionName, slot, i) }

func (e entries) head() (h head, err error) {
	stored, err := e.get(sessionName)
	if errors.Is(err, keyring.ErrNotFound) {
		return head{}, nil
	} else if err != nil {
		return head{}, err
	}
	if err = decode(stored, &h); err == nil && (h.Parts < 0 || h.Parts > maxParts) {
		err = errDamaged
	}
	return h, err
}

func (e entries) session() (record, error) {
	h, err := e.head()
	if err != nil || h.Parts == 0 {
		return h.record, err
	}
	var joined strings.Builder
	for i := range h.Parts {
		part, err := e.get(partName(h.Slot, i))
		if errors.Is(err, keyring.ErrNotFound) {
			return record{}, errDamaged
		} else if err != nil {
			return record{}, err
		}
		joined.WriteString(part)
	}
	var whole head
	err = decode(joined.String(), &whole)
	return whole.record, err
}

// setSession stores r. Parts go to the slot that is not in use and the head goes
// last, so a write that is cut short leaves the old session whole.
func (e entries) setSession(r record) error {
	old, err := e.head()
	if err != nil {
		return err
	}
	next := head{Version: version, record: r}
	encoded, _ := json.Marshal(next) // strings and numbers always marshal
	if len(encoded) > partSize*maxParts {
		return errors.New("keyring: the session is over the limit of 32 KiB")
	}
	if len(encoded) > partSize {
		if next = (head{Version: version, Slot: "a"}); old.Slot == "a" {
			next.Slot = "b"
		}
		for part := range slices.Chunk(encoded, partSize) {
			if err := e.set(partName(next.Slot, next.Parts), string(part)); err != nil {
				return err
			}
			next.Parts++
		}
		encoded, _ = json.Marshal(next)
	}
	if r == (record{}) {
		_, err = e.delete(sessionName)
	} else {
		err = e.set(sessionName, string(encoded))
	}
	if err != nil {
		return err
	}
	return e.sweep(next)
}

// sweep deletes the parts that h does not name.
func (e entries) sweep(h head) error {
	for _, slot := range []string{"a", "b"} {
		first := 0
		if slot == h.Slot {
			first = h.Parts
		}
		for i, more := first, true; more && i < maxParts; i++ {
			var err error
			if more, err = e.delete(partName(slot, i)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (e entries) deleteAll() error {
	_, sessionErr := e.delete(sessionName)
	_, deviceErr := e.delete(deviceName)
	_, keyErr := e.delete(sessionKeyName)
	return errors.Join(sessionErr, deviceErr, keyErr, e.sweep(head{}))
}
