package stepup_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

// granting returns a client whose every proof yields a token with these claims.
func granting(r *rig.Rig, claims jwt.MapClaims, header http.Header) *stepup.Client {
	r.Inject(stepuptest.Fault{Route: rig.Verify, Times: 9, Status: 200, Header: header, Body: fmt.Sprintf(`{"elevatedAccessToken":%q}`, rig.JWT(claims))})
	return r.Client()
}

func TestSingleUseComesFromTheToken(t *testing.T) {
	for _, test := range []struct {
		scope   stepup.Scope
		claim   string
		value   bool
		prompts int
	}{
		{stepup.ScopeCredentialLink, "other", true, 1},
		{stepup.ScopeCredentialLink, "singleUse", true, 2},
		{stepup.ScopeCredentialLink, "single_use", true, 2},
		{stepup.ScopeWalletSign, "singleUse", false, 1},
		{stepup.ScopeWalletExport, "singleUse", false, 2},
	} {
		r := rig.New(t)
		r.SetPolicy(stepup.ScopeWalletSign, rig.SingleUse)
		c := granting(r, jwt.MapClaims{"scope": test.scope, "iat": 0, "exp": 600, test.claim: test.value}, nil)
		for range 2 {
			rig.Equal(t, rig.Must(c.Token(t.Context(), test.scope))(t) != "", true)
		}
		r.Prompted(test.prompts)
	}
}

func TestScopesComeFromTheToken(t *testing.T) {
	r := rig.New(t)
	c := granting(r, jwt.MapClaims{"scope": "credential:link brand:new credential:unlink", "iat": 0, "exp": 600}, nil)
	rig.OK(t, c.Elevate(t.Context(), stepup.ScopeCredentialLink), c.Elevate(t.Context(), "brand:new", stepup.ScopeCredentialUnlink))
	r.Prompted(1)
	rig.Says(t, c.Elevate(t.Context(), "user:update"), "did not grant user:update")
}

func TestLifeWithoutIatIsMeasuredFromTheDate(t *testing.T) {
	r := rig.New(t)
	then := time.Unix(1_000_000, 0)
	r.Cfg.DisableRefresh = true
	c := granting(r, jwt.MapClaims{"scope": "credential:link", "exp": then.Unix() + 100}, http.Header{"Date": {then.UTC().Format(http.TimeFormat)}})
	for _, step := range []struct {
		advance time.Duration
		prompts int
	}{{0, 1}, {80 * time.Second, 1}, {16 * time.Second, 2}} {
		r.Advance(step.advance)
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeCredentialLink))
		r.Prompted(step.prompts)
	}
}

func TestUnusableTokenIsAClearError(t *testing.T) {
	for want, claims := range map[string]jwt.MapClaims{
		"no expiry": {"scope": "credential:link"},
		"16 KiB":    {"scope": "credential:link", "exp": 1, "pad": strings.Repeat("x", 16<<10)},
		"not a JWT": {"scope": 5},
	} {
		rig.Says(t, granting(rig.New(t), claims, nil).Elevate(t.Context(), stepup.ScopeCredentialLink), want)
	}
	r := rig.New(t)
	r.Inject(stepuptest.Fault{Route: rig.Verify, Status: 200, Body: `{"elevatedAccessToken":null}`})
	rig.Says(t, r.Export(t.Context(), r.Client()), "no elevated token")
}

func TestTokensAreUsedInFullOnAWrongClock(t *testing.T) {
	for _, off := range []time.Duration{-9 * time.Hour, -7 * time.Minute, 0, 7 * time.Minute, 9 * time.Hour} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			r.Cfg.Now = func() time.Time { return r.Now().Add(off) }
			c := r.Client()
			rig.OK(t, c.Unlink(t.Context(), r.Spare()))
			r.Advance(9*time.Minute + 54*time.Second)
			rig.OK(t, c.Unlink(t.Context(), r.Spare()))
			r.Prompted(1)

			r.Advance(time.Minute) // as when a laptop sleeps: no timer sees it pass
			rig.OK(t, c.Unlink(t.Context(), r.Spare()))
			r.Prompted(2)
			r.Count(rig.Unlink, 3)
			r.Count("POST refresh", 0)
		})
	}
}

func TestHeldSingleUseTokensServeOneCallEach(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	r.Cfg.Prompt = nil
	c := r.Client()
	ch := rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t)
	for range 5 {
		rig.OK(t, r.Answer(t.Context(), ch))
	}
	opened := 0
	for _, err := range rig.All(20, func(int) error { return r.Export(t.Context(), c) }) {
		if err == nil {
			opened++
		} else {
			rig.Is(t, err, stepup.ErrStepUpRequired)
		}
	}
	rig.Equal(t, opened, 5)
	r.Count(rig.Export, 5)
}

func TestExclusiveScopeFailsBeforeAnyRequest(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	rig.Is(t, c.Elevate(t.Context(), stepup.ScopeWalletExport, stepup.ScopeCredentialLink), stepup.ErrExclusiveScope)
	rig.Is(t, rig.Err(c.Check(t.Context(), "a:b", stepup.ScopeWalletSign)), stepup.ErrExclusiveScope)
	r.Count("", 0)
	rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport, stepup.ScopeWalletExport))
}

func TestElevateAsksOnceForWhatIsRequiredAndNotHeld(t *testing.T) {
	r := rig.New(t)
	r.SetPolicy("user:update", stepuptest.Policy{})
	c := r.Client()
	all := []stepup.Scope{stepup.ScopeCredentialLink, stepup.ScopeCredentialUnlink, "user:update", "user:delete"}
	rig.OK(t, c.Elevate(t.Context(), all[0]))
	rig.Equal(t, fmt.Sprint(rig.Must(c.Check(t.Context(), all...))(t).Scopes), "[credential:unlink user:delete]")
	rig.OK(t, c.Elevate(t.Context(), all...), c.Elevate(t.Context(), stepup.ScopeWalletExport))
	r.Prompted(3)

	before := len(r.Requests(""))
	rig.OK(t, c.Elevate(t.Context(), all...), c.Elevate(t.Context())) // gaining one scope lost no other
	rig.Equal(t, rig.Must(c.Check(t.Context(), all...))(t), nil)
	r.Count("", before)
}

func TestTokenIsTakenOutForAnotherLibrary(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	rig.Equal(t, rig.Must(c.Token(t.Context(), stepup.ScopeWalletSign))(t), "")
	rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
	token := rig.Must(c.Token(t.Context(), stepup.ScopeWalletExport))(t)
	r.Prompted(1)
	req := r.Request(t.Context(), "POST waas/"+r.User.WalletID+"/privateKey/export", `{"exportId":"e"}`, "Authorization", "Bearer "+r.Cfg.Session, rig.Elevated, token)
	status, _ := rig.Do(t, r.Cfg.Base, req)
	rig.Equal(t, status, 200)
	rig.OK(t, r.Export(t.Context(), c))
	r.Count(rig.Export, 2)
	r.Prompted(2)
}

// refreshed refreshes c's session behind its back, and returns the new JWT.
func refreshed(t *testing.T, r *rig.Rig, c *stepup.Client) string {
	var reply struct{ MinifiedJWT string }
	_, body := rig.Do(t, c.Transport(), r.Request(t.Context(), rig.Refresh, ""))
	rig.OK(t, json.Unmarshal([]byte(body), &reply))
	return reply.MinifiedJWT
}

func TestAnotherSignInDropsEveryToken(t *testing.T) {
	r := rig.New(t)
	c := r.Client()
	rig.OK(t, c.Elevate(t.Context(), stepup.ScopeCredentialUnlink))

	// The same sign-in, as a browser has refreshed it, keeps its tokens.
	browser := r.Client()
	r.Advance(5 * time.Minute)
	rig.OK(t, c.SetSession(t.Context(), refreshed(t, r, browser)), c.Unlink(t.Context(), r.Spare()))
	r.Prompted(1)

	for i, user := range []*stepuptest.User{r.User, r.NewUser()} { // another device, then another user
		r.User = user
		rig.OK(t, c.SetSession(t.Context(), user.Config().Session), c.Unlink(t.Context(), r.Spare()))
		r.Prompted(2 + i)
	}
	r.Count(rig.Unlink, 3)
}

func TestFailedElevateLeavesNoApproval(t *testing.T) {
	for _, leaves := range []bool{false, true} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
				if r.Prompts.Load() == 1 {
					_ = r.Answer(ctx, ch)
					if leaves {
						<-ctx.Done()
					}
				}
				return rig.ErrDeclined
			}
			c := r.Client()
			done, leave := rig.Start(t, func(ctx context.Context) error { return c.Elevate(ctx, stepup.ScopeWalletExport) })
			leave()
			err := <-done
			synctest.Wait()
			if r.Export(t.Context(), c) == nil {
				t.Errorf("exported with no prompt after Elevate failed with: %v", err)
			}
		})
	}
}

func TestResendSkipsTokensRevokedWithTheFirst(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		c := r.Client()
		for _, ch := range []*stepup.Challenge{rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t), rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t)} {
			rig.OK(t, r.Answer(t.Context(), ch))
		}
		r.RevokeTokens()
		if err := r.Export(t.Context(), c); err != nil {
			t.Error(r.Prompts.Load(), "prompts:", err)
		}
	})
}

func TestResendSpendsATokenThatCameSince(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		release := r.HoldReplies("/export")
		c := r.Client()
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
		r.RevokeTokens()
		done, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
		release()
		rig.OK(t, <-done)
		r.Prompted(2)
		rig.Equal(t, rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t) != nil, true)
	})
}

func TestUnspentTokenIsNotGivenBackToAnotherUser(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		c := r.Client()
		rig.OK(t, c.Elevate(t.Context(), stepup.ScopeWalletExport))
		r.Inject(rig.TooMany(rig.Export, "10", 1))
		done, _ := rig.Start(t, rig.Exporting(c, r.User.WalletID))
		rig.OK(t, c.SetSession(t.Context(), r.NewUser().Config().Session))
		rig.Is(t, <-done, stepup.ErrSessionExpired)
		rig.Equal(t, rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t) != nil, true)
	})
}
