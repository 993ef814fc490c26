package wallet

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
)

// approver takes each call through the app's own code: Config.Current, Config.Approve,
// and afterwards Config.Done. approve and done may be nil.
type approver struct {
	access  accessFunc
	approve func(context.Context, Request) error
	done    func(context.Context, Request, error)
	log     *slog.Logger
}

// run makes call if r is allowed, tells Done how the call ended, and logs one line.
func (a approver) run(ctx context.Context, r Request, call func(access) error) error {
	start := time.Now()
	held, err := a.allow(ctx, r)
	if err != nil {
		a.log.InfoContext(ctx, "wallet call refused", "duration", time.Since(start), "error", err)
		return err
	}
	err = call(held)
	err = cmp.Or(err, a.report(ctx, r, err))
	switch duration := time.Since(start); {
	case err != nil:
		a.log.WarnContext(ctx, "wallet call failed", "duration", duration, "error", err)
	case r.Export:
		a.log.InfoContext(ctx, "key exported", "duration", duration)
	default:
		a.log.InfoContext(ctx, "signed", "duration", duration)
	}
	return err
}

// allow returns the access with which r may go ahead.
func (a approver) allow(ctx context.Context, r Request) (access, error) {
	held, err := a.access(ctx)
	if err != nil {
		return access{}, err
	}
	if r.Export && held.delegated() {
		return access{}, errs.Invalid("wallet: a delegated wallet cannot be exported: " +
			"open it with its owner's session and its own share")
	}
	if err := a.ask(ctx, r); err != nil {
		return access{}, fmt.Errorf("wallet: not approved: %w", err)
	}
	return held, nil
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
