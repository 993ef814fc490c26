package passkey

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/json"
	"fmt"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

const savedVersion = 1

type saved struct {
	Version  int        `json:"version"`
	Passkeys []savedKey `json:"passkeys"`
}

type savedKey struct {
	ID         []byte `json:"id"`
	RPID       string `json:"rpId"`
	UserHandle []byte `json:"userHandle"`
	PrivateKey []byte `json:"privateKey"` // the P-256 scalar
}

// Save returns the passkeys as JSON for [Load]. Their private keys are in it,
// unencrypted. Save again after each registration.
func (s *Software) Save() ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	file := saved{Version: savedVersion, Passkeys: make([]savedKey, len(s.keys))}
	for i, k := range s.keys {
		scalar, err := k.key.Bytes()
		if err != nil {
			return nil, fmt.Errorf("passkey: %w", err)
		}
		file.Passkeys[i] = savedKey{k.id, k.rpID, k.handle, scalar}
	}
	return json.MarshalIndent(file, "", "  ")
}

const maxSaved = 16 << 20 // about 60,000 passkeys

// Load returns the authenticator that [Software.Save] wrote. The data may be in
// quotes, as in an env file, and may have 16 MiB.
func Load(data []byte) (*Software, error) {
	if len(data) > maxSaved {
		return nil, errs.Invalid("passkey: the saved authenticator is over the limit of 16 MiB")
	}
	var file saved
	err := json.Unmarshal(unquoteJSON(text.Decode(data)), &file)
	switch {
	case file.Version > savedVersion:
		return nil, errs.Invalid("passkey: the saved authenticator has version %d, from a newer release", file.Version)
	case err != nil || file.Version != savedVersion:
		return nil, errs.Invalid("passkey: the data is not a saved authenticator, or is cut off")
	}
	s := new(Software)
	for i, k := range file.Passkeys {
		key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), k.PrivateKey)
		if err != nil || len(k.ID) == 0 || k.RPID == "" {
			return nil, errs.Invalid("passkey: saved passkey %d is damaged", i+1)
		}
		s.keys = append(s.keys, &softKey{k.ID, k.RPID, k.UserHandle, key})
	}
	return s, nil
}
