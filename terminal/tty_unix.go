//go:build unix

package terminal

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// tick is how soon a read notices that its context has ended.
const tick = 20 * time.Millisecond

// fatalSignals end a program that does not catch them.
var fatalSignals = []os.Signal{unix.SIGTERM, unix.SIGHUP, unix.SIGQUIT}

// waiting returns how many typed bytes can be read at once.
func waiting(tty *os.File) int {
	n, _ := unix.IoctlGetInt(int(tty.Fd()), fionread)
	return n
}

func openTerminal() (in, out *os.File, err error) {
	tty, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	return tty, tty, err
}

// readUntil reads only once there is input, so that no read outlives ctx. It
// uses select, since on macOS neither poll nor kqueue works on /dev/tty.
func readUntil(ctx context.Context, tty *os.File, p []byte) (int, error) {
	fd := int(tty.Fd())
	for ctx.Err() == nil {
		ready, err := waitForInput(fd)
		if err != nil && !errors.Is(err, unix.EINTR) {
			return 0, err
		}
		if ready > 0 && ctx.Err() == nil {
			return tty.Read(p)
		}
	}
	return 0, ctx.Err()
}

func waitForInput(fd int) (ready int, err error) {
	const selectLimit = 1024
	if fd >= selectLimit {
		return unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(tick.Milliseconds())) //nolint:gosec // a descriptor fits
	}
	var readable unix.FdSet
	readable.Set(fd)
	timeout := unix.NsecToTimeval(tick.Nanoseconds())
	return unix.Select(fd+1, &readable, nil, nil, &timeout)
}
