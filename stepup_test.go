package stepup_test

import (
	"context"
	"net/http"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/tokenstate"
)

func TestConcurrentUnlinksShareOneCheckAndOnePrompt(t *testing.T) {
	r := rig.New(t)
	ids := make([]string, 200)
	for i := range ids {
		ids[i] = r.Spare()
	}
	c := r.Client()
	rig.OK(t, rig.All(200, func(i int) error { return c.Unlink(t.Context(), ids[i]) })...)
	r.Prompted(1)
	r.Count(rig.Check, 1)
	r.Count(rig.Unlink, 200)
	r.Count("", 204) // and one each of the user, the email and its code
}

func TestConcurrentExportsPromptInTurnAndSpendDifferentTokens(t *testing.T) {
	r := rig.New(t)
	p := r.Seat()
	close(p.Decide)
	c := r.Client()
	rig.OK(t, rig.All(12, func(int) error { return r.Export(t.Context(), c) })...)
	r.Prompted(12)
	r.Count(rig.Export, 12)
	tokens := map[string]bool{}
	for _, req := range r.Requests(rig.Export) {
		tokens[req.TokenID] = true
	}
	rig.Equal(t, len(tokens), 12)
}

func TestApprovingOneWalletNeverExportsAnother(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p := r.Seat()
		c := r.Client()
		first, leave := rig.Start(t, rig.Exporting(c, "wallet-a"))
		second, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
		rig.Equal(t, p.Target.Load(), "wallet-a")
		leave()
		rig.Is(t, <-first, context.Canceled)
		rig.Equal(t, p.Dismissed(), true)

		p.Decide <- nil
		synctest.Wait()
		r.Count(rig.Export, 0)
		rig.Equal(t, p.Target.Load(), any(r.User.WalletID))
		p.Decide <- nil
		rig.OK(t, <-second)
		r.Prompted(2)
	})
}

func TestUnexpectedSingleUseTokenServesOnlyItsOwner(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.SetPolicy(stepup.ScopeCredentialUnlink, rig.SingleUse)
		p := r.Seat()
		c := r.Client()
		first, leave := rig.Start(t, r.Unlinking(c))
		second, _ := rig.Start(t, r.Unlinking(c))
		leave()
		rig.Is(t, <-first, context.Canceled)
		p.Decide <- nil
		synctest.Wait()
		r.Count(rig.Unlink, 0)
		p.Decide <- nil
		rig.OK(t, <-second)
	})
}

func TestOneNoAnswersEveryoneWaitingForTheScope(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p := r.Seat()
		c := r.Client()
		var unlinks, exports []<-chan error
		for range 20 {
			done, _ := rig.Start(t, r.Unlinking(c))
			unlinks = append(unlinks, done)
			done, _ = rig.Start(t, rig.Exporting(c, r.User.WalletID))
			exports = append(exports, done)
		}
		both, _ := rig.Start(t, func(ctx context.Context) error {
			return c.Elevate(ctx, stepup.ScopeCredentialLink, stepup.ScopeCredentialUnlink)
		})
		for _, waiting := range [][]<-chan error{append(unlinks, both), exports} {
			p.Decide <- rig.ErrDeclined
			for _, done := range waiting {
				rig.Is(t, <-done, rig.ErrDeclined)
			}
		}
		r.Prompted(2)

		later, _ := rig.Start(t, r.Unlinking(c))
		p.Decide <- nil
		rig.OK(t, <-later)
	})
}

func TestPromptThatGivesNoProofIsAnError(t *testing.T) {
	for want, prompt := range map[string]stepup.Prompt{
		"panicked with a value of type string": func(context.Context, *stepup.Challenge) error { panic("boom") },
		"its goroutine":                        func(context.Context, *stepup.Challenge) error { runtime.Goexit(); return nil },
		"without a proof":                      func(context.Context, *stepup.Challenge) error { return nil },
	} {
		r := rig.New(t)
		r.Cfg.Prompt = prompt
		c := r.Client()
		rig.Says(t, r.Export(t.Context(), c), want)
		rig.Says(t, c.Elevate(t.Context(), stepup.ScopeCredentialLink), want)
		r.Count(rig.Export, 0)
	}
}

func TestSharedPromptLastsWhileAnyoneWaits(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p := r.Seat()
		c := r.Client()
		first, leaveFirst := rig.Start(t, r.Unlinking(c))
		second, _ := rig.Start(t, r.Unlinking(c))
		leaveFirst()
		rig.Is(t, <-first, context.Canceled)
		rig.Equal(t, p.Dismissed(), false)
		p.Decide <- nil
		rig.OK(t, <-second)
		r.Prompted(1)
	})
}

func TestSharedPromptEndsWithItsLastWaiter(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p := r.Seat()
		c := r.Client()
		only, leave := rig.Start(t, r.Unlinking(c))
		leave()
		rig.Is(t, <-only, context.Canceled)
		rig.Equal(t, p.Dismissed(), true)

		// A newcomer does not inherit the abandoned prompt's error.
		next, _ := rig.Start(t, r.Unlinking(c))
		p.Decide <- context.Canceled
		p.Decide <- nil
		rig.OK(t, <-next)
	})
}

func TestCallThatNeedsNoProofDoesNotWaitForAPrompt(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p := r.Seat()
		c := r.Client()
		waiting, _ := rig.Start(t, r.Unlinking(c))
		rig.OK(t, r.Sign(t.Context(), c))
		p.Decide <- nil
		rig.OK(t, <-waiting)
	})
}

func TestProofOfAnEarlierTurnSavesAPrompt(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		p := r.Seat()
		c := r.Client()
		both, _ := rig.Start(t, func(ctx context.Context) error {
			return c.Elevate(ctx, stepup.ScopeCredentialLink, stepup.ScopeCredentialUnlink)
		})
		one, _ := rig.Start(t, r.Unlinking(c))
		p.Decide <- nil
		rig.OK(t, <-both, <-one)
		r.Count(rig.Unlink, 1)
		r.Prompted(1)
	})
}

func TestPromptMayCallTheClient(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		var c *stepup.Client
		var kept *stepup.Challenge
		r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			kept = ch
			rig.OK(t, rig.Err(c.Credentials(ctx)), r.Sign(ctx, c))
			rig.Is(t, r.Export(ctx, c), stepup.ErrStepUpRequired)
			rig.Is(t, c.Unlink(ctx, r.Spare()), stepup.ErrStepUpRequired)
			return r.Answer(ctx, ch)
		}
		c = r.Client()
		rig.OK(t, r.Export(t.Context(), c))
		r.Prompted(1)
		r.Count(rig.Export, 1)
		r.Count(rig.Unlink, 0)
		rig.Says(t, kept.Verify(t.Context(), kept.Credentials[0], mfa.TOTP(nil)), "has returned")
	})
}

func TestLeavingDropsTheTokenOfAnOpenPrompt(t *testing.T) {
	for _, signOut := range []bool{true, false} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			hold := make(chan struct{})
			r.Intercept("emailVerifications/verify", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
				resp, err := next.RoundTrip(req)
				<-hold
				return resp, err
			})
			p := r.Seat()
			close(p.Decide)
			c := r.Client()
			done, _ := rig.Start(t, r.Unlinking(c))
			if signOut {
				rig.OK(t, c.SignOut(t.Context()))
			} else {
				rig.OK(t, c.SetSession(t.Context(), r.NewUser().Config().Session))
			}
			rig.Is(t, <-done, stepup.ErrSessionExpired)
			rig.Equal(t, p.Dismissed(), true)

			// The proof's reply arrives after the same user has come back.
			back := r.User.Config().Session
			rig.OK(t, c.SetSession(t.Context(), back))
			close(hold)
			synctest.Wait()
			rig.Equal(t, rig.Must(c.Session(t.Context()))(t), back)
			rig.Equal(t, rig.Must(c.Check(t.Context(), stepup.ScopeCredentialUnlink))(t) != nil, true)
			r.Count(rig.Unlink, 0)
		})
	}
}

func TestPromptOfAScopeKnownToBeMultiUseIsShared(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.SetPolicy(stepup.ScopeWalletSign, rig.MultiUse)
		p := r.Seat()
		c := r.Client()
		sign := func(ctx context.Context) error { return r.Sign(ctx, c) }
		learning, _ := rig.Start(t, sign)
		p.Decide <- nil
		rig.OK(t, <-learning)

		r.Advance(11 * time.Minute)
		first, leave := rig.Start(t, sign)
		second, _ := rig.Start(t, sign)
		leave()
		rig.Is(t, <-first, context.Canceled)
		rig.Equal(t, p.Dismissed(), false)
		p.Decide <- nil
		rig.OK(t, <-second)
	})
}

// losing is a store that can lose the turn, as one with a lease can.
type losing struct {
	tokenstate.Memory
	lose context.CancelCauseFunc
}

func (s *losing) Lock(ctx context.Context, turn tokenstate.Turn) (context.Context, func(), error) {
	ctx, release, err := s.Memory.Lock(ctx, turn)
	ctx, s.lose = context.WithCancelCause(ctx)
	return ctx, release, err
}

func TestLostTurnEndsThePromptAndSaysWhy(t *testing.T) {
	r, store := rig.New(t), new(losing)
	r.Cfg.Store = store
	r.Cfg.Prompt = func(ctx context.Context, _ *stepup.Challenge) error {
		store.lose(tokenstate.ErrUnavailable)
		return ctx.Err()
	}
	rig.Is(t, r.Export(t.Context(), r.Client()), tokenstate.ErrUnavailable)
}

func TestProofOnAnotherContextStillServesOnlyItsCaller(t *testing.T) {
	r, store := rig.New(t), new(tokenstate.Memory)
	r.Cfg.Store = store
	r.Cfg.Prompt = func(_ context.Context, ch *stepup.Challenge) error { return r.Answer(t.Context(), ch) }
	rig.OK(t, r.Export(t.Context(), r.Client()))
	rig.Equal(t, len(rig.Must(store.Load(t.Context()))(t).Tokens), 0)
}
