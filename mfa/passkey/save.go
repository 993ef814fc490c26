package passkey

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/json"
	"errors"
	"fmt"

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

// Load returns the authenticator that [Software.Save] wrote.
func Load(data []byte) (*Software, error) {
	var file saved
	err := json.Unmarshal([]byte(text.Decode(data)), &file)
	switch {
	case file.Version > savedVersion:
		return nil, fmt.Errorf("passkey: the saved authenticator has version %d, from a newer release", file.Version)
	case err != nil || file.Version != savedVersion:
		return nil, errors.New("passkey: the data is not a saved authenticator, or is cut off")
	}
	s := new(Software)
	for i, k := range file.Passkeys {
		key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), k.PrivateKey)
		if err != nil || len(k.ID) == 0 || k.RPID == "" {
			return nil, fmt.Errorf("passkey: saved passkey %d is damaged", i+1)
		}
		s.keys = append(s.keys, &softKey{k.ID, k.RPID, k.UserHandle, key})
	}
	return s, nil
}
