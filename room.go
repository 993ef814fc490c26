package stepup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"

	retry "github.com/stepup-go/stepup/internal/retry/old"
	"github.com/stepup-go/stepup/internal/sse"
	"github.com/stepup-go/stepup/internal/wire"
)

// Room is an open MPC room. The caller joins it with its key share, through
// Dynamic's MPC library. Its methods are safe for concurrent use.
type Room struct {
	ID string
	// ServerKeygenIDs names the server's parties. It may be empty for signing.
	ServerKeygenIDs []string

	stream *stream // nil if the server answered in plain JSON
}

// stream is the event stream that stays open behind a room.
type stream struct {
	next   func() (wire.Room, error)
	body   io.Closer
	closed atomic.Bool

	watch sync.Once
	ended chan struct{}
	err   error // set before ended is closed
}

func (c *Client) openRoom(ctx context.Context, k call) (*Room, error) {
	k.method = http.MethodPost
	k.header.Set("Accept", "text/event-stream")
	r, err := c.open(ctx, &k)
	if err != nil {
		return nil, err
	}
	read := r.plainRoom
	if r.mediaType() == "text/event-stream" {
		read = r.streamedRoom
	}
	room, err := read()
	if err != nil {
		discard(r.Response)
		return nil, k.wrap(err)
	}
	return room, nil
}

func (r reply) plainRoom() (*Room, error) {
	body, err := r.read()
	if err != nil {
		return nil, err
	}
	room, err := r.room(body)
	if err != nil {
		return nil, err
	}
	return &Room{ID: room.RoomID, ServerKeygenIDs: room.ServerKeygenIDs}, nil
}

func (r reply) streamedRoom() (*Room, error) {
	events := sse.NewReader(r.Body)
	s := &stream{next: func() (wire.Room, error) { return r.nextRoom(events) }, body: r.Body, ended: make(chan struct{})}
	room, err := s.next()
	if errors.Is(err, io.EOF) {
		err = r.unsure(errors.New("the event stream ended before a room opened"))
	}
	if err != nil {
		return nil, err
	}
	retry.Detach(r.Body)
	return &Room{ID: room.RoomID, ServerKeygenIDs: room.ServerKeygenIDs, stream: s}, nil
}

// nextRoom reads up to the next room or error, and skips every other event.
func (r reply) nextRoom(events *sse.Reader) (wire.Room, error) {
	for {
		switch event, err := events.Next(); {
		case errors.Is(err, io.EOF):
			return wire.Room{}, io.EOF
		case err != nil:
			return wire.Room{}, r.unsure(fmt.Errorf("reading the event stream: %w", err))
		case event.Type == "room_created":
			return r.room(event.Data)
		case event.Type == "error":
			return wire.Room{}, r.apiError(cmp.Or(wire.ParseFailure(event.Data), wire.Failure{Message: string(event.Data)}))
		}
	}
}

func (r reply) room(data []byte) (room wire.Room, err error) {
	if err = r.decode(data, &room); err != nil || room.RoomID != "" {
		return room, err
	}
	if failure := wire.ParseFailure(data); failure != (wire.Failure{}) {
		return room, r.apiError(failure)
	}
	return room, r.unsure(r.apiError(wire.Failure{Message: "the reply names no room"}))
}

// Wait returns the error that the server reports after the room has opened. It
// returns nil once the stream ends or is closed without one, and at once if
// there is no stream. If ctx ends first, the room stays open.
func (r *Room) Wait(ctx context.Context) error {
	s := r.stream
	if s == nil {
		return nil
	}
	s.watch.Do(func() { go s.readToEnd() })
	select {
	case <-s.ended:
		return s.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *stream) readToEnd() {
	defer close(s.ended)
	var err error
	for err == nil {
		_, err = s.next()
	}
	if _, reported := errors.AsType[*APIError](err); reported || !errors.Is(err, io.EOF) && !s.closed.Load() {
		s.err = fmt.Errorf("stepup: the room: %w", err)
	}
}

// Close ends the room's stream. It may be called more than once, and on nil.
func (r *Room) Close() error {
	if r == nil || r.stream == nil || r.stream.closed.Swap(true) {
		return nil
	}
	return r.stream.body.Close()
}
