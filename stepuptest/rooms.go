package stepuptest

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
)

// Room is a room that the sandbox has opened, and what the request for it said.
type Room struct {
	ID       string `json:"id"`
	WalletID string `json:"walletId"`
	// Open is true until the room has served, or its stream has ended.
	Open bool `json:"open"`
	// ShareSetID is empty if the request named no share set.
	ShareSetID string `json:"shareSetId,omitempty"`

	// ExportID is set for an export, and the rest for a signature.
	ExportID    string          `json:"exportId,omitempty"`
	Message     string          `json:"message,omitempty"`
	IsFormatted bool            `json:"isFormatted"`
	Context     json.RawMessage `json:"context,omitempty"`
	Delegated   bool            `json:"delegated"`
}

// Rooms returns the latest 1,000 rooms, oldest first.
func (s *Server) Rooms() []Room { return s.rooms.list() }

// EndRoom ends a room's stream, with an error event unless failure is empty. It
// reports whether the stream was open.
func (s *Server) EndRoom(id, failure string) (open bool) {
	if failure == "" {
		return s.rooms.end(id, streamEvent{})
	}
	return s.rooms.end(id, streamEvent{"error", struct {
		Error string `json:"error"`
	}{failure}})
}

// ResetStream drops the connection of a room's stream, as a proxy might, and leaves the
// room open. It reports whether the stream was open.
func (s *Server) ResetStream(id string) (open bool) { return s.rooms.reset(id) }

func (c *call) export() (any, error) {
	var in struct{ ExportID, ShareSetID string }
	if c.decode(&in) != nil || in.ExportID == "" {
		return nil, refuse(http.StatusBadRequest, "", "exportId is required")
	}
	return c.grantRoom(Room{ExportID: in.ExportID, ShareSetID: in.ShareSetID})
}

func (c *call) sign() (any, error) {
	var in struct {
		Message, ShareSetID string
		IsFormatted         bool
		Context             json.RawMessage
	}
	if c.decode(&in) != nil || in.Message == "" {
		return nil, refuse(http.StatusBadRequest, "", "message is required")
	}
	return c.grantRoom(Room{
		Message: in.Message, IsFormatted: in.IsFormatted, Context: in.Context,
		ShareSetID: in.ShareSetID, Delegated: c.session == nil,
	})
}

// grantRoom returns the room that the reply is to open.
func (c *call) grantRoom(r Room) (any, error) {
	w, err := c.ownWallet()
	if err != nil {
		return nil, err
	}
	// Dynamic's MPC library takes only 32 hex digits as a room's id.
	r.ID, r.WalletID = strings.ReplaceAll(newID(), "-", ""), w.ID
	return r, nil
}

const maxRooms = 1000

// roomList holds a sandbox's rooms. It has a lock of its own.
type roomList struct {
	mu     sync.Mutex
	open   map[string]openRoom
	recent []Room
}

type openRoom struct {
	Room
	last chan streamEvent // takes the stream's last event; nil if there is no stream
}

// streamEvent is a server-sent event. Its zero value writes nothing.
type streamEvent struct {
	name string
	data any
}

func (e streamEvent) write(w http.ResponseWriter) {
	if e.name == "" {
		return
	}
	encoded, _ := json.Marshal(e.data) // the sandbox's own structs
	_, _ = fmt.Fprintf(w, "event: %s\ndata: %s\n\n", e.name, encoded)
	_ = http.NewResponseController(w).Flush()
}

// serve opens a room. To a client that accepts events it holds a stream open,
// and the room lasts as long as that does.
func (l *roomList) serve(w http.ResponseWriter, req *http.Request, r Room) {
	created := struct {
		ID      string    `json:"roomId"`
		Parties [1]string `json:"serverKeygenIds"`
	}{r.ID, [1]string{newID()}}
	if !strings.Contains(req.Header.Get("Accept"), "text/event-stream") {
		l.add(openRoom{Room: r})
		writeJSON(w, http.StatusOK, created)
		return
	}
	last := make(chan streamEvent, 1)
	l.add(openRoom{r, last})

	w.Header().Set("Content-Type", "text/event-stream")
	streamEvent{"room_created", created}.write(w)
	select {
	case <-req.Context().Done():
		l.end(r.ID, streamEvent{})
	case event, ok := <-last:
		if !ok {
			panic(http.ErrAbortHandler) // net/http's way to drop a connection
		}
		event.write(w)
	}
}

func (l *roomList) add(r openRoom) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open[r.ID], l.recent = r, append(l.recent, r.Room)
	if len(l.recent) > maxRooms {
		if oldest := l.recent[0].ID; l.open[oldest].last == nil {
			delete(l.open, oldest) // it has no stream whose end would close it
		}
		l.recent = l.recent[1:]
	}
}

// end closes a room, and reports whether it had a stream that was open.
func (l *roomList) end(id string, last streamEvent) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.close(id, last)
}

func (l *roomList) reset(id string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.open[id]
	if r.last != nil {
		close(r.last)
		l.open[id] = openRoom{Room: r.Room}
	}
	return r.last != nil
}

func (l *roomList) close(id string, last streamEvent) bool {
	stream := l.open[id].last
	delete(l.open, id)
	if stream != nil {
		stream <- last
	}
	return stream != nil
}

// complete ends an open room's ceremony, unless check refuses the room.
func (l *roomList) complete(id string, check func(Room) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	r, ok := l.open[id]
	if !ok {
		return errors.New("stepuptest: the room is unknown, has closed or has served")
	}
	if err := check(r.Room); err != nil {
		return err
	}
	l.close(id, streamEvent{"ceremony_complete", struct{}{}})
	return nil
}

func (l *roomList) list() []Room {
	l.mu.Lock()
	defer l.mu.Unlock()
	rooms := slices.Clone(l.recent)
	for i := range rooms {
		_, rooms[i].Open = l.open[rooms[i].ID]
		rooms[i].Context = slices.Clone(rooms[i].Context)
	}
	return rooms
}
