package tokenstate_test

import (
	"testing"
	"time"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
	"github.com/stepup-go/stepup/tokenstate/storetest"
)

func TestMemoryKeepsTheContract(t *testing.T) {
	storetest.Run(t, func(*testing.T) (a, b tokenstate.Store) {
		m := new(tokenstate.Memory)
		return m, m
	})
}

func TestTakePrefersItsOwnApprovalAndSparesSingleUseTokens(t *testing.T) {
	now := time.Now()
	var state tokenstate.State
	for _, token := range []tokenstate.Token{
		{JWT: "first", SingleUse: true}, {JWT: "theirs", SingleUse: true, For: "b"}, {JWT: "second", SingleUse: true},
		{JWT: "multi"}, {JWT: "ours", SingleUse: true, For: "a"},
	} {
		token.Scopes, token.ExpiresAt = []string{"s"}, now.Add(time.Minute)
		state.Add(token, now)
	}
	before := state
	for i, want := range []string{"ours", "multi", "multi", "first", "second", ""} {
		if i == 3 {
			state.Remove("multi")
		}
		got, _ := state.Take("s", "a", now)
		rig.Equal(t, got.JWT, want)
	}
	rig.Equal(t, before.Tokens[1].JWT+before.Tokens[3].JWT, "oursfirst") // a copy is not disturbed

	later := now.Add(time.Minute)
	_, live := state.Find("s", "b", later)
	rig.Equal(t, live, false)
	state.Add(tokenstate.Token{JWT: "new", ExpiresAt: later.Add(time.Minute)}, later)
	rig.Equal(t, len(state.Tokens), 1)
}
