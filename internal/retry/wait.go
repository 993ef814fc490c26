package retry

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"
)

const (
	// MaxWaits is how many times one call waits out a 429.
	MaxWaits = maxRetries
	// maxWait is the longest Retry-After that is waited out. Past it the
	// caller would rather know.
	maxWait = 30 * time.Second
)

// After returns the wait that resp asks for, and whether it asks for one.
func After(resp *http.Response) (time.Duration, bool) {
	value := resp.Header.Get("Retry-After")
	// With 32 bits an absurd number saturates instead of overflowing a Duration.
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second, true
	}
	at, err := http.ParseTime(value)
	if err != nil {
		return 0, false
	}
	now, err := http.ParseTime(resp.Header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return max(at.Sub(now), 0), true
}

// ShouldWait returns the wait that a 429 asks for, and whether it is worth
// waiting: stated, short, and within ctx's deadline.
func ShouldWait(ctx context.Context, resp *http.Response) (time.Duration, bool) {
	wait, ok := After(resp)
	if deadline := Deadline(ctx); !deadline.IsZero() && time.Until(deadline) <= wait {
		return wait, false
	}
	return wait, ok && wait <= maxWait
}

type deadlineKey struct{}

// WithSoftDeadline sets a deadline that does not end the context, and only keeps
// waits from starting. It is for work that several callers share. Zero is none.
func WithSoftDeadline(ctx context.Context, deadline time.Time) context.Context {
	return context.WithValue(ctx, deadlineKey{}, deadline)
}

// Deadline returns the deadline of ctx, or else its soft one, or else zero.
func Deadline(ctx context.Context) time.Time {
	deadline, set := ctx.Deadline()
	if !set {
		deadline, _ = ctx.Value(deadlineKey{}).(time.Time)
	}
	return deadline
}

// Sleep waits for d, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// KeepDeadline returns a context that ends at the deadline of ctx, if it has one, but
// not when ctx is cancelled.
func KeepDeadline(ctx context.Context) (context.Context, context.CancelFunc) {
	if deadline, set := ctx.Deadline(); set {
		return context.WithDeadline(context.WithoutCancel(ctx), deadline)
	}
	return context.WithCancel(context.WithoutCancel(ctx))
}
