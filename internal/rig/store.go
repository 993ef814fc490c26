package rig

import (
	"context"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/stepup-go/stepup/tokenstate"
)

// SharedStore is a store across a network, such as Redis. An update is a read and
// a compare-and-swap, and each client has a link of its own that can fail.
type SharedStore struct {
	turns     tokenstate.Memory
	Writes    atomic.Int64 // how many have been sent
	Committed func(Commit) // if set, it is told of each write that lands

	mu      sync.Mutex
	state   tokenstate.State
	version int
	late    []Commit
}

// Commit is one compare-and-swap.
type Commit struct {
	By            *StoreLink
	Before, After tokenstate.State
	Serial        int  // counts writes in the order in which they were sent
	Late          bool // its sender had given up on it
	version       int
}

// Link returns a new link to the store, which works.
func (s *SharedStore) Link() *StoreLink { return &StoreLink{shared: s, thawed: make(chan struct{})} }

// Peek returns what the store holds.
func (s *SharedStore) Peek() tokenstate.State { state, _ := s.read(); return state }

func (s *SharedStore) read() (tokenstate.State, int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	state := s.state
	state.Tokens = slices.Clip(state.Tokens)
	return state, s.version
}

func (s *SharedStore) swap(c Commit) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	// As in Redis, one absent value cannot be told from another.
	bothAbsent := reflect.ValueOf(c.Before).IsZero() && reflect.ValueOf(s.state).IsZero()
	if c.version != s.version && !bothAbsent {
		return false
	}
	s.state, s.version = c.After, s.version+1
	if s.Committed != nil {
		s.Committed(c)
	}
	return true
}

// LandLateWrites delivers the writes whose senders have given up on them.
func (s *SharedStore) LandLateWrites() {
	s.mu.Lock()
	late := s.late
	s.late = nil
	s.mu.Unlock()
	for _, c := range late {
		s.swap(c)
	}
}

// StoreFault is a way in which a StoreLink fails.
type StoreFault int

// The faults of a StoreLink.
const (
	StoreWorks StoreFault = iota
	StoreDown
	StoreFrozen
	StoreLosesReplies // a write lands, and reports an error
	StoreWritesLate   // a write reports an error, and lands at LandLateWrites
)

// StoreLink is one client's way to a SharedStore.
type StoreLink struct {
	shared *SharedStore

	mu     sync.Mutex
	fault  StoreFault
	spare  int // how many more writes go through before the fault begins
	thawed chan struct{}
}

// Fail sets the link's fault, which begins after that many more writes.
func (l *StoreLink) Fail(fault StoreFault, afterWrites int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.thawed)
	l.fault, l.spare, l.thawed = fault, afterWrites, make(chan struct{})
}

func (l *StoreLink) current() (StoreFault, <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.spare > 0 {
		return StoreWorks, nil
	}
	return l.fault, l.thawed
}

// Fault returns the fault that the next operation will meet.
func (l *StoreLink) Fault() StoreFault { fault, _ := l.current(); return fault }

// Works reports whether no fault is set.
func (l *StoreLink) Works() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.fault == StoreWorks
}

func (l *StoreLink) reach(ctx context.Context) error {
	for {
		switch fault, thawed := l.current(); {
		case ctx.Err() != nil:
			return ctx.Err()
		case fault == StoreDown:
			return tokenstate.ErrUnavailable
		case fault != StoreFrozen:
			return nil
		default:
			select {
			case <-thawed:
			case <-ctx.Done():
			}
		}
	}
}

// Load implements tokenstate.Store.
func (l *StoreLink) Load(ctx context.Context) (tokenstate.State, error) {
	if err := l.reach(ctx); err != nil {
		return tokenstate.State{}, err
	}
	return l.shared.Peek(), nil
}

// Update implements tokenstate.Store.
func (l *StoreLink) Update(ctx context.Context, change func(*tokenstate.State) error) error {
	for {
		if err := l.reach(ctx); err != nil {
			return err
		}
		c := Commit{By: l}
		c.Before, c.version = l.shared.read()
		c.After = c.Before
		if err := change(&c.After); err != nil || reflect.DeepEqual(c.Before, c.After) {
			return err
		}
		c.Serial = int(l.shared.Writes.Add(1))
		switch fault, _ := l.current(); fault {
		case StoreWritesLate:
			c.Late = true
			l.shared.mu.Lock()
			l.shared.late = append(l.shared.late, c)
			l.shared.mu.Unlock()
			return tokenstate.ErrUnavailable
		case StoreLosesReplies:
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

// Lock implements tokenstate.Locker.
func (l *StoreLink) Lock(ctx context.Context, t tokenstate.Turn) (context.Context, func(), error) {
	if err := l.reach(ctx); err != nil {
		return nil, nil, err
	}
	return l.shared.turns.Lock(ctx, t)
}
