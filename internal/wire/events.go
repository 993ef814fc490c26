package wire

import (
	"bufio"
	"bytes"
	"errors"
	"io"
)

// MaxEvent bounds the lines of one event together, line ends aside.
const MaxEvent = 1 << 20

// ErrEventTooLarge is returned for an event over MaxEvent.
var ErrEventTooLarge = errors.New("an event is over the limit of 1 MiB")

// Event is one event of a stream.
type Event struct {
	Type string
	Data []byte
}

// EventReader reads events from a stream.
type EventReader struct {
	in      *bufio.Reader
	line    []byte
	started bool // the first line, which may have a byte-order mark, has been read
	afterCR bool // the last line ended in CR, so an LF that follows is part of its end
}

// NewEventReader returns a Reader that reads from r.
func NewEventReader(r io.Reader) *EventReader {
	return &EventReader{in: bufio.NewReaderSize(r, 512)}
}

// Next returns the next event, or io.EOF at the end of the stream. An event
// that the stream cuts short is discarded.
func (r *EventReader) Next() (Event, error) {
	var event Event
	size := 0
	for {
		line, err := r.readLine(MaxEvent - size)
		if err != nil {
			return Event{}, err
		}
		if len(line) == 0 {
			if event.Data != nil {
				event.Data = event.Data[:len(event.Data)-1]
				return event, nil
			}
			event, size = Event{}, 0
			continue
		}
		field, value, _ := bytes.Cut(line, []byte(":"))
		value = bytes.TrimPrefix(value, []byte(" "))
		switch string(field) {
		case "": // a comment: keep-alives must not add up to the limit
			continue
		case "event":
			event.Type = string(value)
		case "data":
			event.Data = append(append(event.Data, value...), '\n')
		}
		size += len(line)
	}
}

// readLine never looks past a CR, since the stream may stay open and silent after it.
func (r *EventReader) readLine(limit int) ([]byte, error) {
	r.line = r.line[:0]
	for {
		b, err := r.in.ReadByte()
		if err != nil {
			return nil, err
		}
		skip := r.afterCR && b == '\n'
		r.afterCR = b == '\r'
		switch {
		case skip:
		case b == '\r' || b == '\n':
			if !r.started {
				r.started = true
				return bytes.TrimPrefix(r.line, []byte("\ufeff")), nil
			}
			return r.line, nil
		case len(r.line) >= limit:
			return nil, ErrEventTooLarge
		default:
			r.line = append(r.line, b)
		}
	}
}
