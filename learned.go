package stepup

import (
	"slices"
	"sync"
	"time"
)

// waiverLife is how long "not required" is believed. A 403 ends it sooner.
const waiverLife = 5 * time.Minute

// learned is what the server has shown about each scope. A client uses few.
type learned struct {
	mu     sync.RWMutex
	scopes []scopeFacts
}

type scopeFacts struct {
	scope     Scope
	waivedFor string // the login for which the check said "not required"
	waivedAt  time.Time
	granted   bool // a token has been seen, and singleUse is its word
	singleUse bool
}

func (l *learned) index(scope Scope) int {
	return slices.IndexFunc(l.scopes, func(f scopeFacts) bool { return f.scope == scope })
}

func (l *learned) facts(scope Scope) scopeFacts {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if i := l.index(scope); i >= 0 {
		return l.scopes[i]
	}
	return scopeFacts{}
}

func (l *learned) note(scope Scope, change func(*scopeFacts)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.index(scope) < 0 {
		l.scopes = append(l.scopes, scopeFacts{scope: scope})
	}
	change(&l.scopes[l.index(scope)])
}

func (l *learned) waived(login string, scope Scope, now time.Time) bool {
	f := l.facts(scope)
	return f.waivedFor == login && now.Sub(f.waivedAt).Abs() < waiverLife
}

// expectsSingleUse guesses what the next token for scope will be.
func (l *learned) expectsSingleUse(scope Scope) bool {
	if f := l.facts(scope); f.granted {
		return f.singleUse
	}
	return scope.exclusive()
}
