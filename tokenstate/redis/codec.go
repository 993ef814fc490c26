package redis

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/stepup-go/stepup/tokenstate"
)

// stateV1 is the stored form of a state. It is described in docs/formats.md.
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
