package wallet

import (
	"cmp"
	"context"
	"fmt"

	"github.com/stepup-go/stepup/internal/guard"
)

// approver runs Config.Approve before a call, and Config.Done after it. Either may be nil.
type approver struct {
	approve func(context.Context, Request) error
	done    func(context.Context, Request, error)
}

// run makes call if Approve allows r, and then tells Done how the call ended.
func (a approver) run(ctx context.Context, r Request, call func() error) error {
	if err := a.ask(ctx, r); err != nil {
		return fmt.Errorf("wallet: not approved: %w", err)
	}
	err := call()
	return cmp.Or(err, a.report(ctx, r, err))
}

func (a approver) ask(ctx context.Context, r Request) error {
	if a.approve == nil {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	answer := guard.Start("it", func() error { return a.approve(ctx, r) })
	select {
	case err := <-answer:
		return err
	case <-ctx.Done():
		go func() {
			if <-answer == nil { // it has allowed a call that is over
				_ = a.report(ctx, r, ctx.Err())
			}
		}()
		return ctx.Err()
	}
}

// report waits for Done, even if ctx has ended. It fails only if Done panics.
func (a approver) report(ctx context.Context, r Request, result error) error {
	if a.done == nil {
		return nil
	}
	return <-guard.Start("wallet: Config.Done", func() error {
		a.done(context.WithoutCancel(ctx), r, result)
		return nil
	})
}
