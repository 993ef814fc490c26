package backend_test

import (
	"fmt"
	"net/http"
	"net/url"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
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

func TestOneSignInCannotUseUpTheCodeSends(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store := withStore(backend.NewMemory(0))
		replicas := []*app{newApp(r, store), newApp(r, store)}
		p := replicas[0].signIn()
		got := statuses(10, func(i int) reply { return p.on(replicas[i%2]).choose(p.post("/export"), stepup.KindEmail) })
		rig.Equal(t, [2]int{got[200], got[429]}, [2]int{2, 8})
		rig.Equal(t, len(r.Inbox(r.User.Email)), 2)

		other := replicas[0].signInAs(r.NewUser())
		other.prove(other.post("/withdraw/5"), stepup.KindEmail)

		time.Sleep(20*time.Second + time.Millisecond)
		ch := p.post("/export")
		rig.Equal(t, p.choose(ch, stepup.KindEmail).is(429).header.Get("Retry-After"), "40")
		time.Sleep(40 * time.Second)
		p.prove(ch, stepup.KindEmail)
	})
}

// asDynamic puts the sandbox behind a host that is not loopback, where it sends three
// codes a minute in all, as Dynamic does for one IP address.
func asDynamic(r *rig.Rig) {
	var sent []time.Time
	r.Intercept("Verifications/create", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		if len(sent) >= 3 && time.Since(sent[len(sent)-3]) < time.Minute {
			return &http.Response{StatusCode: 429, Header: http.Header{"Retry-After": {"60"}}, Body: http.NoBody}, nil
		}
		sent = append(sent, time.Now())
		return next.RoundTrip(req)
	})
	sandbox, next := rig.Must(url.Parse(r.BaseURL))(r.T), r.Cfg.Base
	r.Cfg.BaseURL = "https://auth.example.com" + sandbox.Path
	r.Cfg.Base = rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) {
		req = req.Clone(req.Context())
		req.URL.Scheme, req.URL.Host, req.Host = sandbox.Scheme, sandbox.Host, sandbox.Host
		return next.RoundTrip(req)
	})
}

func TestSignInThatTypesInEachCodeLeavesOneForOthers(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		asDynamic(r)
		store := withStore(backend.NewMemory(0))
		replicas := []*app{newApp(r, store), newApp(r, store)}
		greedy := replicas[0].signIn()
		for minute := range 15 {
			got := map[int]int{}
			for i := range 10 {
				p := greedy.on(replicas[i%2])
				ch := p.post(fmt.Sprintf("/withdraw/%d.%d", minute, i))
				status := p.choose(ch, stepup.KindEmail).status
				if got[status]++; status == 200 {
					p.answer(ch, p.code(ch, stepup.KindEmail)).is(204)
				}
			}
			other := replicas[0].signInAs(r.NewUser())
			other.prove(other.post("/withdraw/5"), stepup.KindEmail)
			rig.Equal(t, [2]int{got[200], got[429]}, [2]int{2, 8})
			time.Sleep(time.Minute)
		}
	})
}

func TestLinksAndResendsCountAsCodeSends(t *testing.T) {
	a := newApp(rig.New(t))
	p, cred := a.signIn(), stepup.Credential{Kind: stepup.KindEmail, Email: "new@example.com"}
	for range 3 { // these send nothing, and cost nothing
		p.postJSON("/link", cred).challenged()
		p.postJSON("/link", stepup.Credential{Kind: stepup.KindEmail, Email: "new"}).is(400)
	}
	p.prove(p.postJSON("/link", cred), stepup.KindEmail)
	link := p.postJSON("/link", cred).is(202)
	p.choose(link, "").is(200)
	p.choose(link, "").is(429)
	p.postJSON("/link", stepup.Credential{Kind: stepup.KindPhone, CallingCode: "1", Phone: "5551234242"}).is(429)
	p.answer(link, a.lastCode(cred.Email)).is(204) // the last code still works
}

func TestLinkThatSendsNoCodeCostsNoSend(t *testing.T) {
	a := newApp(rig.New(t))
	a.SetPolicy(stepup.ScopeCredentialLink, stepuptest.Policy{})
	ended, linked := a.signIn(), stepup.Credential{Kind: stepup.KindEmail, Email: a.User.Email}
	p := ended.refresh()
	for range 3 {
		p.postJSON("/link", linked).is(204)
	}
	for range 3 {
		ended.postJSON("/link", linked).is(401)
	}
	p.prove(p.post("/export"), stepup.KindEmail)
}

func TestSandboxAllowsMoreAnsweredCodesUpToALimit(t *testing.T) {
	p := newApp(rig.New(t)).signIn()
	for i := range 20 {
		p.prove(p.post(fmt.Sprint("/withdraw/", i)), stepup.KindEmail)
	}
	ch := p.post("/export")
	p.choose(ch, stepup.KindEmail).is(429)
	p.app.Advance(10 * time.Minute)
	p.prove(p.post("/export"), stepup.KindEmail)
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
