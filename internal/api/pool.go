package api

import (
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync"
	"time"
)

// maxTurnWait is how long a request waits for another's connection before it opens its own.
const maxTurnWait = 5 * time.Second

// Pool is the default transport. Left to itself, net/http opens a connection for each
// request that finds none, though over HTTP/2 the first would have served a hundred. So
// requests to a host take turns to get their connection, until one finds that the host
// does not speak HTTP/2. A turn ends before its request is sent.
type Pool struct {
	Transport *http.Transport

	mu    sync.Mutex
	lines map[string]*line // by host, while it has a request that lacks a connection
}

// line is the requests that have yet to get a connection to one host.
type line struct {
	members int // Pool.mu guards it
	turn    chan struct{}
	// disband lets every member go on at once, by closing disbanded.
	disband   func()
	disbanded chan struct{}
}

// NewPool returns a pool that has a deadline for everything but a reply's body, which
// may be a long-lived stream.
func NewPool() *Pool {
	return &Pool{lines: map[string]*line{}, Transport: &http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		DialContext:           (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSHandshakeTimeout:   10 * time.Second,
		ResponseHeaderTimeout: time.Minute,
		// Shorter than the minute after which load balancers commonly hang up: a
		// write that meets a closing connection cannot always be resent.
		IdleConnTimeout:     50 * time.Second,
		MaxIdleConnsPerHost: 256,
		ForceAttemptHTTP2:   true,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: 30 * time.Second},
	}}
}

// RoundTrip implements http.RoundTripper.
func (p *Pool) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL == nil || req.URL.Scheme != "https" {
		return p.Transport.RoundTrip(req)
	}
	host := req.URL.Host
	l, hasTurn := p.join(host), false
	select {
	case l.turn <- struct{}{}:
		hasTurn = true
	case <-l.disbanded:
	case <-time.After(maxTurnWait):
	case <-req.Context().Done(): // the transport reports it, and closes the body
	}
	// If the context has ended, the transport will not say that the request wanted a
	// connection, which is how retry.Once knows that a write with none was never sent.
	if outer := httptrace.ContextClientTrace(req.Context()); outer != nil && outer.GetConn != nil {
		outer.GetConn(host)
	}
	leave := sync.OnceFunc(func() {
		if p.leave(host, l); hasTurn {
			<-l.turn
		}
	})
	defer leave()
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		if !isHTTP2(info.Conn) {
			l.disband()
		}
		leave()
	}}
	return p.Transport.RoundTrip(req.WithContext(httptrace.WithClientTrace(req.Context(), trace)))
}

func (p *Pool) join(host string) *line {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.lines[host]
	if l == nil {
		l = &line{turn: make(chan struct{}, 1), disbanded: make(chan struct{})}
		l.disband = sync.OnceFunc(func() { close(l.disbanded) })
		p.lines[host] = l
	}
	l.members++
	return l
}

func (p *Pool) leave(host string, l *line) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l.members--; l.members == 0 {
		delete(p.lines, host)
	}
}

func isHTTP2(conn net.Conn) bool {
	secure, ok := conn.(*tls.Conn)
	return ok && secure.ConnectionState().NegotiatedProtocol == "h2"
}
