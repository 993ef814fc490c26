package stepuptest

import (
	"io"
	"maps"
	"net/http"
	"path"
	"slices"
)

// Request is one request that the sandbox has received.
type Request struct {
	// Route is the method and the path within the environment, as in "POST stepUp/check".
	Route string
	// Status is the reply's, or zero if the connection was dropped.
	Status int
	// TokenID tells elevated tokens apart. It is empty if the request had none.
	TokenID string
}

// maxKept bounds the request log and the inbox. Past it the oldest go.
const maxKept = 100_000

func keepRecent[T any](kept []T, item T) []T { return append(kept[max(0, len(kept)-maxKept+1):], item) }

func (s *state) record(r Request) { s.log = keepRecent(s.log, r) }

// Requests returns the requests so far whose Route matches pattern, oldest
// first. In a pattern * stands for one segment, as in "POST waas/*/signMessage",
// and the empty pattern matches all.
func (s *Server) Requests(pattern string) (matched []Request) {
	s.locked(func() {
		for _, r := range s.log {
			if matches(pattern, r.Route) {
				matched = append(matched, r)
			}
		}
	})
	return matched
}

func matches(pattern, route string) bool {
	ok, _ := path.Match(pattern, route)
	return ok || pattern == ""
}

// Fault replaces the reply to a request.
type Fault struct {
	// Route is a pattern, as for [Server.Requests].
	Route string
	// Times is how many requests it hits. The default is one.
	Times int
	// After lets the request take effect first, as when a reply is lost.
	After bool

	// Status is the reply's. If it is zero the connection is dropped instead.
	Status int
	Header http.Header
	// Body is sent as JSON unless Header has a Content-Type.
	Body string
}

// Inject makes later requests fail as f describes. If several faults match a
// request, the oldest applies.
func (s *Server) Inject(f Fault) {
	f.Header = f.Header.Clone()
	s.locked(func() { s.faults = append(s.faults, &f) })
}

func (s *state) takeFault(route string) *Fault {
	i := slices.IndexFunc(s.faults, func(f *Fault) bool { return matches(f.Route, route) })
	if i < 0 {
		return nil
	}
	f := s.faults[i]
	if f.Times--; f.Times <= 0 {
		s.faults = slices.Delete(s.faults, i, i+1)
	}
	return f
}

func (f *Fault) write(w http.ResponseWriter) {
	if f.Status == 0 {
		panic(http.ErrAbortHandler) // net/http's way to drop a connection
	}
	w.Header().Set("Content-Type", "application/json")
	maps.Copy(w.Header(), f.Header)
	w.WriteHeader(f.Status)
	_, _ = io.WriteString(w, f.Body)
}
