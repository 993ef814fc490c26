package terminal

import (
	"context"
	"os"
	"os/signal"
	"time"

	"github.com/stepup-go/stepup/internal/retry"
)

// handlerGrace is how long a program's own signal handler gets to cancel the call.
const handlerGrace = 200 * time.Millisecond

// catchSignals holds off the signals that would end the program while the
// terminal has no echo. The context that it returns ends when one arrives.
//
// Call stop once the terminal is restored. An interrupt then counts as Ctrl-C,
// and any other signal takes its course.
func catchSignals(ctx context.Context) (_ context.Context, stop func()) {
	watched, fatal := []os.Signal{os.Interrupt}, make(chan os.Signal, 1)
	for _, sig := range fatalSignals {
		if !signal.Ignored(sig) { // as SIGHUP is under nohup
			watched = append(watched, sig)
			signal.Notify(fatal, sig)
		}
	}
	interruptible, unwatch := signal.NotifyContext(ctx, watched...)
	return interruptible, func() {
		unwatch()
		signal.Stop(fatal)
		select {
		case sig := <-fatal:
			resend(ctx, sig)
		default:
		}
	}
}

// resend sends the program a signal that was held off. A program with a handler
// of its own has had it already, and many take a second one as an order to quit
// at once. So it is not sent if the program has cancelled ctx meanwhile.
func resend(ctx context.Context, sig os.Signal) {
	if retry.Sleep(ctx, handlerGrace) != nil {
		return
	}
	if self, err := os.FindProcess(os.Getpid()); err == nil && self.Signal(sig) == nil {
		_ = retry.Sleep(ctx, handlerGrace) // the signal is delivered on another thread
	}
}
