package redis

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/tokenstate"
)

// version is the first byte of a value. The format is in docs/formats.md.
const version = 1

type stateV1 struct {
	Session       string    `json:"session,omitempty"`
	Login         string    `json:"login,omitempty"`
	Tokens        []tokenV1 `json:"tokens,omitempty"`
	TOTPUsedUntil int64     `json:"totpUsedUntil,omitempty"`
}

type tokenV1 struct {
	JWT       string   `json:"jwt"`
	Scopes    []string `json:"scopes"`
	SingleUse bool     `json:"singleUse,omitempty"`
	ExpiresAt int64    `json:"expiresAtMs"`
	For       string   `json:"for,omitempty"`
}

// codec seals values with AES-256-GCM. The version and the Redis key are
// authenticated too, so one account's value does not open as another's.
type codec struct {
	aead    cipher.AEAD
	context []byte
}

func newCodec(key []byte, redisKey string) (*codec, error) {
	block, err := aes.NewCipher(key)
	if err != nil || len(key) != 32 {
		return nil, errs.Invalid("redis: Config.Key has %d bytes, and must have 32 random ones", len(key))
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	return &codec{aead, append([]byte{version}, redisKey...)}, nil
}

func (c *codec) seal(plain []byte) []byte {
	return c.aead.Seal([]byte{version}, nil, plain, c.context) //nolint:gosec // this AEAD draws its own random nonce
}

// open reads a value. Nil stands for a missing key, and gives the zero State.
func (c *codec) open(sealed []byte) (tokenstate.State, error) {
	if sealed == nil {
		return tokenstate.State{}, nil
	}
	if len(sealed) == 0 || sealed[0] != version {
		return tokenstate.State{}, errors.New("redis: the stored value is from a newer release, or is not this store's")
	}
	plain, err := c.aead.Open(nil, nil, sealed[1:], c.context)
	if err != nil {
		return tokenstate.State{}, errors.New("redis: the stored value does not open with Config.Key: every replica needs the same key")
	}
	return decode(plain)
}

func encode(state tokenstate.State) []byte {
	v := stateV1{Session: state.Session, Login: state.Login}
	if !state.TOTPUsedUntil.IsZero() {
		v.TOTPUsedUntil = state.TOTPUsedUntil.Unix()
	}
	for _, t := range state.Tokens {
		v.Tokens = append(v.Tokens, tokenV1{t.JWT, t.Scopes, t.SingleUse, t.ExpiresAt.UnixMilli(), t.For})
	}
	plain, _ := json.Marshal(v) // strings and numbers always marshal
	return plain
}

func decode(plain []byte) (tokenstate.State, error) {
	var v stateV1
	if json.Unmarshal(plain, &v) != nil {
		return tokenstate.State{}, errors.New("redis: the stored value is damaged")
	}
	state := tokenstate.State{Session: v.Session, Login: v.Login}
	if v.TOTPUsedUntil != 0 {
		state.TOTPUsedUntil = time.Unix(v.TOTPUsedUntil, 0)
	}
	for _, t := range v.Tokens {
		state.Tokens = append(state.Tokens, tokenstate.Token{
			JWT: t.JWT, Scopes: t.Scopes, SingleUse: t.SingleUse, ExpiresAt: time.UnixMilli(t.ExpiresAt), For: t.For,
		})
	}
	return state, nil
}
