package stepuptest

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

const maxBody = 8 << 20

// call is one request. Its methods run with the server locked.
type call struct {
	*state
	req  *http.Request
	body []byte
	now  time.Time

	user    *User
	session *session
	device  string // the public key that signed the device headers, if any

	cookie *http.Cookie // for the reply to set
}

// pause is what a handler returns for work that is slow, or is the test's own code. work
// runs with the server unlocked, and then resume finishes the handler.
type pause struct {
	work   func()
	resume func() (any, error)
}

// refusal is an error that the API reports.
type refusal struct {
	status        int
	code, message string
	wait          time.Duration
}

func (r *refusal) Error() string { return r.message }

func refuse(status int, code, message string) error {
	return &refusal{status: status, code: code, message: message}
}

func invalid(code, message string) error {
	return refuse(http.StatusUnprocessableEntity, code, message)
}

func (s *Server) serveAPI(w http.ResponseWriter, req *http.Request, r route, name string) {
	body, readErr := io.ReadAll(http.MaxBytesReader(w, req.Body, maxBody))
	c := &call{state: s.state, req: req, body: body}
	var reply any
	var err error
	var fault *Fault
	record := func() {
		if _, paused := reply.(pause); !paused {
			token := tokenID(req.Header.Get(elevatedHeader))
			s.record(Request{Route: name, Status: statusOf(reply, err, fault), TokenID: token})
		}
	}
	s.locked(func() {
		c.now = s.Now()
		switch fault = s.takeFault(name); {
		case fault != nil && !fault.After:
		case readErr != nil:
			err = refuse(http.StatusBadRequest, "", "The body is cut off or too large")
		default:
			reply, err = c.run(r)
		}
		record()
	})
	if p, paused := reply.(pause); paused {
		p.work()
		s.locked(func() {
			reply, err = p.resume()
			record()
		})
	}
	w.Header().Set("Date", c.now.UTC().Format(http.TimeFormat))
	w.Header().Set("X-Request-Id", newID())
	if c.cookie != nil && fault == nil && err == nil {
		http.SetCookie(w, c.cookie)
	}
	room, isRoom := reply.(Room)
	switch {
	case fault != nil:
		fault.write(w)
	case err != nil:
		writeRefusal(w, asRefusal(err))
	case isRoom:
		s.rooms.serve(w, req, room)
	case reply == nil:
		w.WriteHeader(http.StatusNoContent)
	default:
		writeJSON(w, http.StatusOK, reply)
	}
}

// run checks a request in the order that matters to a client: a 429 or a 401
// comes before the gate, and so spends no token.
func (c *call) run(r route) (any, error) {
	if err := c.throttle(r); err != nil {
		return nil, err
	}
	if origin := c.origin(); origin != "" && len(c.settings.Origins) > 0 && !slices.Contains(c.settings.Origins, origin) {
		return nil, refuse(http.StatusForbidden, "", "The origin is not on the allow list")
	}
	if err := c.authenticate(r.access); err != nil {
		return nil, err
	}
	if err := c.checkDevice(); err != nil {
		return nil, err
	}
	if err := c.gate(strings.Fields(r.scope)...); err != nil {
		return nil, err
	}
	return r.handle(c)
}

func (c *call) origin() string { return c.req.Header.Get("Origin") }

var errBadJSON = refuse(http.StatusBadRequest, "", "The body is not the expected JSON")

func (c *call) decode(into any) error {
	if json.Unmarshal(c.body, into) != nil {
		return errBadJSON
	}
	return nil
}

func statusOf(reply any, err error, fault *Fault) int {
	switch {
	case fault != nil:
		return fault.Status
	case err != nil:
		return asRefusal(err).status
	case reply == nil:
		return http.StatusNoContent
	}
	return http.StatusOK
}

func asRefusal(err error) *refusal {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	return &refusal{status: http.StatusInternalServerError, message: err.Error()}
}

func writeRefusal(w http.ResponseWriter, r *refusal) {
	if r.wait > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int((r.wait+time.Second-1)/time.Second)))
	}
	writeJSON(w, r.status, struct {
		Error string `json:"error"`
		Code  string `json:"code,omitempty"`
	}{r.message, r.code})
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}
