package terminal

import (
	"context"
	"os"
	"time"

	"golang.org/x/sys/windows"
)

// fatalSignals is empty, because Windows sends them only as the console goes away.
var fatalSignals []os.Signal

// waiting cannot tell how much was typed: a console counts events, not bytes.
func waiting(*os.File) int { return 0 }

func openTerminal() (in, out *os.File, err error) {
	if in, err = os.OpenFile("CONIN$", os.O_RDWR, 0); err != nil {
		return nil, nil, err
	}
	if out, err = os.OpenFile("CONOUT$", os.O_RDWR, 0); err != nil {
		_ = in.Close()
		return nil, nil, err
	}
	// Older consoles show escape sequences as text unless they are told otherwise.
	var mode uint32
	if handle := windows.Handle(out.Fd()); windows.GetConsoleMode(handle, &mode) == nil {
		_ = windows.SetConsoleMode(handle, mode|windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING)
	}
	return in, out, nil
}

// readUntil cancels the console read when ctx ends. It keeps at it until the
// read returns, since a cancellation that comes before the read does nothing.
func readUntil(ctx context.Context, console *os.File, p []byte) (int, error) {
	handle := windows.Handle(console.Fd())
	returned := make(chan struct{})
	defer close(returned)
	defer context.AfterFunc(ctx, func() {
		for {
			_ = windows.CancelIoEx(handle, nil)
			select {
			case <-returned:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	})()
	return console.Read(p)
}
