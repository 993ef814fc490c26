package stepup_test

import (
	"context"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/stepup-go/stepup/tokenstate"
)

// sharedStore is a store across a network, such as Redis. An update is a read and
// a compare-and-swap, and each client has a link of its own that can fail.
type sharedStore struct {
	turns     tokenstate.Memory
	writes    atomic.Int64 // how many have been sent
	committed func(commit) // if set, it is told of each write that lands

	mu      sync.Mutex
	state   tokenstate.State
	version int
	late    []commit
}

// commit is one compare-and-swap.
type commit struct {
	by              *storeLink
	before, after   tokenstate.State
	version, serial int
	late            bool
}

func (s *sharedStore) link() *storeLink { return &storeLink{shared: s, thawed: make(chan struct{})} }

func (s *sharedStore) peek() tokenstate.State { state, _ := s.read(); return state }

func (s *sharedStore) read() (tokenstate.State, int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := s.state
	state.Tokens = slices.Clip(state.Tokens)
	return state, s.version
}

func (s *sharedStore) swap(c commit) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	// As in Redis, one absent value cannot be told from another.
	bothAbsent := reflect.ValueOf(c.before).IsZero() && reflect.ValueOf(s.state).IsZero()
	if c.version != s.version && !bothAbsent {
		return false
	}
	s.state, s.version = c.after, s.version+1
	if s.committed != nil {
		s.committed(c)
	}
	return true
}

// landLateWrites delivers the writes whose senders have given up on them.
func (s *sharedStore) landLateWrites() {
	s.mu.Lock()
	late := s.late
	s.late = nil
	s.mu.Unlock()
	for _, c := range late {
		s.swap(c)
	}
}

type storeFault int

const (
	storeWorks storeFault = iota
	storeDown
	storeFrozen
	storeLosesReplies // a write lands, and reports an error
	storeWritesLate   // a write reports an error, and lands at landLateWrites
)

// storeLink is one client's way to a sharedStore.
type storeLink struct {
	shared *sharedStore

	mu     sync.Mutex
	fault  storeFault
	spare  int // how many more writes go through before the fault begins
	thawed chan struct{}
}

// fail sets the link's fault, which begins after that many more writes.
func (l *storeLink) fail(fault storeFault, afterWrites int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.thawed)
	l.fault, l.spare, l.thawed = fault, afterWrites, make(chan struct{})
}

func (l *storeLink) current() (storeFault, <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.spare > 0 {
		return storeWorks, nil
	}
	return l.fault, l.thawed
}

func (l *storeLink) works() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.fault == storeWorks
}

func (l *storeLink) reach(ctx context.Context) error {
	for {
		switch fault, thawed := l.current(); {
		case ctx.Err() != nil:
			return ctx.Err()
		case fault == storeDown:
			return tokenstate.ErrUnavailable
		case fault != storeFrozen:
			return nil
		default:
			select {
			case <-thawed:
			case <-ctx.Done():
			}
		}
	}
}

func (l *storeLink) Load(ctx context.Context) (tokenstate.State, error) {
	if err := l.reach(ctx); err != nil {
		return tokenstate.State{}, err
	}
	return l.shared.peek(), nil
}

func (l *storeLink) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	for {
		if err := l.reach(ctx); err != nil {
			return err
		}
		c := commit{by: l}
		c.before, c.version = l.shared.read()
		c.after = c.before
		if err := change(&c.after); err != nil || reflect.DeepEqual(c.before, c.after) {
			return err
		}
		c.serial = int(l.shared.writes.Add(1))
		switch fault, _ := l.current(); fault {
		case storeWritesLate:
			c.late = true
			l.shared.mu.Lock()
			l.shared.late = append(l.shared.late, c)
			l.shared.mu.Unlock()
			return tokenstate.ErrUnavailable
		case storeLosesReplies:
			l.shared.swap(c)
			return tokenstate.ErrUnavailable
		}
		if l.shared.swap(c) {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.spare = max(0, l.spare-1)
			return nil
		}
	}
}

func (l *storeLink) Lock(ctx context.Context, t tokenstate.Turn) (context.Context, func(), error) {
	if err := l.reach(ctx); err != nil {
		return nil, nil, err
	}
	return l.shared.turns.Lock(ctx, t)
}
