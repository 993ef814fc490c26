package stepup_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

// approve answers the challenge in err.
func approve(t *testing.T, r *rig.Rig, err error) {
	t.Helper()
	rig.OK(t, r.Answer(t.Context(), rig.ChallengeOf(t, err)))
}

func TestSplitApprovalServesOnlyItsOwnTargetAndMessage(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	for _, scope := range []stepup.Scope{stepup.ScopeWalletSign, stepup.ScopeCredentialUnlink} {
		r.SetPolicy(scope, rig.SingleUse)
	}
	r.User.AddTOTP()
	var passkeys [4]string // none has a name, so the person is shown the same words for each
	for i := range passkeys {
		passkeys[i], _, _ = r.User.AddPasskey(stepuptest.Origin)
	}
	r.Cfg.Prompt = nil
	c := r.Client()
	sign := func(message, room string, d stepup.Delegation) func() error {
		return func() error {
			return rig.Closed(c.OpenSigningRoom(ctx, stepup.SignRequest{
				WalletID: r.User.WalletID, Message: message, RoomID: room, Delegation: d, Description: "pay",
			}))
		}
	}
	raw := func(route, body string) func() error {
		return func() error {
			resp, err := c.Transport().RoundTrip(r.Request(ctx, route, body))
			if err == nil {
				rig.Equal(t, resp.StatusCode/100, 2)
				resp.Body.Close()
			}
			return err
		}
	}
	unlink := func(id string) func() error { return func() error { return c.Unlink(ctx, id) } }
	export := func(id string) func() error {
		return func() error {
			return rig.Closed(c.ExportWallet(ctx, stepup.ExportRequest{WalletID: r.User.WalletID, ExportID: id}))
		}
	}
	none, delegated, signRoute := stepup.Delegation{}, r.User.Delegation(), "POST waas/"+r.User.WalletID+"/signMessage"
	deleting := func(id string) func() error { return raw("DELETE users/passkeys", `{"passkeyId":"`+id+`"}`) }
	for _, test := range []struct{ approved, other, repeated func() error }{
		{unlink(passkeys[0]), unlink(passkeys[1]), unlink(passkeys[0])},
		{deleting(passkeys[2]), deleting(passkeys[3]), deleting(passkeys[2])},
		{sign("pay 1", "room 1", none), sign("pay 1000", "room 1", none), sign("pay 1", "room 2", none)},
		{sign("pay 1", "", delegated), sign("pay 1000", "", delegated), sign("pay 1", "", delegated)},
		{raw(signRoute, `{"message":"pay 1"}`), raw(signRoute, `{"message":"pay 1000"}`), raw(signRoute, `{ "message": "pay 1" }`)},
		{export("first"), func() error { return rig.Exporting(c, "another")(ctx) }, export("second")},
	} {
		approve(t, r, test.approved())
		rig.Is(t, test.other(), stepup.ErrStepUpRequired)
		rig.OK(t, test.repeated())
	}
}

func TestCancelledLinkDropsItsApproval(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	r.SetPolicy(stepup.ScopeCredentialLink, rig.SingleUse)
	c := r.Client()
	rig.Is(t, rig.Err(c.Link(ctx, reauth.EmailIdentity("new@example.com", r.Types(rig.ErrDeclined)))), rig.ErrDeclined)
	rig.Must(c.BeginLink(ctx, reauth.EmailIdentity("new@example.com", nil)))(t) // and never finished
	rig.Must(c.Link(ctx, reauth.EmailIdentity("new@example.com", r.User.Answer)))(t)
	r.Prompted(3)

	id := reauth.EmailIdentity("split@example.com", nil)
	pending := travel(t, rig.Must(c.BeginLink(ctx, id))(t))
	rig.OK(t, c.Finish(ctx, pending, id.Method, codeFor(r, pending)))
	r.Prompted(4)
}

func TestDescriptionIsShownInPlaceOfTheWalletsID(t *testing.T) {
	r := rig.New(t)
	r.Cfg.Prompt = nil
	request := stepup.ExportRequest{WalletID: r.User.WalletID, ExportID: "e", Description: "export 0xabc\x1b"}
	rig.Equal(t, rig.ChallengeOf(t, rig.Err(r.Client().ExportWallet(t.Context(), request))).Operation.String(), `export 0xabc\x1b`)
	request.Description = strings.Repeat("x", 4<<10+1)
	rig.Is(t, rig.Err(r.Client().ExportWallet(t.Context(), request)), stepup.ErrInvalidInput)
}

var withdrawal = stepup.Operation{Action: "withdraw", Target: "5 USD"}

func TestConfirmAlwaysTakesOneProofForEachCall(t *testing.T) {
	r, store, ctx := rig.New(t), new(tokenstate.Memory), t.Context()
	r.Cfg.Store = store
	c := r.Client()
	rig.OK(t, c.Elevate(ctx, "user:update"), c.Confirm(ctx, withdrawal)) // a held token does not stand in
	r.Prompted(2)
	r.SetPolicy("user:update", stepuptest.Policy{}) // nor does "not required"
	rig.OK(t, rig.All(5, func(int) error { return c.Confirm(ctx, withdrawal) })...)
	r.Prompted(7)
	rig.Equal(t, len(rig.Must(store.Load(ctx))(t).Tokens), 1) // only Elevate's: the proofs' tokens are discarded

	for _, op := range []stepup.Operation{{}, {Action: " "}, {Action: strings.Repeat("x", 4<<10+1)}} {
		rig.Is(t, c.Confirm(ctx, op), stepup.ErrInvalidInput)
	}
	r.Prompted(7)
}

func TestConfirmFailsWithoutAProofForItsScope(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	c := granting(r, jwt.MapClaims{"scope": "credential:link stepup confirm", "iat": 0, "exp": 600}, nil)
	rig.Says(t, c.Confirm(ctx, withdrawal), "did not grant user:update")

	r = rig.New(t)
	for _, prompt := range []stepup.Prompt{
		func(context.Context, *stepup.Challenge) error { return nil },
		func(ctx context.Context, ch *stepup.Challenge) error {
			ch.Scopes = []stepup.Scope{stepup.ScopeCredentialLink}
			return r.Answer(ctx, ch)
		},
	} {
		r.Cfg.Prompt = prompt
		rig.Is(t, r.Client().Confirm(ctx, withdrawal), stepup.ErrStepUpRequired)
	}
}

func TestSplitConfirmPassesOnceForTheSameOperation(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	r.Cfg.Store, r.Cfg.Prompt = new(tokenstate.Memory), nil
	confirm := func(op stepup.Operation) error { return r.Client().Confirm(ctx, op) }

	// Each step is on another client, as it would be on another replica.
	saved := rig.Must(rig.ChallengeOf(t, confirm(withdrawal)).Save())(t)
	ch := rig.Must(r.Client().ResumeChallenge(ctx, saved))(t)
	rig.Equal(t, ch.Operation, withdrawal)
	pending := travel(t, rig.Must(ch.Begin(ctx, ch.Credentials[0], reauth.Email(nil)))(t))
	rig.OK(t, r.Client().Finish(ctx, pending, reauth.Email(nil), codeFor(r, pending)))

	rig.Is(t, confirm(stepup.Operation{Action: "withdraw", Target: "5000 USD"}), stepup.ErrStepUpRequired)
	rig.Is(t, confirm(stepup.Operation{Action: "withdraw 5", Target: "USD"}), stepup.ErrStepUpRequired)
	rig.Is(t, rig.Err(r.Client().Token(ctx, "user:update")), stepup.ErrStepUpRequired)
	passed := 0
	for _, err := range rig.All(10, func(int) error { return confirm(withdrawal) }) {
		if err == nil {
			passed++
		}
	}
	rig.Equal(t, passed, 1)

	approve(t, r, confirm(withdrawal))
	r.Advance(5 * time.Minute)
	approve(t, r, confirm(withdrawal)) // the first has expired
	r.User.RevokeSessions()
	rig.Is(t, confirm(withdrawal), stepup.ErrSessionExpired)
}

func TestSavedChallengeIsBoundToUserEnvironmentAndTime(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	r.Cfg.Prompt = nil
	c := r.Client()
	saved := rig.Must(rig.ChallengeOf(t, r.Export(ctx, c)).Save())(t)
	resume := func(cfg stepup.Config, saved []byte) error {
		return rig.Err(rig.Must(stepup.New(cfg))(t).ResumeChallenge(ctx, saved))
	}
	for _, err := range []error{
		resume(r.NewUser().Config(), saved), resume(rig.New(t).Cfg, saved), resume(r.Cfg, saved[:len(saved)/2]),
		resume(r.Cfg, []byte("c1.e30")), resume(r.Cfg, []byte("c2.e30")), resume(r.Cfg, nil), rig.Err(new(stepup.Challenge).Save()),
	} {
		rig.Is(t, err, stepup.ErrInvalidInput)
	}
	rig.OK(t, r.Answer(ctx, rig.Must(c.ResumeChallenge(ctx, saved))(t)))
	rig.Is(t, rig.Exporting(c, "another")(ctx), stepup.ErrStepUpRequired)
	rig.OK(t, r.Export(ctx, c))
	r.Advance(10 * time.Minute)
	rig.Is(t, resume(r.Cfg, saved), stepup.ErrProofExpired)
}

func TestSavedChallengeFinishesTheMFAOfASignIn(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	r.User.AddTOTP()
	r.Cfg.Session, r.Cfg.Prompt = "", nil
	saved := rig.Must(rig.ChallengeOf(t, r.Client().SignIn(ctx, r.ByEmail())).Save())(t)
	c := r.Client()
	rig.OK(t, r.Answer(ctx, rig.Must(c.ResumeChallenge(ctx, saved))(t)), r.Sign(ctx, c))
}

func TestStoredChallengeOpens(t *testing.T) {
	c := rig.Must(stepup.New(stepup.Config{
		EnvironmentID: "env", BaseURL: "http://127.0.0.1:0", Session: rig.JWT(jwt.MapClaims{"sub": "user"}),
		Now: func() time.Time { return time.Unix(1800000000, 0) },
	}))(t)
	stored := rig.Must(os.ReadFile("testdata/challenge-v1.txt"))(t)
	ch := rig.Must(c.ResumeChallenge(t.Context(), stored))(t)
	rig.Equal(t, fmt.Sprint(ch.Scopes, ch.Credentials, " ", ch.Operation), "[user:update] [email ada@example.com] withdraw 5 USD")
	rig.Equal(t, string(rig.Must(ch.Save())(t)), strings.TrimSpace(string(stored)))
}

func TestConfirmApprovalEndsWithItsSession(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		r.Cfg.Prompt, r.Cfg.Identity = nil, r.ByEmail()
		c, op := r.Client(), stepup.Operation{Action: "withdraw", Target: "1"}
		approve(t, r, c.Confirm(t.Context(), op))
		r.User.RevokeSessions()
		rig.Must(c.Factors(t.Context()))(t) // signs in again
		if c.Confirm(t.Context(), op) == nil {
			t.Error("the approval of a revoked sign-in passed")
		}
	})
}
