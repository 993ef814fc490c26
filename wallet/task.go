package wallet

import (
	"context"
	"errors"
	"fmt"
	"runtime"
)

// task is a call to code that is not ours: the Party, or Approve. It runs in its
// own goroutine, so that we can stop waiting for it, and a panic is its error.
type task[T any] struct {
	// ctx is given to the code. It ends when the code returns or is cancelled.
	ctx    context.Context
	cancel context.CancelFunc
	done   chan outcome[T]
}

type outcome[T any] struct {
	result T
	err    error
}

func startTask[T any](ctx context.Context, f func(context.Context) (T, error)) task[T] {
	t := task[T]{done: make(chan outcome[T], 1)}
	t.ctx, t.cancel = context.WithCancel(ctx)
	go func() {
		o := outcome[T]{err: errGoexit}
		defer func() {
			if value := recover(); value != nil {
				o.err = panicError(value)
			}
			t.done <- o
			t.cancel()
		}()
		if err := t.ctx.Err(); err != nil {
			o.err = err
			return
		}
		o.result, o.err = f(t.ctx)
	}()
	return t
}

// wait returns the outcome, or the context's error if that ends first.
func (t task[T]) wait() (result T, err error) {
	<-t.ctx.Done()
	select {
	case o := <-t.done:
		return o.result, o.err
	default:
		return result, t.ctx.Err()
	}
}

var errGoexit = errors.New("it ended its goroutine without returning")

// panicError quotes only the runtime's own panics. Any other value could hold a
// share or a key.
func panicError(value any) error {
	if err, ok := value.(runtime.Error); ok {
		return fmt.Errorf("it panicked: %w", err)
	}
	return fmt.Errorf("it panicked with a value of type %T", value)
}
