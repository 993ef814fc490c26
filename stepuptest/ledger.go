package stepuptest

import (
	"maps"
	"time"
)

// ledger is a map whose entries expire, so that a sandbox can run for weeks.
type ledger[T any] struct {
	entries map[string]entry[T]
	sweepAt int
}

type entry[T any] struct {
	value   T
	expires time.Time
}

func (l *ledger[T]) put(key string, value T, now time.Time, life time.Duration) {
	if l.entries == nil {
		l.entries = map[string]entry[T]{}
	}
	if len(l.entries) >= l.sweepAt {
		maps.DeleteFunc(l.entries, func(_ string, e entry[T]) bool { return !now.Before(e.expires) })
		l.sweepAt = 2*len(l.entries) + 64
	}
	l.entries[key] = entry[T]{value, now.Add(life)}
}

func (l *ledger[T]) get(key string, now time.Time) (value T, ok bool) {
	if e, found := l.entries[key]; found && now.Before(e.expires) {
		return e.value, true
	}
	return value, false
}

// take is get for something that is good once.
func (l *ledger[T]) take(key string, now time.Time) (T, bool) {
	defer l.remove(key)
	return l.get(key, now)
}

func (l *ledger[T]) remove(key string) { delete(l.entries, key) }
