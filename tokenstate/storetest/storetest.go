// Package storetest checks that a [tokenstate.Store] keeps its contract.
package storetest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stepup-go/stepup/tokenstate"
)

// Run runs the suite. For each test it calls open, which returns two stores on
// one new, empty account, as two processes would have. A store that is not
// shared is returned twice. Sharing tokens between the two is optional.
func Run(t *testing.T, open func(t *testing.T) (a, b tokenstate.Store)) {
	t.Helper()
	for _, test := range []struct {
		name string
		run  func(t *testing.T, a, b tokenstate.Store)
	}{
		{"NothingStoredIsNoError", nothingStored},
		{"StateComesBackWhole", comesBackWhole},
		{"LoginComesBackWhole", loginComesBackWhole},
		{"FailedChangeStoresNothing", failedChange},
		{"NoUpdateIsLost", noUpdateLost},
		{"SingleUseTokenIsTakenOnce", takenOnce},
		{"LockShowsTheLastHoldersWork", lockShowsWork},
		{"SignOutReachesBoth", signOut},
		{"TurnExcludesOthers", turnExcludes},
		{"TurnOutlastsItsContext", turnOutlastsContext},
		{"EndedContextIsAnError", endedContext},
	} {
		t.Run(test.name, func(t *testing.T) {
			a, b := open(t)
			test.run(t, a, b)
		})
	}
}

func token(name string, singleUse bool) tokenstate.Token {
	return tokenstate.Token{JWT: name, Scopes: []string{"scope"}, SingleUse: singleUse, ExpiresAt: time.Now().Add(time.Hour).Truncate(time.Second)}
}

func set(t *testing.T, s tokenstate.Store, state tokenstate.State) {
	t.Helper()
	if err := s.Update(t.Context(), func(held *tokenstate.State) error { *held = state; return nil }); err != nil {
		t.Fatalf("Update: %v", err)
	}
}

func lock(t *testing.T, s tokenstate.Store, turn tokenstate.Turn) (release func()) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	_, release, err := s.Lock(ctx, turn)
	if err != nil {
		t.Fatalf("Lock(%s), which nobody holds: %v", turn, err)
	}
	return release
}

func expect(t *testing.T, s tokenstate.Store, want tokenstate.State) {
	t.Helper()
	got, err := s.Load(t.Context())
	if err != nil {
		t.Fatalf("Load: %v", err)
	}
	if got.Session != want.Session {
		t.Errorf("Load gave the session %.40q of %d bytes, want %.40q of %d", got.Session, len(got.Session), want.Session, len(want.Session))
	}
	if got, want := describe(got), describe(want); got != want {
		t.Errorf("Load gave %s\nwant      %s", got, want)
	}
}

// describe spells out every field but the session, which State's own Format hides.
func describe(state tokenstate.State) string {
	text := fmt.Sprintf("Login %q, TOTPUsedUntil %v, Tokens", state.Login, state.TOTPUsedUntil.UTC())
	for _, t := range state.Tokens {
		text += fmt.Sprintf(" {JWT %q, Scopes %q, SingleUse %t, ExpiresAt %v, For %q}", t.JWT, t.Scopes, t.SingleUse, t.ExpiresAt.UTC(), t.For)
	}
	return text
}

func nothingStored(t *testing.T, a, _ tokenstate.Store) { expect(t, a, tokenstate.State{}) }

func comesBackWhole(t *testing.T, a, _ tokenstate.Store) {
	bound := token("bound", true)
	bound.For, bound.Scopes = `export "wallet"`, []string{"one", "two"}
	state := tokenstate.State{
		Session: fmt.Sprintf("%016384d", 1), Login: "login", // the longest session that a client accepts
		Tokens: []tokenstate.Token{token("multi", false), bound}, TOTPUsedUntil: time.Now().Truncate(time.Second),
	}
	set(t, a, state)
	expect(t, a, state)
}

// loginComesBackWhole uses a Login as long as a client writes: an id, nine
// digests, and the mark of a refresh. Then it changes only the Login.
func loginComesBackWhole(t *testing.T, a, b tokenstate.Store) {
	login := strings.Repeat("A", 26) + strings.Repeat(".0123456789-abcdef_WXYZ", 9)
	for _, login := range []string{login + "!", login} {
		state := tokenstate.State{Session: "session", Login: login}
		set(t, a, state)
		expect(t, a, state)
		release := lock(t, b, tokenstate.TurnRefresh)
		expect(t, b, state)
		release()
	}
}

func failedChange(t *testing.T, a, _ tokenstate.Store) {
	state := tokenstate.State{Session: "kept", Login: "login", Tokens: []tokenstate.Token{token("kept", true)}}
	set(t, a, state)
	refusal := errors.New("refused")
	err := a.Update(t.Context(), func(held *tokenstate.State) error {
		held.Session = "lost"
		held.Take("scope", "", time.Now())
		return refusal
	})
	if !errors.Is(err, refusal) {
		t.Errorf("Update returned %v, want the change's error", err)
	}
	expect(t, a, state)
}

// race makes 20 concurrent updates, half through each store.
func race(t *testing.T, a, b tokenstate.Store, each func(tokenstate.Store) error) {
	var wg sync.WaitGroup
	for _, s := range slices.Repeat([]tokenstate.Store{a, b}, 10) {
		wg.Go(func() {
			if err := each(s); err != nil {
				t.Errorf("a concurrent caller: %v", err)
			}
		})
	}
	wg.Wait()
}

func noUpdateLost(t *testing.T, a, b tokenstate.Store) {
	race(t, a, b, func(s tokenstate.Store) error {
		return s.Update(t.Context(), func(held *tokenstate.State) error { held.Session += "x"; return nil })
	})
	defer lock(t, a, tokenstate.TurnRefresh)()
	expect(t, a, tokenstate.State{Session: "xxxxxxxxxxxxxxxxxxxx"})
}

func takenOnce(t *testing.T, a, b tokenstate.Store) {
	state := tokenstate.State{Session: "session", Login: "login"}
	want := []string{"1", "2", "3", "4", "5"}
	for _, name := range want {
		state.Add(token(name, true), time.Now())
	}
	set(t, a, state)
	var mu sync.Mutex
	var taken []string
	race(t, a, b, func(s tokenstate.Store) error {
		var got tokenstate.Token
		err := s.Update(t.Context(), func(held *tokenstate.State) error {
			got, _ = held.Take("scope", "", time.Now())
			return nil
		})
		mu.Lock()
		defer mu.Unlock()
		if got.JWT != "" {
			taken = append(taken, got.JWT)
		}
		return err
	})
	if slices.Sort(taken); !slices.Equal(taken, want) {
		t.Errorf("the tokens taken were %q, want each of %q once", taken, want)
	}
}

func lockShowsWork(t *testing.T, a, b tokenstate.Store) {
	for _, session := range []string{"first", "second"} {
		state := tokenstate.State{Session: session, Login: "login"}
		set(t, a, state)
		release := lock(t, b, tokenstate.TurnRefresh)
		expect(t, b, state)
		release()
	}
}

func signOut(t *testing.T, a, b tokenstate.Store) {
	set(t, a, tokenstate.State{Session: "session", Login: "login", Tokens: []tokenstate.Token{token("held", false)}})
	set(t, b, tokenstate.State{})
	defer lock(t, a, tokenstate.TurnRefresh)()
	expect(t, a, tokenstate.State{})
}

func turnExcludes(t *testing.T, a, b tokenstate.Store) {
	defer lock(t, a, tokenstate.TurnSignIn)() // other turns are not in the way
	defer lock(t, a, tokenstate.TurnPrompt)()
	var inside atomic.Int32
	race(t, a, b, func(s tokenstate.Store) error {
		held, release, err := s.Lock(t.Context(), tokenstate.TurnRefresh)
		if err != nil {
			return err
		}
		defer release()
		defer inside.Add(-1)
		if inside.Add(1) != 1 {
			return errors.New("two callers have the turn")
		}
		_, err = s.Load(held)
		return err
	})
}

func turnOutlastsContext(t *testing.T, a, b tokenstate.Store) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	held, release, err := a.Lock(ctx, tokenstate.TurnRefresh)
	if err != nil {
		t.Fatalf("Lock: %v", err)
	}
	if cancel(); held.Err() == nil {
		t.Error("the turn's context did not end with the caller's")
	}
	// Only a deadline can show that a wait does not end by itself.
	waiting, stop := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer stop()
	if _, _, err := b.Lock(waiting, tokenstate.TurnRefresh); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("Lock of a held turn returned %v, want its context's error", err)
	}
	release()
	lock(t, b, tokenstate.TurnRefresh)()
}

func endedContext(t *testing.T, a, _ tokenstate.Store) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, loadErr := a.Load(ctx)
	updateErr := a.Update(ctx, func(held *tokenstate.State) error { held.Session = "late"; return nil })
	_, _, lockErr := a.Lock(ctx, tokenstate.TurnPrompt)
	for name, err := range map[string]error{"Load": loadErr, "Update": updateErr, "Lock": lockErr} {
		if !errors.Is(err, context.Canceled) {
			t.Errorf("%s returned %v, want context.Canceled", name, err)
		}
	}
	expect(t, a, tokenstate.State{})
}
