package stepuptest

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
)

type room struct {
	ID      string    `json:"roomId"`
	Parties [1]string `json:"serverKeygenIds"`
}

func (c *call) export() (any, error) {
	var in struct{ ExportID string }
	if c.decode(&in) != nil || in.ExportID == "" {
		return nil, refuse(http.StatusBadRequest, "", "exportId is required")
	}
	return c.openRoom()
}

func (c *call) sign() (any, error) {
	var in struct{ Message string }
	if c.decode(&in) != nil || in.Message == "" {
		return nil, refuse(http.StatusBadRequest, "", "message is required")
	}
	return c.openRoom()
}

func (c *call) openRoom() (any, error) {
	if c.req.PathValue("wallet") != c.user.WalletID {
		return nil, invalid("invalid_wallet_id", "The user has no such embedded wallet")
	}
	return &room{newID(), [1]string{newID()}}, nil
}

// serveRoom streams a room to a client that accepts events, and holds the
// stream open until the client leaves or EndRoom is called.
func (s *Server) serveRoom(w http.ResponseWriter, req *http.Request, r *room) {
	if !strings.Contains(req.Header.Get("Accept"), "text/event-stream") {
		writeJSON(w, http.StatusOK, r)
		return
	}
	end := make(chan string, 1)
	s.locked(func() { s.rooms[r.ID] = end })
	defer s.locked(func() { delete(s.rooms, r.ID) })

	w.Header().Set("Content-Type", "text/event-stream")
	writeEvent(w, "room_created", r)
	select {
	case <-req.Context().Done():
	case failure := <-end:
		if failure != "" {
			writeEvent(w, "error", struct {
				Error string `json:"error"`
			}{failure})
		}
	}
}

func writeEvent(w http.ResponseWriter, name string, data any) {
	encoded, _ := json.Marshal(data) // the sandbox's own structs
	_, _ = fmt.Fprintf(w, "event: %s\ndata: %s\n\n", name, encoded)
	_ = http.NewResponseController(w).Flush()
}

// EndRoom ends a room's stream, with an error event unless failure is empty. It
// reports whether the stream was open.
func (s *Server) EndRoom(id, failure string) (open bool) {
	s.locked(func() {
		var end chan string
		if end, open = s.rooms[id]; open {
			delete(s.rooms, id)
			end <- failure
		}
	})
	return open
}
