package backend

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	defaultMemory = 64 << 20
	// minMemory leaves room for the largest value.
	minMemory = 1 << 20
	// entryOverhead is about what the map and the list spend on one entry.
	entryOverhead = 256
)

// NewMemory returns a Store that lasts as long as the process, and holds at most
// maxBytes. A limit below 1 MiB is raised to that. When it is full, it drops the values
// that were used longest ago.
// A sign-in with a challenge under way takes about 1 KiB.
func NewMemory(maxBytes int) Store {
	m := &memory{maxBytes: max(maxBytes, minMemory)}
	// The limit is on bytes, so the number of entries has none.
	m.entries, _ = simplelru.NewLRU(math.MaxInt, func(key string, e entry) { m.bytes -= e.size(key) })
	return m
}

type memory struct {
	maxBytes int

	mu      sync.Mutex
	bytes   int
	entries *simplelru.LRU[string, entry]
}

type entry struct {
	value   []byte
	expires time.Time
}

func (e entry) size(key string) int { return entryOverhead + len(key) + cap(e.value) }

func (e entry) expired() bool { return !time.Now().Before(e.expires) }

func (m *memory) Load(ctx context.Context, key string) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.get(key), nil
}

func (m *memory) Update(ctx context.Context, key string,
	change func([]byte) ([]byte, time.Duration, error)) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	value, ttl, err := change(m.get(key))
	if err != nil {
		return err
	}
	m.entries.Remove(key)
	if len(value) > 0 {
		e := entry{value, time.Now().Add(ttl)}
		m.entries.Add(key, e)
		m.bytes += e.size(key)
	}
	m.evict()
	return nil
}

func (m *memory) get(key string) []byte {
	e, ok := m.entries.Get(key)
	if ok && e.expired() {
		m.entries.Remove(key)
		return nil
	}
	return e.value
}

// evict drops the least recently used entries, while they have expired or do not fit.
func (m *memory) evict() {
	for {
		_, oldest, ok := m.entries.GetOldest()
		if !ok || m.bytes <= m.maxBytes && !oldest.expired() {
			return
		}
		m.entries.RemoveOldest()
	}
}

// Format prints nothing that is held.
func (*memory) Format(f fmt.State, _ rune) { fmt.Fprint(f, "backend.Memory") }
