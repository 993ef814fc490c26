// Package await waits for calls that do not heed a context.
package await

import (
	"context"
	"errors"
)

// errPanicked leaves out the panic's value, which may hold a secret.
var errPanicked = errors.New("the call panicked")

// Call returns what f returns, or the context's error if that ends first. In
// that case f goes on, and its result is dropped. A panic in f is an error.
func Call[T any](ctx context.Context, f func() (T, error)) (T, error) {
	var zero, value T
	if err := ctx.Err(); err != nil {
		return zero, err
	}
	done := make(chan error, 1)
	go func() {
		err := errPanicked
		defer func() {
			_ = recover()
			done <- err
		}()
		value, err = f()
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return zero, ctx.Err()
	}
}
