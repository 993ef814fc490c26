//go:build linux

package rig

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"
)

// Terminal is a program on a real pseudo-terminal.
type Terminal struct {
	t      *testing.T
	tty    *os.File
	output chan string
	unread string
	// Screen is everything that Expect has seen.
	Screen string
}

// StartTerminal starts cmd with a new terminal as its controlling one, and as
// each standard stream that is not already set.
func StartTerminal(t *testing.T, cmd *exec.Cmd) *Terminal {
	t.Helper()
	tty, err := pty.Start(cmd)
	OK(t, err)
	term := &Terminal{t: t, tty: tty, output: make(chan string, 1024)}
	go func() {
		defer close(term.output)
		for buf := make([]byte, 4096); ; {
			n, err := tty.Read(buf)
			if term.output <- string(buf[:n]); err != nil {
				return
			}
		}
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		_ = tty.Close()
	})
	return term
}

// Expect waits for want to appear, and returns what came before it.
func (term *Terminal) Expect(want string) string {
	term.t.Helper()
	stuck := time.After(time.Minute)
	for {
		if before, after, found := strings.Cut(term.unread, want); found {
			term.unread = after
			return before
		}
		select {
		case more, open := <-term.output:
			if !open {
				term.t.Fatalf("the program ended without showing %q:\n%s", want, term.Screen)
			}
			term.unread, term.Screen = term.unread+more, term.Screen+more
		case <-stuck:
			term.t.Fatalf("the program does not show %q:\n%s", want, term.Screen)
		}
	}
}

// Answer waits for a question, and types keys.
func (term *Terminal) Answer(question, keys string) {
	term.t.Helper()
	term.Expect(question)
	Must(term.tty.WriteString(keys))(term.t)
}

// Echoes reports whether the terminal is in its ordinary mode.
func (term *Terminal) Echoes() bool {
	const ordinary = unix.ECHO | unix.ICANON | unix.ISIG
	return Must(unix.IoctlGetTermios(int(term.tty.Fd()), unix.TCGETS))(term.t).Lflag&ordinary == ordinary
}
