//go:build linux

package rig

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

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

// StartTerminal starts cmd with a new terminal as its controlling one, as its
// input, and as each output that is not already set.
func StartTerminal(t *testing.T, cmd *exec.Cmd) *Terminal {
	t.Helper()
	tty, programEnd := openPTY(t)
	defer func() { _ = programEnd.Close() }()
	cmd.Stdin = programEnd
	if cmd.Stdout == nil {
		cmd.Stdout = programEnd
	}
	if cmd.Stderr == nil {
		cmd.Stderr = programEnd
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	OK(t, cmd.Start())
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
	})
	return term
}

// openPTY returns the two ends of a new pseudo-terminal, and closes the test's end
// with the test. It does not use creack/pty, whose v1.1.24 opens /dev/pts/0 as the
// program's end if the goroutine's stack moves during the call.
func openPTY(t *testing.T) (testEnd, programEnd *os.File) {
	t.Helper()
	const flags = os.O_RDWR | unix.O_NOCTTY
	testEnd = Must(os.OpenFile("/dev/ptmx", flags, 0))(t)
	t.Cleanup(func() { _ = testEnd.Close() })
	fd := int(testEnd.Fd())
	OK(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	number := Must(unix.IoctlGetUint32(fd, unix.TIOCGPTN))(t)
	return testEnd, Must(os.OpenFile(fmt.Sprint("/dev/pts/", number), flags, 0))(t)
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
