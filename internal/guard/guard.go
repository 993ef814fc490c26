// Package guard runs code that is not the SDK's own, such as a prompt, a signer or
// a store's client. It turns a panic into an error, and lets a caller stop waiting.
//
// Each function takes a name for the code, with which the error of a panic begins.
package guard

import (
	"context"
	"fmt"
	"reflect"
	"runtime"
)

// Call runs f on this goroutine. If f panics, the error gives only the type of the
// value, which could hold a secret. The runtime's own panics are quoted.
func Call[T any](name string, f func() (T, error)) (result T, err error) {
	defer func() {
		switch value := recover().(type) {
		case nil:
		case runtime.Error:
			err = fmt.Errorf("%s panicked: %w", name, value)
		default:
			err = fmt.Errorf("%s panicked with a value of type %T", name, value)
		}
	}()
	return f()
}

// Start runs f on a new goroutine. The channel gets one error, or nil, however f ends.
func Start(name string, f func() error) <-chan error {
	done := make(chan error, 1)
	go func() {
		err := fmt.Errorf("%s ended its goroutine without returning", name)
		defer func() { done <- err }()
		_, err = Call(name, func() (struct{}, error) { return struct{}{}, f() })
	}()
	return done
}

// Go runs f on a new goroutine, and returns its result. If ctx ends first, Go returns
// the context's error and f goes on. If ctx has already ended, f does not run.
func Go[T any](ctx context.Context, name string, f func() (T, error)) (T, error) {
	var result, none T
	if err := ctx.Err(); err != nil {
		return none, err
	}
	select {
	case err := <-Start(name, func() (err error) { result, err = f(); return err }):
		return result, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// IsNil reports whether v is nil, or holds the nil pointer that a constructor returned
// with its error.
func IsNil(v any) bool {
	value := reflect.ValueOf(v)
	return v == nil || value.Kind() == reflect.Pointer && value.IsNil()
}
