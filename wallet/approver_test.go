package wallet_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

// recordResults sets a Done that passes on each call's error.
func (f *fixture) recordResults() chan error {
	results := make(chan error, 10)
	f.cfg.Done = func(ctx context.Context, r wallet.Request, err error) {
		if ctx.Done() != nil || r.Description == "" {
			f.T.Error("Done got a context that can end, or an empty request")
		}
		results <- err
	}
	return results
}

func TestDoneGetsTheErrorOfEachCall(t *testing.T) {
	onBothChains(t, func(t *testing.T, f *fixture) {
		results := f.recordResults()
		for _, call := range everyCall(t.Context(), f.open()) {
			rig.OK(t, call(), <-results)
		}
		garbage := func(context.Context, mpc.Job, func() ([]byte, error)) ([]byte, error) { return []byte{1}, nil }
		for _, call := range everyCall(t.Context(), f.openAround(garbage)) {
			err := call()
			rig.Says(t, err, "does not match")
			rig.Equal(t, <-results, err)
		}
		rig.Equal(t, len(results), 0)
	})
}

func TestDoneDoesNotRunForACallThatWasNotAllowed(t *testing.T) {
	on(t, stepup.ChainSolana, func(t *testing.T, f *fixture) {
		results, no := f.recordResults(), errors.New("no")
		f.cfg.Approve = func(context.Context, wallet.Request) error { return no }
		w := f.open()
		rig.Is(t, rig.Err(w.SignMessage(t.Context(), []byte("hello"))), no)
		rig.Is(t, rig.Err(w.SignMessage(t.Context(), nil)), stepup.ErrInvalidInput)
		synctest.Wait()
		rig.Equal(t, len(results), 0)
	})
}

func TestDoneRunsWhenApproveAllowsACallThatHasReturned(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		results, allow := f.recordResults(), make(chan error)
		f.cfg.Approve = func(context.Context, wallet.Request) error { return <-allow }
		w := f.open()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		rig.Is(t, rig.Err(w.SignMessage(ctx, nil)), context.DeadlineExceeded)
		rig.Equal(t, len(results), 0)
		allow <- nil
		rig.Is(t, <-results, context.DeadlineExceeded)
		rig.Equal(t, len(f.Rooms()), 0)
	})
}

func TestACallWaitsForDonePastItsDeadline(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		f.cfg.Done = func(context.Context, wallet.Request, error) { time.Sleep(time.Minute) }
		w, start := f.open(), time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		rig.Must(w.SignMessage(ctx, nil))(t)
		rig.Equal(t, time.Since(start), time.Minute)
	})
}

func TestDoneTakesAChallengeAsAnError(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		f.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: true})
		f.Cfg.Prompt = nil
		results, approvals := f.recordResults(), f.recordApprovals()
		w := f.open()
		needed, _ := errors.AsType[*stepup.ChallengeError](rig.Err(w.SignMessage(t.Context(), nil)))
		rig.Is(t, <-results, stepup.ErrStepUpRequired)
		rig.OK(t, f.Answer(t.Context(), needed.Challenge), rig.Err(w.SignMessage(t.Context(), nil)), <-results)
		rig.Equal(t, len(*approvals), 2)
	})
}

func TestAPanicInDoneFailsTheCall(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		f.cfg.Done = func(context.Context, wallet.Request, error) { panic("oops") }
		signature, err := f.open().SignMessage(t.Context(), nil)
		rig.Says(t, err, "Config.Done panicked")
		rig.Equal(t, len(signature), 0)
	})
}
