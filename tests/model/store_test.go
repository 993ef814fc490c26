package model_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/internal/rig"
)

const (
	gainsNothing = "a client whose JWT is refused gains nothing"
	harmsNobody  = "a client whose JWT is refused harms nobody"
	signOutStays = "a completed sign-out stays"
	noneLost     = "no live session is lost"
)

// history is the model's view of the store. It is guarded by world.mu.
type history struct {
	clock   int
	signIns map[string]*signInHistory // by originalSid
	genuine map[string]bool           // the JWTs that the sandbox has handed to a rightful client
	set     map[string]bool           // those of them that were given to SetSession

	// stay counts sign-outs and changes of user or device. settledStay is its value
	// when the last step came to rest.
	stay, settledStay int
}

type signInHistory struct {
	jwts       []string
	lastStored string
	beganAt    int
	beganTime  time.Time
	left       bool // the store has held another since
	displaced  bool // by another sign-in, which does not revoke it
	leftAt     int  // the store's count of attempted writes when it last left
	ended      bool // a SignOut of it has returned nil
}

func (h *history) tick() int { h.clock++; return h.clock }

func (h *history) of(jwt string) *signInHistory {
	id := rig.ClaimsOf(jwt).OriginalID
	if h.signIns[id] == nil {
		h.signIns[id] = &signInHistory{beganAt: h.tick(), beganTime: time.Now()}
	}
	return h.signIns[id]
}

func (h *history) delivered(jwt string) {
	if !h.genuine[jwt] {
		h.genuine[jwt] = true
		h.of(jwt).jwts = append(h.of(jwt).jwts, jwt)
	}
}

// name tells JWTs apart in a trace.
func (h *history) name(jwt string) string {
	if !h.genuine[jwt] {
		return fmt.Sprintf("%d bytes", len(jwt))
	}
	return fmt.Sprintf("JWT %d of sign-in %d", slices.Index(h.of(jwt).jwts, jwt), h.of(jwt).beganAt)
}

func (h *history) lastStoredOf(id string) string {
	if s := h.signIns[id]; s != nil {
		return s.lastStored
	}
	return ""
}

func (w *world) signedOut(id string) {
	w.tally.SignOuts++
	s := w.signIns[id]
	s.ended = true
	w.require(s.left, signOutStays)
}

// committed judges each write as it lands.
func (w *world) committed(c rig.Commit) {
	w.mu.Lock()
	defer w.mu.Unlock()
	m := w.members[slices.IndexFunc(w.members, func(m *member) bool { return m.store == c.By })]
	before, after := c.Before.Session, c.After.Session
	w.trace = append(w.trace, fmt.Sprintf("member %d stores %s over %s, late: %t", slices.Index(w.members, m), w.name(after), w.name(before), c.Late))
	if c.Late {
		w.tally.LateWrites++
	}
	if m.unproven {
		w.require(before == "" || before == m.given, harmsNobody)
	}
	otherSignIn := !w.genuine[before] || !w.genuine[after] || w.of(before) != w.of(after)
	if after == "" || rig.ClaimsOf(before).Subject != rig.ClaimsOf(after).Subject || otherSignIn && w.isSetSession(m, after) {
		w.stay++
	}
	if w.genuine[before] && otherSignIn {
		s := w.of(before)
		s.left, s.leftAt, s.displaced = true, int(w.shared.Writes.Load()), s.displaced || after != ""
		// Only a sign-out that was called during this sign-in may empty the store of it.
		w.require(w.genuine[after] || after == "" && m.signedOutAt > s.beganAt || after == "" && s.beganTime.Before(m.readingUntil), noneLost)
	}
	if w.genuine[after] {
		s := w.of(after)
		// A replica that was given the revoked JWT may seed an empty store with it, which is
		// harmless. So may one that signed in with it, and was told that saving it had failed.
		isOwn := after == m.given || w.set[after] || after == m.signedInWith
		seeds := isOwn && before == "" && !lineage.Parse(c.After.Login).Accepted()
		reseeded := c.Serial > s.leftAt && (seeds || after == before)
		w.require(!s.ended || reseeded, signOutStays)
		s.lastStored = after
	}
}

// isSetSession reports whether storing jwt is the work of SetSession, however late. Once
// that is done, a replica may fall back to the JWT as it would to Config.Session.
func (w *world) isSetSession(m *member, jwt string) bool {
	return w.set[jwt] && jwt != m.given && w.of(jwt).lastStored == ""
}

// checkSessions compares the store with the sandbox, once everything has come to rest.
func (w *world) checkSessions() {
	state := w.shared.Peek()
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, s := range w.signIns {
		if len(s.jwts) == 0 {
			continue
		}
		newest := s.jwts[len(s.jwts)-1]
		switch {
		case s.ended && !s.displaced:
			// A proof's JWT that was never stored is held by nobody, so the first of each session stands for it.
			for _, jwt := range append(slices.CompactFunc(slices.Clone(s.jwts), sameSID), s.lastStored) {
				w.require(!w.accepts(jwt, "GET users"), signOutStays)
			}
		case s.lastStored != "" && !s.left && !sameSID(newest, state.Session):
			w.require(!w.accepts(newest, "GET users"), noneLost)
		}
	}
}

func sameSID(a, b string) bool { return rig.ClaimsOf(a).SessionID == rig.ClaimsOf(b).SessionID }
