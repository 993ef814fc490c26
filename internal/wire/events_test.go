package wire_test

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/internal/wire"
)

func readAll(r io.Reader) (string, error) {
	var all strings.Builder
	for events := wire.NewEventReader(r); ; {
		event, err := events.Next()
		if err != nil {
			return all.String(), err
		}
		fmt.Fprintf(&all, "[%s=%s]", event.Type, event.Data)
	}
}

var streams = map[string]string{
	"event: a\ndata: 1\n\n":                     "[a=1]",
	"\ufeffevent:a\ndata:1\n\n":                 "[a=1]",
	"data: 1\nevent: b\nevent: a\n\ndata:2\n\n": "[a=1][=2]",
	"data: 1\ndata\ndata:  2:3\n\n":             "[=1\n\n 2:3]",
	": note\nid: 7\nretry: 1\nx\ndata:\n\n":     "[=]",
	"event: a\n\n\n\ndata: 1\n\n":               "[=1]",
	"data: 1\n\ndata: cut\n":                    "[=1]",
}

func TestEveryFormOfTheStandard(t *testing.T) {
	for stream, want := range streams {
		for _, end := range []string{"\n", "\r\n", "\r"} {
			got, err := readAll(iotest.OneByteReader(strings.NewReader(strings.ReplaceAll(stream, "\n", end))))
			rig.Is(t, err, io.EOF)
			rig.Equal(t, got, want)
		}
	}
}

func TestEventEndingInCRNeedsNoFurtherByte(t *testing.T) {
	silent := errors.New("would block")
	got, _ := readAll(io.MultiReader(strings.NewReader("data: 1\r\r"), iotest.ErrReader(silent)))
	rig.Equal(t, got, "[=1]")
}

func TestEventLimit(t *testing.T) {
	line := "data:" + strings.Repeat("x", 1<<19-5) + "\n"
	for stream, want := range map[string]error{
		line + line + "\n" + line + line + "\n":  io.EOF,
		line + "x\n" + line + "\n":               wire.ErrEventTooLarge,
		strings.Repeat(": keep-alive\n", 200000): io.EOF,
		":" + strings.Repeat("x", 1<<20):         wire.ErrEventTooLarge,
	} {
		rig.Is(t, rig.Err(readAll(strings.NewReader(stream))), want)
	}
}

func FuzzEventStreams(f *testing.F) {
	for stream := range streams {
		f.Add(stream)
	}
	f.Fuzz(func(t *testing.T, stream string) {
		got, _ := readAll(strings.NewReader(stream))
		// Neither the kind of line end nor where the reads fall may matter.
		want, _ := readAll(iotest.OneByteReader(strings.NewReader(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(stream))))
		rig.Equal(t, got, want)
	})
}
