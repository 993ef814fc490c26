package backend_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
)

func TestOneSignInKeepsItsNewestChallengesOnly(t *testing.T) {
	store := newSpyStore()
	a := newApp(rig.New(t), withStore(store))
	a.User.AddTOTP()
	p, other := a.signIn(), a.signIn()
	others := other.post("/export")
	var opened []reply
	for range 20 {
		opened = append(opened, p.post("/export"))
	}
	p.choose(opened[3], stepup.KindTOTP).is(404)
	p.choose(opened[4], stepup.KindTOTP).is(200)
	other.prove(others, stepup.KindTOTP)
}

func TestOneSignInsChallengesStayWithinTheirBytes(t *testing.T) {
	store := newSpyStore()
	a := newApp(rig.New(t), withStore(store))
	a.User.AddTOTP()
	p := a.signIn()
	var opened []reply
	for range 16 { // JSON takes six bytes for each of these characters
		opened = append(opened, p.post("/withdraw/"+strings.Repeat("%3C", 4000)).challenged())
	}
	fits := func() {
		for key, value := range store.values() {
			if len(value) > 260<<10 {
				t.Fatalf("%s has %d bytes", key, len(value))
			}
		}
	}
	fits()
	var last reply
	for _, ch := range opened { // a chosen credential doubles a challenge's size
		chosen := p.choose(ch, stepup.KindTOTP)
		if fits(); chosen.status == 200 {
			last = ch
			p.answer(ch, "").is(422) // another made room, and not this one
		}
	}
	p.answer(last, p.code(last, stepup.KindTOTP)).is(204)
}

func TestOneSignInHoldsAFewApprovalsOnly(t *testing.T) {
	store := newSpyStore()
	a := newApp(rig.New(t), withStore(store))
	wallet, signMessage := newWallet(t)
	a.User.Add(wallet)
	p := a.signIn()
	for i := range 34 {
		ch := p.post(fmt.Sprint("/withdraw/", i))
		p.answer(ch, signMessage(p.choose(ch, stepup.KindWallet).Data)).is(204)
		a.Advance(time.Second)
	}
	rig.Equal(t, len(store.tokens(t)), 32)
	p.post("/withdraw/0").challenged()
	p.post("/withdraw/33").is(200)
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestMemoryStopsAtItsBoundAndKeepsWhatIsInUse(t *testing.T) {
	const bound = 4 << 20
	for _, size := range []int{1, 1000} {
		before, store := liveHeap(), backend.NewMemory(bound)
		put(t, store, "in use", "kept", time.Hour)
		for i := range 50_000 {
			put(t, store, fmt.Sprintf("tokens:%043d", i), strings.Repeat("x", size), time.Hour)
			rig.Equal(t, get(t, store, "in use"), "kept")
		}
		if held := liveHeap() - before; held > bound || held < bound/2 {
			t.Errorf("values of %d bytes take %d in all, with a bound of %d", size, held, bound)
		}
		rig.Equal(t, get(t, store, fmt.Sprintf("tokens:%043d", 0)), "")
	}
}
