package session

import (
	"testing"

	"github.com/stepup-go/stepup/tokenstate"
)

func TestWhereEachEventLeads(t *testing.T) {
	for _, row := range [][6]holdState{
		// from, and then after: seedTried, foundUsable, accepted, storeRead, a sign-out
		{proven, proven, proven, proven, proven, signingOut},
		{signedIn, proven, proven, proven, signedIn, signingOut},
		{given, unproven, unproven, proven, given, signedOutUnproven},
		{unproven, unproven, unproven, proven, unproven, signedOutUnproven},
		{setting, replacing, unproven, proven, setting, signedOutUnproven},
		{replacing, replacing, unproven, proven, replacing, signedOutUnproven},
		{signingOut, signingOut, signingOut, signingOut, signedOut, signingOut},
		{signedOut, signedOut, signedOut, signedOut, signedOut, signingOut},
		{signedOutUnproven, signedOutUnproven, signedOutUnproven, signedOutUnproven, signedOutUnproven, signedOutUnproven},
	} {
		h := hold{state: row[0]}
		got := [6]holdState{
			h.state, h.after(seedTried).state, h.after(foundUsable).state,
			h.after(accepted).state, h.after(storeRead).state, h.withSignOut().state,
		}
		if got != row {
			t.Errorf("got %v, want %v", got, row)
		}
	}
}

func TestWhichStoredSessionAHoldAllows(t *testing.T) {
	var none hold
	with := none.withJWT
	for _, test := range []struct {
		name   string
		hold   hold
		stored tokenstate.State
		want   bool
	}{
		{"nobody has an empty store", none, state{}, false},
		{"a client with no JWT takes a seed", none, seeded(forged), true},
		{"and still does after a sign-in", none.withSignIn(a0), holding(bob), true},
		{"a JWT opens what came from it", with(a0, given), holding(a0, a1), true},
		{"but not another sign-in", with(b0, given), holding(a0), false},
		{"nor does one that has met the store", with(b0, unproven), holding(a0), false},
		{"nor one of SetSession", with(b0, setting), holding(a0), false},
		{"nor one that SetSession failed to store", with(b0, replacing), holding(a0), false},
		{"a forgery with the right claims opens nothing", with(forged, unproven), holding(a0), false},
		{"an accepted JWT opens its user's sign-in", with(b0, proven), holding(a0), true},
		{"but not a seed", with(b0, proven), seeded(forged), false},
		{"nor another user's", with(b0, proven), holding(bob), false},
		{"a sign-in opens its user's sign-in", with(forged, given).withSignIn(b0), holding(a0), true},
		{"but not that of the forgery's user", with(forged, given).withSignIn(bob), holding(a0), false},
		{"even if the forgery names nobody", with(new(Session{Bearer: "Bearer x"}), given).withSignIn(bob), holding(a0), false},
		{"a sign-out leaves a client proven", with(a0, proven).withSignOut(), holding(b0), true},
		{"and ends the descent of an unproven one", with(a0, unproven).withSignOut(), holding(a0), false},
	} {
		if got := test.hold.allows(recordOf(test.stored)); got != test.want {
			t.Errorf("%s: got %t", test.name, got)
		}
	}
}

func TestLateAcceptanceProvesOnlyTheHoldThatItWasAbout(t *testing.T) {
	earlier := hold{}.withJWT(a0, given)
	for name, test := range map[string]struct {
		now  hold
		want bool
	}{
		"nothing has changed":       {earlier, true},
		"the JWT has met the store": {earlier.after(seedTried), true},
		"another JWT was given":     {earlier.withJWT(b0, given), false},
		"the JWT was set again":     {earlier.withJWT(a0, replacing), false},
		"it was signed out between": {earlier.withSignOut().withJWT(a0, given), false},
	} {
		k := holder{hold: test.now}
		if k.note(earlier, accepted); k.get().isProven() != test.want {
			t.Errorf("%s: proven is %t", name, !test.want)
		}
	}
}
