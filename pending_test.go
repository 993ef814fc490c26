package stepup_test

import (
	"context"
	"encoding/base64"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
)

// travel takes a Pending through its text, as another process would get it.
func travel(t *testing.T, p *stepup.Pending) *stepup.Pending {
	text := rig.Must(p.MarshalText())(t)
	var arrived stepup.Pending
	rig.OK(t, arrived.UnmarshalText(text))
	return &arrived
}

func codeFor(r *rig.Rig, p *stepup.Pending) string {
	return rig.Must(r.User.Answer(r.T.Context(), stepup.CodeRequest{Credential: p.Credential()}))(r.T)
}

func beginExport(t *testing.T, r *rig.Rig) *stepup.Pending {
	r.Cfg.Prompt = nil
	ch := rig.ChallengeOf(t, r.Export(t.Context(), r.Client()))
	return travel(t, rig.Must(ch.Begin(t.Context(), ch.Credentials[0], reauth.Email(nil)))(t))
}

func TestSplitProofServesOnlyTheCallThatAsked(t *testing.T) {
	r := rig.New(t)
	pending := beginExport(t, r)
	rig.Equal(t, len(rig.Must(pending.MarshalText())(t)) < 1024, true)
	c := r.Client()
	pending = rig.Must(c.Resend(t.Context(), pending, reauth.Email(nil)))(t)
	rig.Is(t, c.Finish(t.Context(), pending, reauth.Email(nil), "12"), stepup.ErrInvalidCode)
	rig.Is(t, c.Finish(t.Context(), pending, reauth.SMS(nil), "123456"), stepup.ErrNoMethod)
	rig.OK(t, c.Finish(t.Context(), pending, reauth.Email(nil), codeFor(r, pending)))
	rig.Is(t, c.Finish(t.Context(), pending, reauth.Email(nil), codeFor(r, pending)), stepup.ErrProofExpired)

	rig.Equal(t, rig.ChallengeOf(t, rig.Exporting(c, "other")(t.Context())).Operation.Target, "other")
	rig.Is(t, rig.Err(c.Token(t.Context(), stepup.ScopeWalletExport)), stepup.ErrStepUpRequired)
	rig.OK(t, r.Export(t.Context(), c))
	rig.Is(t, r.Export(t.Context(), c), stepup.ErrStepUpRequired)
	r.Count(rig.Export, 1)
}

func TestEachCallerGetsAChallengeForItsOwnOperation(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := r.HoldReplies("/check")
		r.Cfg.Prompt = nil
		c := r.Client()
		a, _ := rig.Start(t, rig.Exporting(c, "a"))
		b, _ := rig.Start(t, rig.Exporting(c, "b"))
		release()
		rig.Equal(t, rig.ChallengeOf(t, <-a).Operation.Target+rig.ChallengeOf(t, <-b).Operation.Target, "ab")
	})
}

func TestPendingIsBoundToUserEnvironmentAndTime(t *testing.T) {
	r := rig.New(t)
	pending := beginExport(t, r)
	finish := func(cfg stepup.Config) error {
		return rig.Must(stepup.New(cfg))(t).Finish(t.Context(), pending, reauth.Email(nil), codeFor(r, pending))
	}
	rig.Says(t, finish(r.NewUser().Config()), "another user's")
	rig.Says(t, finish(rig.New(t).Cfg), "another environment")
	rig.Is(t, finish(r.Config()), stepup.ErrSessionExpired)
	rig.Says(t, r.Client().Finish(t.Context(), travel(t, new(stepup.Pending)), reauth.Email(nil), ""), "empty")
	r.Count(rig.Verify, 0)

	fast := r.Cfg
	fast.Now = func() time.Time { return r.Now().Add(5 * time.Hour) }
	rig.OK(t, finish(fast))
	r.Advance(10 * time.Minute)
	rig.Is(t, finish(r.Cfg), stepup.ErrProofExpired)
	r.Count(rig.Verify, 1)
}

func TestPromptMayFinishItsProofInHalves(t *testing.T) {
	r := rig.New(t)
	var c *stepup.Client
	r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
		pending := rig.Must(ch.Begin(ctx, ch.Credentials[0], reauth.Email(nil)))(t)
		return c.Finish(t.Context(), pending, reauth.Email(nil), codeFor(r, pending))
	}
	c = r.Client()
	rig.OK(t, r.Export(t.Context(), c))
	r.Count(rig.Export, 1)
}

func TestSplitLink(t *testing.T) {
	r := rig.New(t)
	id := reauth.EmailIdentity("new@example.com", nil)
	pending := travel(t, rig.Must(r.Client().BeginLink(t.Context(), id))(t))
	c := r.Client()
	rig.OK(t, c.Finish(t.Context(), pending, id.Method, codeFor(r, pending)))
	rig.Equal(t, rig.Must(c.Credentials(t.Context()))(t)[2].Email, "new@example.com")
	rig.Equal(t, rig.Must(c.BeginLink(t.Context(), id))(t), nil)
}

func TestStoredPendingOpens(t *testing.T) {
	stored := rig.Must(os.ReadFile("testdata/pending-v1.txt"))(t)
	var p stepup.Pending
	rig.OK(t, p.UnmarshalText(append([]byte("\ufeff"), stored...)), p.UnmarshalText(stored))
	rig.Equal(t, p.Credential(), stepup.Credential{ID: "c1", Kind: stepup.KindWallet, Address: "0xabc", Chain: stepup.ChainEVM})
	rig.Equal(t, p.Data(), "sign this")
	rig.Equal(t, string(rig.Must(p.MarshalText())(t)), strings.TrimSpace(string(stored)))
}

func TestDamagedPendingIsRefused(t *testing.T) {
	v1 := func(body string) string { return "v1." + base64.RawURLEncoding.EncodeToString([]byte(body)) }
	const good = `{"purpose":"link"}`
	for text, want := range map[string]string{
		"x": "not a pending proof", "v2.e30": "newer release", "v1.!": "damaged",
		v1(`{"purpose":"step-up"}`): "damaged", v1(`{"purpose":"link","scopes":["a"]}`): "damaged",
		v1(good) + strings.Repeat(" ", 64<<10+1-len(v1(good))): "64 KiB",
	} {
		rig.Says(t, new(stepup.Pending).UnmarshalText([]byte(text)), want)
	}
	rig.OK(t, new(stepup.Pending).UnmarshalText([]byte(v1(good)+strings.Repeat(" ", 64<<10-len(v1(good))))))
}

func FuzzPending(f *testing.F) {
	f.Add(`{"env":"e","purpose":"step-up","scopes":["a"],"exp":1,"cred":{"kind":"email"}}`)
	f.Fuzz(func(t *testing.T, body string) {
		var p stepup.Pending
		if len(body) > 4<<10 || p.UnmarshalText([]byte("v1."+base64.RawURLEncoding.EncodeToString([]byte(body)))) != nil {
			return
		}
		again := travel(t, &p)
		rig.Equal(t, again.Credential(), p.Credential())
		rig.Equal(t, again.Data(), p.Data())
	})
}

// halves is a prompt that proves by Begin and Finish, and then calls after.
func halves(r *rig.Rig, c **stepup.Client, after func()) {
	r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
		m := reauth.Email(nil)
		p, err := ch.Begin(ctx, ch.Credentials[0], m)
		if err != nil {
			return err
		}
		code, _ := r.User.Answer(ctx, stepup.CodeRequest{Credential: ch.Credentials[0]})
		err = (*c).Finish(ctx, p, m, code)
		after()
		return err
	}
}

func TestProofInHalvesServesOnlyItsPromptsCaller(t *testing.T) {
	for _, leaves := range []bool{false, true} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			r.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
			var c *stepup.Client
			hold := make(chan struct{})
			halves(r, &c, func() { <-hold })
			c = r.Client()
			sign := func(m string) func(context.Context) error {
				return func(ctx context.Context) error {
					return rig.Closed(c.OpenSigningRoom(ctx, stepup.SignRequest{WalletID: r.User.WalletID, Message: m}))
				}
			}
			a, leave := rig.Start(t, sign("approved"))
			if leaves {
				leave()
				close(hold)
				time.Sleep(time.Minute)
			}
			b, _ := rig.Start(t, sign("never approved"))
			if !leaves {
				close(hold)
			}
			errA, errB := <-a, <-b
			if errB == nil && r.Prompts.Load() == 1 {
				t.Errorf("leaves=%v: B was signed on A's approval; A got: %v", leaves, errA)
			}
		})
	}
}

func TestFinishDoesNotWaitForThePromptThatWaitsForIt(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.User.AddTOTP()
		r.Cfg.Identity = r.ByEmail()
		m := mfa.TOTP(nil)
		pending, finished := make(chan *stepup.Pending, 1), make(chan error, 1)
		r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
			if r.Prompts.Load() > 1 {
				return r.Answer(ctx, ch)
			}
			pending <- rig.Must(ch.Begin(ctx, ch.Credentials[0], m))(t)
			return <-finished
		}
		c := r.Client()
		done, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
		r.User.RevokeSessions()
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		err := c.Finish(ctx, <-pending, m, "123456")
		if errors.Is(err, context.DeadlineExceeded) {
			t.Error("Finish hung for an hour:", err)
		}
		finished <- err
		rig.OK(t, <-done) // the call signs in again, and prompts anew
	})
}
