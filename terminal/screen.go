package terminal

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/term"

	"github.com/stepup-go/stepup/internal/queue"
)

var (
	// ErrNoTerminal means that the process has no terminal to ask on.
	ErrNoTerminal = errors.New("terminal: there is no terminal to ask on; use a method that needs no person, such as a wallet key")
	// ErrInterrupted means that the person pressed Ctrl-C or Ctrl-D.
	ErrInterrupted = errors.New("terminal: interrupted")
)

// A process has one terminal, however many clients it has.
var turns queue.Turns

// screen is the terminal, held for one dialogue.
type screen struct {
	in, out *os.File
	release func()
}

type screenKey struct{}

// acquire waits for the terminal, unless ctx belongs to the dialogue that has it.
func acquire(ctx context.Context) (context.Context, *screen, error) {
	if held, ok := ctx.Value(screenKey{}).(*screen); ok {
		return ctx, &screen{held.in, held.out, func() {}}, nil
	}
	unlock, err := turns.Take(ctx, "terminal")
	if err != nil {
		return nil, nil, err
	}
	in, out, err := openTerminal()
	if err != nil {
		unlock()
		return nil, nil, ErrNoTerminal
	}
	s := &screen{in, out, func() {
		_, _ = in.Close(), out.Close()
		unlock()
	}}
	return context.WithValue(ctx, screenKey{}, s), s, nil
}

// show holds the terminal while draw writes to it.
func show(ctx context.Context, draw func(*screen)) error {
	_, s, err := acquire(ctx)
	if err != nil {
		return err
	}
	defer s.release()
	draw(s)
	return nil
}

// size returns the terminal's size, or the usual one if it does not say.
func (s *screen) size() (columns, rows int) {
	if columns, rows, err := term.GetSize(int(s.out.Fd())); err == nil && columns > 0 {
		return columns, rows
	}
	return 80, 24
}

func (s *screen) say(format string, args ...any) { _, _ = fmt.Fprintf(s.out, format+"\n", args...) }

// read returns one line. However it ends, the terminal is as it was, and
// nothing is left reading from it.
func (s *screen) read(ctx context.Context, label string, hidden bool) (line string, err error) {
	ctx, release := queue.HoldForCleanup(ctx)
	defer release()
	if err := ctx.Err(); err != nil {
		return "", err
	}
	interruptible, stop := catchSignals(ctx)
	defer stop()
	fd := int(s.in.Fd())
	before, err := term.MakeRaw(fd)
	if err != nil {
		return "", ErrNoTerminal
	}
	keys := &keyboard{ctx: interruptible, in: s.in, out: s.out}
	keys.skipOldLineEnds()
	editor := term.NewTerminal(keys, label)
	if hidden {
		line, err = editor.ReadPassword(label)
	} else {
		line, err = editor.ReadLine()
	}
	keys.skipLineFeed()
	if restoreErr := term.Restore(fd, before); restoreErr != nil {
		return "", fmt.Errorf("terminal: restoring echo: %w", restoreErr)
	}
	if err == nil || errors.Is(err, term.ErrPasteIndicator) {
		return line, nil
	}
	s.say("")
	switch {
	case ctx.Err() != nil:
		return "", ctx.Err()
	case errors.Is(err, io.EOF) || interruptible.Err() != nil:
		return "", ErrInterrupted
	}
	return "", fmt.Errorf("terminal: %w", err)
}
