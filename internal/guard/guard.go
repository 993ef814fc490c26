// Package guard calls code that the SDK's user supplied, such as a signer, and
// turns its panic into an error.
package guard

import (
	"context"
	"fmt"

	"github.com/stepup-go/stepup/internal/text"
)

// Call returns what f returns. If f panics, the error calls it by name.
func Call[T any](name string, f func() (T, error)) (result T, err error) {
	defer func() {
		if v := recover(); v != nil {
			err = fmt.Errorf("%s panicked: %s", name, text.Scrub(fmt.Sprint(v)))
		}
	}()
	return f()
}

// Go is Call for code that may block. It runs f on a goroutine of its own, and
// returns as soon as ctx ends, whether or not f does.
func Go[T any](ctx context.Context, name string, f func() (T, error)) (T, error) {
	var result, none T
	if err := ctx.Err(); err != nil {
		return none, err
	}
	done := make(chan error, 1)
	go func() {
		err := fmt.Errorf("%s ended its goroutine", name)
		defer func() { done <- err }()
		result, err = Call(name, f)
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// Run is Call for code that other callers are waiting on. It also survives
// runtime.Goexit, and it always waits for f.
func Run(name string, f func() error) error {
	_, err := Go(context.Background(), name, func() (struct{}, error) { return struct{}{}, f() })
	return err
}
