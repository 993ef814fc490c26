package terminal

import (
	"context"
	"os"
	"sync/atomic"
)

// afterCR is whether the last byte that was read from the terminal was a carriage return.
var afterCR atomic.Bool

// keyboard is the input for one question. It reads one byte at a time, so that
// what is typed after the line stays in the terminal for the next reader.
//
// Some terminals send two bytes for Enter, as does text pasted from Windows.
// The keyboard keeps the second from answering the next question.
type keyboard struct {
	ctx     context.Context
	in, out *os.File
	first   []byte // read ahead by skipOldLineEnds
}

func (k *keyboard) Write(p []byte) (int, error) { return k.out.Write(p) }

func (k *keyboard) Read(p []byte) (int, error) {
	if n := copy(p, k.first); n > 0 {
		k.first = nil
		return n, nil
	}
	for {
		n, err := readUntil(k.ctx, k.in, p[:1])
		if n == 0 {
			return 0, err
		}
		if wasCR := afterCR.Swap(p[0] == '\r'); !wasCR || p[0] != '\n' {
			return n, err
		}
	}
}

// next returns a byte that is known to be waiting.
func (k *keyboard) next() (b byte, ok bool) {
	var p [1]byte
	n, _ := readUntil(k.ctx, k.in, p[:])
	afterCR.Store(p[0] == '\r')
	return p[0], n == 1
}

// skipOldLineEnds drops the line ends that came before the question was shown.
// Between questions the terminal turns CR LF into two line feeds.
func (k *keyboard) skipOldLineEnds() {
	for waiting(k.in) > 0 {
		b, ok := k.next()
		if !ok {
			return
		}
		if b != '\r' && b != '\n' {
			k.first = []byte{b}
			return
		}
	}
}

// skipLineFeed drops a lone byte that came with a carriage return, so that the
// program's own next question does not get it. A terminal has no way to peek,
// so anything longer is left alone.
func (k *keyboard) skipLineFeed() {
	if afterCR.Load() && waiting(k.in) == 1 {
		k.next()
	}
}
