package session

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/tokenstate"
)

type state = tokenstate.State

// The sessions of the table. In a name, the letter is the sign-in, the digit counts
// refreshes, and a p marks the JWT that a proof brought.
var (
	sessions = map[string]*Session{}

	a0, a0p = define("a0", "ada", "a", "a0", 10), define("a0p", "ada", "a", "a0", 31)
	a1, a2  = define("a1", "ada", "a", "a1", 30), define("a2", "ada", "a", "a2", 40)
	b0      = define("b0", "ada", "b", "b0", 20) // her other device
	bob     = define("bob", "bob", "c", "c0", 20)
	forged  = define("forged", "ada", "a", "a0", 99)
)

func define(name, user, signIn, id string, issued int) *Session {
	claims := jwt.MapClaims{"sub": user, "originalSid": signIn, "sid": id, "iat": issued}
	token, _ := jwt.NewWithClaims(jwt.SigningMethodNone, claims).SignedString(jwt.UnsafeAllowNoneSignatureType)
	sessions[name], _ = parse(token, "")
	return sessions[name]
}

// holding returns a state with one token, whose session is the last of a lineage.
func holding(line ...*Session) state {
	l := lineage.Start("old", line[0].JWT())
	for _, s := range line {
		l = l.Add(s.JWT())
	}
	return with(state{Tokens: []tokenstate.Token{{JWT: "token"}}}, line[len(line)-1], l)
}

func seeded(s *Session) state { return applySeed(state{}, s, "old") }

func legacy(s *Session) state {
	held := holding(s)
	held.Login = "old"
	return held
}

// describe gives the session, the JWTs that would open it, the id, and what else is set.
func describe(s state) string {
	r, stored := recordOf(s), "nobody"
	var openers []string
	for name, session := range sessions {
		if session.JWT() == s.Session {
			stored = name
		}
		if r.descendsFrom(session) {
			openers = append(openers, name)
		}
	}
	slices.Sort(openers)
	words := []string{fmt.Sprint(stored, " ", openers, " ", r.ID)}
	for _, flag := range []struct {
		set  bool
		word string
	}{{len(s.Tokens) > 0, "tokens"}, {r.session != nil && !r.Accepted(), "seed"}, {r.Refreshing, "refreshing"}, {r.legacy, "legacy"}} {
		if flag.set {
			words = append(words, flag.word)
		}
	}
	return strings.Join(words, " ")
}

func TestTransitions(t *testing.T) {
	type event func(state) state
	given := func(apply func(state, *Session, string) state, s *Session) event {
		return func(st state) state { return apply(st, s, "new") }
	}
	reply := func(apply func(state, record, *Session) state, sent state, next *Session) event {
		return func(st state) state { return apply(st, recordOf(sent), next) }
	}
	signOut := func(seen state) event { return func(st state) state { return applySignOut(st, recordOf(seen), "new") } }
	mark := func(sent state, on bool) event {
		return func(st state) state { return applyRefreshing(st, recordOf(sent), on) }
	}
	offered := func(apply offerChange, seen state, s *Session) event {
		return func(st state) state {
			next, err := apply(st, recordOf(seen), s, "new")
			if refused := next.Session == st.Session && next.Login == st.Login; err != nil && !refused {
				t.Errorf("an offer failed, and yet gave %q", describe(next))
			}
			return next
		}
	}
	configured := func(s *Session) event { return offered(applyConfigured, holding(a0), s) }
	set := func(seen state, s *Session) event { return offered(applySetSession, seen, s) }
	adopt := func(s *Session) event { return func(st state) state { return applyAdoption(st, s) } }
	signedOut, refreshing := state{Login: "out"}, mark(holding(a0), true)(holding(a0))

	for _, test := range []struct {
		name   string
		before state
		event  event
		want   string
	}{
		{"a seed fills an empty store", signedOut, given(applySeed, a0), "a0 [a0] new seed"},
		{"a seed displaces nothing", holding(a0), given(applySeed, forged), "a0 [a0] old tokens"},
		{"a seed is accepted", seeded(a0), func(st state) state { return applyAccepted(st, a0) }, "a0 [a0] old"},
		{"only that seed is accepted", seeded(forged), func(st state) state { return applyAccepted(st, a0) }, "forged [forged] old seed"},

		{"a sign-in to an empty store", signedOut, given(applySignIn, a0), "a0 [a0] new"},
		{"a sign-in of the same user keeps the tokens", holding(a0, a1), given(applySignIn, b0), "b0 [b0] old tokens"},
		{"a sign-in of another user keeps nothing", holding(a0), given(applySignIn, bob), "bob [bob] new"},
		{"a sign-in does not join a forged seed", seeded(forged), given(applySignIn, a0), "a0 [a0] old"},

		{"a configured JWT yields to a newer session", holding(a0, a1), configured(b0), "a1 [a0 a1] old tokens"},
		{"a configured JWT replaces an older one", holding(a0), configured(b0), "b0 [b0] old tokens"},
		{"a configured JWT of the same sign-in joins it", holding(a0), configured(a1), "a1 [a0 a1] old tokens"},
		{"a configured JWT replaces a seed of any date", seeded(forged), configured(a0), "a0 [a0] old"},
		{"a configured JWT does not undo a sign-out", signedOut, configured(a0), "nobody [] out"},
		{"a configured JWT does not replace what came after one", applySeed(signedOut, a0, "new"), configured(b0), "a0 [a0] new seed"},
		{"a configured JWT replaces another user", holding(a2), configured(bob), "bob [bob] new"},
		{"a configured JWT is adopted by a legacy state", legacy(a1), configured(b0), "a1 [a1 b0] old tokens"},

		{"SetSession of the same sign-in keeps the tokens", holding(a0), set(holding(a0), a1), "a1 [a0 a1] old tokens"},
		{"SetSession of another device drops them", holding(a0, a1), set(holding(a0, a1), b0), "b0 [b0] new"},
		{"SetSession of another user drops them", holding(a0), set(holding(a0), bob), "bob [bob] new"},
		{"SetSession beats a later session", holding(a2), set(holding(a2), a1), "a1 [a1 a2] old tokens"},
		{"SetSession beats a proof that came since", holding(a0, a0p), set(holding(a0), b0), "b0 [b0] new"},
		{"SetSession beats a seed of any date", seeded(forged), set(seeded(forged), a1), "a1 [a1] old"},
		{"SetSession replaces what cannot be read", state{Session: "junk"}, set(state{Session: "junk"}, a0), "a0 [a0] new"},
		{"SetSession does not undo a refresh", holding(a0, a1), set(holding(a0), a0p), "a1 [a0 a1] old tokens"},
		{"SetSession does not undo a sign-in", holding(b0), set(holding(a0), a0p), "b0 [b0] old tokens"},
		{"SetSession does not undo a sign-out", signedOut, set(holding(a0), b0), "nobody [] out"},

		{"a client's own JWT replaces a refused one", holding(a0), offered(applyFallBack, holding(a0), b0), "b0 [b0] old tokens"},
		{"but not what has replaced that", holding(a0, a1), offered(applyFallBack, holding(a0), b0), "a1 [a0 a1] old tokens"},

		{"a legacy state adopts a JWT of its user", legacy(a2), adopt(a0), "a2 [a0 a2] old tokens"},
		{"a legacy state adopts no other user's", legacy(a2), adopt(bob), "a2 [a2] old tokens legacy"},
		{"no other state adopts one", holding(a2), adopt(a0), "a2 [a2] old tokens"},

		{"a proof's JWT follows its session", holding(a0), reply(applyReply, holding(a0), a0p), "a0p [a0 a0p] old tokens"},
		{"an older reply loses", holding(a0p), reply(applyReply, holding(a0p), a0), "a0p [a0p] old tokens"},
		{"a proof's JWT loses to a refresh", holding(a0, a1), reply(applyReply, holding(a0), a0p), "a1 [a0 a1] old tokens"},
		{"a proof's JWT leaves a refresh marked", refreshing, reply(applyReply, holding(a0), a0p), "a0p [a0 a0p] old tokens refreshing"},
		{"a reply does not join another sign-in", holding(b0), reply(applyReply, holding(a0), a0p), "b0 [b0] old tokens"},
		{"a reply does not undo a sign-out", signedOut, reply(applyReply, holding(a0), a0p), "nobody [] out"},
		{"a reply does not join a later seed", applySeed(signedOut, forged, "new"), reply(applyReply, holding(a0), a1), "forged [forged] new seed"},

		{"a refresh begins", holding(a0), mark(holding(a0), true), "a0 [a0] old tokens refreshing"},
		{"a refresh fails", refreshing, mark(holding(a0), false), "a0 [a0] old tokens"},
		{"a refresh ends", refreshing, reply(applyRefresh, holding(a0), a1), "a1 [a0 a1] old tokens"},
		{"a refresh beats a newer proof", holding(a0, a0p), reply(applyRefresh, holding(a0), a1), "a1 [a0 a0p a1] old tokens"},
		{"a repeated refresh does not go back", holding(a0, a1, a2), reply(applyRefresh, holding(a0), a1), "a2 [a0 a1 a2] old tokens"},
		{"a refresh starts a legacy state's lineage", legacy(a0), reply(applyRefresh, legacy(a0), a1), "a1 [a0 a1] old tokens"},
		{"a refresh does not join another sign-in", holding(b0), reply(applyRefresh, holding(a0), a1), "b0 [b0] old tokens"},
		{"a refresh does not undo a sign-out", signedOut, reply(applyRefresh, holding(a0), a1), "nobody [] out"},

		{"a sign-out ends its sign-in", holding(a0), signOut(holding(a0)), "nobody [] new"},
		{"a sign-out follows refreshes", holding(a0, a2), signOut(holding(a0, a1)), "nobody [] new"},
		{"a sign-out spares a later sign-in", holding(b0), signOut(holding(a0)), "b0 [b0] old tokens"},
		{"a sign-out of nothing spares everything", holding(a0), signOut(state{}), "a0 [a0] old tokens"},
		{"a sign-out clears what cannot be read", state{Session: "junk"}, signOut(state{}), "nobody [] new"},
		{"a sign-out marks an empty store", state{}, signOut(state{}), "nobody [] new"},
	} {
		t.Run(test.name, func(t *testing.T) {
			after := test.event(test.before)
			if got := describe(after); got != test.want {
				t.Errorf("got %q, want %q", got, test.want)
			}
			if again := test.event(after); again.Session != after.Session || again.Login != after.Login {
				t.Errorf("applying it again gave %q", describe(again))
			}
		})
	}
}
