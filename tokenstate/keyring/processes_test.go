package keyring_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
	"github.com/stepup-go/stepup/tokenstate/keyring"
)

var errLocked = errors.New("locked")

// process is one store on a shared keyring, with faults of its own.
type process struct {
	*keyring.Store
	t *testing.T
	k *small

	mu                            sync.Mutex
	reads                         int
	onRead, onWrite, afterWritten func() error
}

func (k *small) process(t *testing.T) *process {
	p := &process{t: t, k: k}
	p.Store = k.open(t).Use(faulty{p})
	return p
}

// fault sets what happens before a read, before a write and after a write.
func (p *process) fault(onRead, onWrite, afterWritten func() error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.onRead, p.onWrite, p.afterWritten = onRead, onWrite, afterWritten
}

func (p *process) mend() { p.fault(nil, nil, nil) }

func (p *process) hook(which *func() error) error {
	p.mu.Lock()
	f := *which
	if which == &p.onRead {
		p.reads++
	}
	p.mu.Unlock()
	if f == nil {
		return nil
	}
	return f()
}

type faulty struct{ *process }

func (f faulty) Get(service, name string) (string, error) {
	if err := f.hook(&f.onRead); err != nil {
		return "", err
	}
	return f.k.Get(service, name)
}

func (f faulty) Set(service, name, value string) error {
	if err := f.hook(&f.onWrite); err != nil {
		return err
	}
	return errors.Join(f.k.Set(service, name, value), f.hook(&f.afterWritten))
}

func (f faulty) Delete(service, name string) error {
	if err := f.hook(&f.onWrite); err != nil {
		return err
	}
	return f.k.Delete(service, name)
}

func refuse() error { return errLocked }

// freeze returns a hook that blocks until thaw is called.
func freeze() (hook func() error, thaw func()) {
	thawed := make(chan struct{})
	return func() error { <-thawed; return nil }, func() { close(thawed); synctest.Wait() }
}

// held is a state's Session and Login. With no session it is a sign-out.
type held struct{ session, login string }

func (p *process) set(h held) error {
	return p.Update(p.t.Context(), func(state *tokenstate.State) error {
		state.Session, state.Login = h.session, h.login
		return nil
	})
}

func (p *process) flush() error {
	return p.Update(p.t.Context(), func(*tokenstate.State) error { return nil })
}

func (p *process) load() tokenstate.State { return rig.Must(p.Load(p.t.Context()))(p.t) }

func (p *process) addToken() {
	rig.OK(p.t, p.Update(p.t.Context(), func(state *tokenstate.State) error {
		state.Add(tokenstate.Token{JWT: "token", ExpiresAt: time.Now().Add(time.Hour)}, time.Now())
		return nil
	}))
}

// twoProcesses runs test on a simulated clock.
func twoProcesses(t *testing.T, name string, test func(t *testing.T, p, q *process)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			k := newSmall(t)
			test(t, k.process(t), k.process(t))
		})
	})
}

var (
	first     = held{"first", "a.1"}
	marked    = held{"first", "a.1!"}
	refreshed = held{"refreshed", "a.1.2"}
	prolonged = held{"prolonged", "a.1.3"}
	second    = held{"second", "b.4"}
	again     = held{"again", "a.6"} // the same user, signed in again
	third     = held{"third", "c.5"}
	signedOut = held{"", "x"}
	upgraded  = held{"refreshed", lineage.Start("a", "first").Add("refreshed").String()}
)

func TestSignOutDeletesTheEntryAndCountsAsSaved(t *testing.T) {
	p := newSmall(t).process(t)
	rig.OK(t, p.set(first), p.set(signedOut))
	rig.Equal(t, len(p.k.entries), 0)
	p.fault(nil, refuse, nil)
	rig.OK(t, p.flush())
	rig.Equal(t, p.load().Login, signedOut.login)
}

func TestTokensLastAsLongAsTheSignInThatProcessesShare(t *testing.T) {
	for name, test := range map[string]struct {
		theirs held
		tokens int
	}{
		"refresh": {refreshed, 1}, "mark": {marked, 1}, "same user": {again, 1},
		"sign-out": {signedOut, 0}, "sign-in": {second, 0},
	} {
		twoProcesses(t, name, func(t *testing.T, p, q *process) {
			rig.OK(t, p.set(first))
			p.addToken()
			rig.OK(t, q.set(test.theirs))
			time.Sleep(2 * time.Second)
			rig.All(5, func(int) error { // even the first calls after a pause
				state := p.load()
				rig.Equal(t, state.Session, test.theirs.session)
				rig.Equal(t, len(state.Tokens), test.tokens)
				return nil
			})
		})
	}
}

func TestKeyringIsReadSeldom(t *testing.T) {
	for name, test := range map[string]struct {
		onRead func() error
		reads  int
	}{"working": {nil, 30}, "locked": {refuse, 5}} {
		twoProcesses(t, name, func(t *testing.T, p, _ *process) {
			rig.OK(t, p.set(first))
			p.reads = 0
			p.fault(test.onRead, nil, nil)
			for range 600 {
				time.Sleep(100 * time.Millisecond)
				rig.Equal(t, p.load().Session, first.session)
				p.addToken()
			}
			rig.Equal(t, p.reads, test.reads)
		})
	}
}

func TestFrozenKeyringDelaysOneLoadBriefly(t *testing.T) {
	twoProcesses(t, "on a read", func(t *testing.T, p, q *process) {
		rig.OK(t, p.set(first), q.flush())
		hang, thaw := freeze()
		p.fault(hang, nil, nil) // q finds the lock file held for as long
		for _, each := range []*process{p, q} {
			start := time.Now()
			for range 60 {
				time.Sleep(time.Second)
				rig.Equal(t, each.load().Session, first.session)
				each.addToken()
			}
			rig.Equal(t, time.Since(start), time.Minute+250*time.Millisecond)
		}
		thaw()
		rig.OK(t, q.set(signedOut))
		time.Sleep(2 * time.Second)
		rig.Equal(t, p.load().Session, "")
	})
}

func TestEveryCallReturnsByItsDeadline(t *testing.T) {
	const deadline = 100 * time.Millisecond
	for name, call := range map[string]func(context.Context, *process) error{
		"Load":      func(ctx context.Context, p *process) error { return rig.Err(p.Load(ctx)) },
		"Update":    func(ctx context.Context, p *process) error { return save(ctx, p, "next") },
		"Delete":    func(ctx context.Context, p *process) error { return p.Delete(ctx) },
		"DeviceKey": func(ctx context.Context, p *process) error { return rig.Err(p.DeviceKey(ctx)) },
		"Lock": func(ctx context.Context, p *process) error {
			held, release, err := p.Lock(ctx, tokenstate.TurnRefresh)
			if err != nil {
				return err
			}
			defer release()
			return held.Err()
		},
	} {
		twoProcesses(t, name, func(t *testing.T, p, _ *process) {
			rig.OK(t, p.set(first))
			time.Sleep(time.Minute)
			hang, thaw := freeze()
			defer thaw()
			p.fault(hang, hang, nil)
			for range 2 { // the second waits behind the first
				start := time.Now()
				ctx, cancel := context.WithTimeout(t.Context(), deadline)
				err := call(ctx, p)
				cancel()
				rig.Equal(t, time.Since(start) <= deadline, true)
				rig.Equal(t, errors.Is(err, context.DeadlineExceeded), name != "Load")
			}
		})
	}
}

func TestUnsavedChangeYieldsOnlyToWhatOutranksIt(t *testing.T) {
	for name, test := range map[string]struct {
		stored       held
		ours, theirs []held // ours cannot be written until theirs have been
		want         held
	}{
		"refresh":                                        {first, []held{marked, refreshed}, nil, refreshed},
		"Login alone":                                    {first, []held{marked}, nil, marked},
		"refresh, their mark":                            {first, []held{refreshed}, []held{marked}, refreshed},
		"Login alone, their mark":                        {first, []held{{"first", "a.1.1"}}, []held{marked}, marked},
		"refresh, their new JWT":                         {first, []held{refreshed}, []held{prolonged}, prolonged},
		"refresh, their sign-out":                        {first, []held{refreshed}, []held{signedOut}, held{}},
		"refresh, their sign-in":                         {first, []held{refreshed}, []held{second}, second},
		"sign-out":                                       {first, []held{signedOut}, nil, held{}},
		"sign-out, their refresh":                        {first, []held{signedOut}, []held{refreshed}, held{}},
		"sign-out, their sign-in":                        {first, []held{signedOut}, []held{second}, second},
		"sign-out, the same user's sign-in":              {first, []held{signedOut}, []held{again}, again},
		"sign-out, refresh of a first release's session": {held{"first", "a"}, []held{signedOut}, []held{upgraded}, held{}},
		"sign-out and sign-in":                           {first, []held{signedOut, second}, nil, second},
		"sign-in, their refresh":                         {first, []held{second}, []held{refreshed}, second},
		"sign-in, their sign-out":                        {first, []held{second}, []held{signedOut}, held{}},
		"sign-in, their sign-in":                         {first, []held{second}, []held{third}, third},
		"first sign-in":                                  {held{}, []held{first}, nil, first},
		"first sign-in, their sign-out":                  {held{}, []held{first}, []held{signedOut}, held{}},
		"first sign-in, their in and out":                {held{}, []held{first}, []held{second, signedOut}, held{}},
	} {
		twoProcesses(t, name, func(t *testing.T, p, q *process) {
			rig.OK(t, q.set(held{"", "earlier"}), p.set(test.stored))
			p.fault(nil, refuse, nil)
			for _, change := range test.ours {
				rig.Is(t, p.set(change), tokenstate.ErrNotSaved)
			}
			rig.Is(t, p.flush(), tokenstate.ErrNotSaved)
			for _, change := range test.theirs {
				rig.OK(t, q.set(change))
			}
			p.mend()
			rig.OK(t, p.flush())
			stored := p.k.process(t).load()
			rig.Equal(t, held{stored.Session, stored.Login}, test.want)
			rig.Equal(t, p.load().Session, test.want.session)
		})
	}
}

func TestLateWriteDoesNotUndoTheSignOutOfAnotherProcess(t *testing.T) {
	for name, late := range map[string]held{"refresh": refreshed, "sign-in": second} {
		twoProcesses(t, name, func(t *testing.T, p, q *process) {
			rig.OK(t, p.set(first), q.flush())
			hang, thaw := freeze()
			p.fault(nil, hang, nil)
			rig.Is(t, p.set(late), tokenstate.ErrNotSaved)
			rig.Is(t, q.set(signedOut), tokenstate.ErrNotSaved)
			thaw()
			rig.Equal(t, len(p.k.entries), 0) // even if q has exited
			rig.OK(t, q.flush())
			rig.Equal(t, q.load().Session, "")
			rig.OK(t, p.flush())
			rig.Equal(t, p.load().Session, "")
			rig.Equal(t, len(p.k.entries), 0)
		})
	}
}

func TestWriteThatFailsButLandsDoesNotUndoASignOut(t *testing.T) {
	p := newSmall(t).process(t)
	p.fault(nil, nil, refuse)
	rig.Is(t, p.set(first), tokenstate.ErrNotSaved)
	p.fault(refuse, refuse, nil)
	rig.Is(t, p.set(signedOut), tokenstate.ErrNotSaved)
	p.mend()
	rig.OK(t, p.flush())
	rig.Equal(t, p.load().Session, "")
	rig.Equal(t, len(p.k.entries), 0)
}
