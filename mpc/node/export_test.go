package node

import "time"

// SetAbandonedJobLimit replaces the 30 seconds, which a test with a real process cannot simulate.
func (p *Party) SetAbandonedJobLimit(limit time.Duration) { p.supervisor.abandonedLimit = limit }

// AwaitExit returns when the party has noticed that its children are gone.
func (p *Party) AwaitExit() { p.supervisor.children.Wait() }

// Pending counts the requests that await the current child's reply.
func (p *Party) Pending() int {
	p.supervisor.mu.Lock()
	c := p.supervisor.current
	p.supervisor.mu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.pending)
}
