package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// StreamHeader returns the headers of a call that opens a room. A gateway that
// compresses a stream holds its events back, so they ask for no compression.
func StreamHeader() http.Header {
	return http.Header{"Accept": {"text/event-stream"}, "Accept-Encoding": {"identity"}}
}

// Room reads the reply up to the room that it opens. The stream is nil if the
// server answered in plain JSON.
func (r *Reply) Room() (room wire.Room, stream *Stream, err error) {
	if r.mediaType() == "text/event-stream" {
		stream = &Stream{reply: r, events: wire.NewEventReader(r.Body), ended: make(chan struct{})}
		if room, err = stream.next(); errors.Is(err, io.EOF) {
			err = r.unknownOutcome(errors.New("the event stream ended before a room opened"))
		}
	} else {
		var body []byte
		if body, err = r.read(); err == nil {
			room, err = decodeRoom(r, body)
		}
	}
	if err != nil {
		Discard(r.Response)
		return wire.Room{}, nil, r.Wrap(err)
	}
	retry.Detach(r.Body)
	if log := r.client.log; log.Enabled(r.request.Context(), slog.LevelDebug) {
		logRequest(log, slog.LevelDebug, "room opened", r.request,
			append(ResponseAttrs(r.request, r.Response), slog.String("room", text.Scrub(room.RoomID)))...)
	}
	return room, stream, nil
}

func decodeRoom(r *Reply, data []byte) (room wire.Room, err error) {
	if err = r.decode(data, &room); err != nil || room.RoomID != "" {
		return room, err
	}
	if failure := wire.ParseFailure(data); failure != (wire.Failure{}) {
		return room, r.errorFor(failure)
	}
	return room, r.unknownOutcome(r.errorFor(wire.Failure{Message: "the reply names no room"}))
}

// Stream is the event stream that stays open behind a room. Its methods are safe
// for concurrent use.
type Stream struct {
	reply  *Reply
	events *wire.EventReader
	closed atomic.Bool

	watch sync.Once
	ended chan struct{}
	err   error // set before ended is closed
}

// next reads up to the next room or error, and skips every other event. It
// returns io.EOF at the end of the stream, and once the stream has been closed.
func (s *Stream) next() (wire.Room, error) {
	for {
		switch event, err := s.events.Next(); {
		case errors.Is(err, io.EOF), err != nil && s.closed.Load():
			return wire.Room{}, io.EOF
		case err != nil:
			return wire.Room{}, s.reply.unknownOutcome(fmt.Errorf("reading the event stream: %w", err))
		case event.Type == "room_created":
			return decodeRoom(s.reply, event.Data)
		case event.Type == "error":
			failure := cmp.Or(wire.ParseFailure(event.Data), wire.Failure{Message: string(event.Data)})
			return wire.Room{}, s.reply.errorFor(failure)
		}
	}
}

// Wait returns the error that the stream reports, or nil if it ends without one.
func (s *Stream) Wait(ctx context.Context) error {
	s.watch.Do(func() { go s.readToEnd() })
	select {
	case <-s.ended:
		return s.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Stream) readToEnd() {
	defer close(s.ended)
	var err error
	for err == nil {
		_, err = s.next()
	}
	if !errors.Is(err, io.EOF) {
		logRequest(s.reply.client.log, slog.LevelWarn, "room failed", s.reply.request, slog.Any("error", err))
		s.err = errs.Step("the room", err)
	}
}

// Close ends the stream. It may be called more than once.
func (s *Stream) Close() error {
	if s.closed.Swap(true) {
		return nil
	}
	return s.reply.Body.Close()
}
