package backend_test

import (
	"fmt"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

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
	var mu sync.Mutex
	var sent []time.Time
	allow := func() bool {
		mu.Lock()
		defer mu.Unlock()
		if len(sent) >= 3 && time.Since(sent[len(sent)-3]) < time.Minute {
			return false
		}
		sent = append(sent, time.Now())
		return true
	}
	r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		last := path.Base(req.URL.Path)
		if sendsCode := last == "create" || last == "retry" || req.Method == http.MethodPut; sendsCode && !allow() {
			return &http.Response{StatusCode: 429, Header: http.Header{"Retry-After": {"60"}}, Body: http.NoBody}, nil
		}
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

func TestEveryKindOfCodeSendSharesTheLimit(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		asDynamic(r)
		r.SetPolicy(stepup.ScopeCredentialLink, stepuptest.Policy{})
		store := withStore(backend.NewMemory(0))
		replicas := []*app{newApp(r, store), newApp(r, store)}
		links := []stepup.Credential{
			{Kind: stepup.KindEmail, Email: "new@example.com"}, {Kind: stepup.KindPhone, CallingCode: "1", Phone: "5551234242"},
		}
		p := replicas[0].signIn()
		ch := p.post("/export")
		for range 4 {
			got := statuses(12, func(i int) reply {
				if i > 0 { // one resend at a time, since each ends the code that the next would name
					return p.on(replicas[i%2]).postJSON("/link", links[i/2%2])
				}
				return p.on(replicas[i%2]).choose(ch, stepup.KindEmail)
			})
			rig.Equal(t, [2]int{got[200] + got[202], got[429]}, [2]int{2, 10})
			time.Sleep(time.Minute)
		}
	})
}

func TestCodeThatWaitedInThePacerCountsFromWhenItWasSent(t *testing.T) {
	for wait, sent := range map[time.Duration]int{20 * time.Second: 2, 90 * time.Second: 0} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			asDynamic(r)
			store := withStore(backend.NewMemory(0))
			p := newApp(r, store).signIn()
			opened := []reply{p.post("/export"), p.post("/export"), p.post("/export")}
			r.Cfg.Pacer = stepup.NewPacer(stepup.Limit{Requests: 10, Per: wait})
			paced, filler := p.on(newApp(r, store)), r.Client()
			for range 10 {
				rig.Must(filler.Credentials(t.Context()))(t)
			}
			began := time.Now()
			statuses(2, func(i int) reply { return paced.choose(opened[i], stepup.KindEmail) })
			rig.Equal(t, len(r.Inbox(r.User.Email)), sent) // none outlasts its place in the count
			if sent > 0 {
				time.Sleep(time.Until(began.Add(time.Minute)))
				p.choose(opened[2], stepup.KindEmail).is(429)
			}
		})
	}
}

func TestResendOfAnExpiredProofCostsNoSend(t *testing.T) {
	rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
		p := newApp(r).signIn()
		ch := p.post("/export")
		p.choose(ch, stepup.KindEmail).is(200)
		time.Sleep(9 * time.Minute)
		p.post("/export") // it keeps the expired challenge in the store
		time.Sleep(2 * time.Minute)
		for range 2 {
			p.choose(ch, stepup.KindEmail).is(404)
		}
		p.prove(p.post("/export"), stepup.KindEmail)
	})
}

func TestWaitForACodeIsEnoughWhenAnotherReplicasClockIsAhead(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		store := withStore(backend.NewMemory(0))
		ahead := newApp(r, store, func(cfg *backend.Config) {
			cfg.Client.Now = func() time.Time { return time.Now().Add(5 * time.Second) }
		})
		p := newApp(r, store).signIn()
		ch := p.post("/export")
		for range 2 {
			p.on(ahead).choose(ch, stepup.KindEmail).is(200)
		}
		seconds := rig.Must(strconv.Atoi(p.choose(ch, stepup.KindEmail).is(429).header.Get("Retry-After")))(t)
		time.Sleep(time.Duration(seconds) * time.Second)
		p.choose(ch, stepup.KindEmail).is(200)
	})
}

func TestAnsweredCodeIsRecordedOnlyWhereALimitReadsIt(t *testing.T) {
	for _, onLoopback := range []bool{true, false} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			if !onLoopback {
				asDynamic(r)
			}
			store := newSpyStore()
			p := newApp(r, withStore(store)).signIn()
			p.prove(p.post("/export"), stepup.KindEmail)
			rig.Equal(t, strings.Contains(fmt.Sprint(store.values()), `"answered"`), onLoopback)
		})
	}
}

// crossSends has two requests choose at once. The first is held up before Dynamic gets
// its send, or before it gets the reply, until the second is done.
func crossSends(t *testing.T, r *rig.Rig, holdsReply bool, second stepup.Kind) (page, reply) {
	var sends atomic.Int32
	release := make(chan struct{})
	r.Intercept("/create", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		switch isFirst := sends.Add(1) == 1; {
		case isFirst && holdsReply:
			defer func() { <-release }()
		case isFirst:
			<-release
		}
		return next.RoundTrip(req)
	})
	p := newApp(r).signIn()
	ch, first := p.post("/withdraw/5"), make(chan reply)
	go func() { first <- p.choose(ch, stepup.KindEmail) }()
	synctest.Wait()
	p.choose(ch, second).is(200)
	close(release)
	rig.Equal(t, (<-first).status, 200)
	return p, ch
}

func TestNewestCodeIsGoodWhenTwoSendsCross(t *testing.T) {
	for _, holdsReply := range []bool{true, false} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			p, ch := crossSends(t, r, holdsReply, stepup.KindEmail)
			p.answer(ch, "12345x").is(422)
			p.answer(ch, p.app.lastCode(r.User.Email)).is(204)
			p.answer(ch, r.Inbox(r.User.Email)[0].Code).is(404)
			p.post("/withdraw/5").is(200)
			p.post("/withdraw/5").challenged()
		})
	}
}

func TestSlowSendDoesNotUndoAChangeOfMind(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.User.Add(stepup.Credential{Kind: stepup.KindPhone, CallingCode: "1", Country: "US", Phone: "5551234242"})
		p, ch := crossSends(t, r, true, stepup.KindPhone)
		p.answer(ch, p.app.lastCode("+15551234242")).is(204)
	})
}

func TestResendReplacesBothCodesThatCrossed(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p, ch := crossSends(t, r, true, stepup.KindEmail)
		time.Sleep(time.Minute)
		p.prove(ch, stepup.KindEmail)
		r.Count(rig.Verify, 1)
	})
}
