package model_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/rig"
)

// wire is the model's view of the network. It is guarded by world.mu.
type wire struct {
	next       http.RoundTripper
	tokens     map[string]*issued
	openBodies int

	unreachable bool // the next gated request fails to dial
	holdAfter   int  // the reply to this request from now is held back
	held        []chan struct{}
}

// issued is an elevated token that the server has handed out.
type issued struct {
	*claims.Claims
	askedBy *modelCall
	stay    int
	exposed bool
}

func mayHaveActed(status int) bool {
	return status != 401 && status != 403 && status != 429 && status != 307
}

func (w *world) release() {
	w.locked(func() {
		for _, held := range w.held {
			close(held)
		}
		w.held = nil
	})
}

// roundTrip is the Base of each client.
func (w *world) roundTrip(m *member, req *http.Request) (*http.Response, error) {
	if !strings.HasPrefix(req.URL.String(), w.URL("")) {
		w.locked(func() {
			w.require(req.Header.Get("Authorization")+req.Header.Get(rig.Elevated) == "", "no token leaves the origin")
		})
		return &http.Response{StatusCode: 200, Body: http.NoBody}, nil
	}
	call, _ := req.Context().Value(callKey{}).(*modelCall)
	write := strings.Contains(req.URL.Path, "/waas/") || strings.HasSuffix(req.URL.Path, "/verify/link")
	var token *issued
	var stay int
	var unreachable bool
	var hold chan struct{}
	w.locked(func() {
		token, stay = w.tokens[req.Header.Get(rig.Elevated)], w.stay
		if bearer := req.Header.Get("Authorization"); m.unproven {
			w.require(token == nil && (bearer == "" || bearer == "Bearer "+m.given), gainsNothing)
		} else if bearer != "" {
			w.require(slices.Contains(m.users, rig.ClaimsOf(bearer).Subject), "a client never acts for a user whom it was not given")
		}
		if unreachable = w.unreachable && token != nil; unreachable {
			w.unreachable = false
		}
		if token != nil {
			w.present(token, call, req, !unreachable)
		}
		if w.holdAfter--; w.holdAfter == 0 {
			hold = make(chan struct{})
			w.held = append(w.held, hold)
		}
	})
	if unreachable {
		return nil, &net.OpError{Op: "dial", Err: errors.New("refused")}
	}

	resp, err := w.next.RoundTrip(req)
	status := 0
	var session string
	if err == nil {
		status = resp.StatusCode
		session = w.learn(resp, req, call, stay)
	}
	w.locked(func() {
		if token != nil && (status == 401 || status == 429) {
			token.exposed = false
		}
		if write && mayHaveActed(status) {
			call.acted++
			w.require(call.acted == 1, "no write is carried out twice")
		} else if write {
			w.tally.Resent++
		}
	})
	if hold != nil && err == nil {
		select {
		case <-hold:
		case <-req.Context().Done():
			resp.Body.Close()
			return nil, req.Context().Err()
		}
	}
	if session != "" {
		w.locked(func() {
			if w.delivered(session); strings.HasSuffix(req.URL.Path, "/signin") {
				m.signedInWith, m.unproven = session, false
			}
		})
	}
	return resp, err
}

func (w *world) present(token *issued, call *modelCall, req *http.Request, leaves bool) {
	w.require(token.stay >= w.settledStay && token.Subject == rig.ClaimsOf(req.Header.Get("Authorization")).Subject, "no token outlives its user")
	if token.IsSingleUse() {
		w.require(!token.exposed, "no single-use token is presented again once the server may have acted on it")
		w.require(token.askedBy.ahead || token.askedBy == call, "an approval serves only the call that asked for it")
		token.exposed = leaves
		w.tally.SingleUseSent++
	}
}

// learn notes the token in a reply, counts the reply as open until it is closed, and
// returns the session in it.
func (w *world) learn(resp *http.Response, req *http.Request, call *modelCall, stay int) (session string) {
	body := resp.Body
	var reader io.Reader = body
	if strings.Contains(req.URL.Path, "emailVerifications/") || strings.HasSuffix(req.URL.Path, "/refresh") {
		data, _ := io.ReadAll(body)
		reader = bytes.NewReader(data)
		var reply struct{ ElevatedAccessToken, MinifiedJWT string }
		if json.Unmarshal(data, &reply) == nil && reply.ElevatedAccessToken != "" {
			w.locked(func() {
				w.tokens[reply.ElevatedAccessToken] = &issued{Claims: rig.ClaimsOf(reply.ElevatedAccessToken), askedBy: call, stay: stay}
			})
		}
		session = reply.MinifiedJWT
	}
	w.locked(func() { w.openBodies++ })
	resp.Body = watchedBody{reader, sync.OnceValue(func() error {
		w.locked(func() { w.openBodies-- })
		return body.Close()
	})}
	return session
}

type watchedBody struct {
	io.Reader
	close func() error
}

func (b watchedBody) Close() error { return b.close() }
