package backend_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

// ownToken steps up as Dynamic's SDK in the page would.
func (p page) ownToken(scope stepup.Scope) string {
	t, cfg := p.app.T, p.app.Cfg
	cfg.Session, cfg.Prompt = p.jwt(), stepup.Auto(reauth.Email(p.user.Answer))
	return rig.Must(rig.Must(stepup.New(cfg))(t).Token(t.Context(), scope))(t)
}

// refresh returns the page after Dynamic's SDK has refreshed its session, which ends p's JWT.
func (p page) refresh() page {
	a := p.app
	_, body := rig.Do(a.T, a.Cfg.Base, a.Request(a.T.Context(), "POST refresh", "", "Authorization", "Bearer "+p.jwt()))
	_, after, _ := strings.Cut(body, `"minifiedJwt":"`)
	next, _, _ := strings.Cut(after, `"`)
	return p.bearer(next)
}

func TestPhoneNeverSpendsALaptopsApproval(t *testing.T) {
	a := newApp(rig.New(t))
	laptop, phone, stranger := a.signIn(), a.signIn(), a.signInAs(a.NewUser())
	for _, action := range []string{"/export", "/withdraw/5", "/unlink/" + a.Spare()} {
		ch := laptop.post(action)
		laptop.choose(ch, stepup.KindEmail).is(200)
		for _, other := range []page{phone, stranger} {
			other.choose(ch, stepup.KindEmail).is(404)
			other.answer(ch, laptop.code(ch, stepup.KindEmail)).is(404)
		}
		laptop.answer(ch, laptop.code(ch, stepup.KindEmail)).is(204)
		phone.post(action).challenged()
		laptop.post(action).is(200)
	}
}

func TestUsersWithTheSameSessionIDShareNothing(t *testing.T) {
	r := rig.New(t)
	var claims jwt.MapClaims
	_, _, err := jwt.NewParser().ParseUnverified(r.Cfg.Session, &claims)
	rig.OK(t, err)
	store := backend.NewMemory(0)
	p := newApp(r, withStore(store)).signIn().bearer(r.Cfg.Session)
	ch := p.post("/export")
	serveKeys(r, jwk(&testKey().PublicKey, ""))
	other := sign(t, session(r, jwt.MapClaims{"sid": claims["sid"]}))
	p.on(newApp(r, withStore(store))).bearer(other).choose(ch, stepup.KindEmail).is(404)
}

func TestChallengeAndApprovalOutlastThePagesRefresh(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	ch, first := p.post("/export"), p
	p = p.refresh()
	p.prove(ch, stepup.KindEmail)
	p = p.refresh()
	first.post("/unlink/" + a.Spare()).is(401) // a late request with a JWT that has ended harms nothing
	p.post("/export").is(200)
}

func TestClientSendsOnlyTheRequestsJWTAndNeverRefreshes(t *testing.T) {
	r := rig.New(t)
	r.Intercept("", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		if sent := req.Header.Get("Authorization"); sent != "" {
			rig.Equal(t, sent, "Bearer "+r.Cfg.Session)
		}
		return next.RoundTrip(req)
	})
	store := newSpyStore()
	p := newApp(r, withStore(store)).signIn().bearer(r.Cfg.Session)
	r.Advance(110 * time.Minute)
	p.prove(p.post("/export"), stepup.KindEmail)
	p.post("/export").is(200)
	r.Count("POST refresh", 0)
	rig.Equal(t, store.saw(r.Cfg.Session), false)
}

func TestHeldTokenCostsNoRequestOfItsOwn(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	p.prove(p.post("/export"), stepup.KindEmail)
	before := len(a.Requests(""))
	p.post("/export").is(200)
	a.Count("", before+1)
}

func TestMultiUseTokenServesTheWholeSignIn(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	p.prove(p.post("/unlink/"+a.Spare()), stepup.KindEmail)
	rig.Equal(t, statuses(10, func(int) reply { return p.post("/unlink/" + a.Spare()) })[200], 10)
}

func TestOneProofServesOneCallAcrossReplicas(t *testing.T) {
	r, store := rig.New(t), withStore(backend.NewMemory(0))
	r.User.AddTOTP()
	replicas := []*app{newApp(r, store), newApp(r, store)}
	p := replicas[0].signIn()
	for _, action := range []string{"/export", "/withdraw/5"} {
		ch := p.post(action)
		p.on(replicas[1]).choose(ch, stepup.KindRecoveryCode).is(200)
		codes := rig.Must(r.Client().RecoveryCodes(t.Context()))(t)
		got := statuses(8, func(i int) reply { return p.on(replicas[i%2]).answer(ch, codes[i]) })
		rig.Equal(t, [2]int{got[204], got[404]}, [2]int{1, 7})
		got = statuses(20, func(i int) reply { return p.on(replicas[i%2]).post(action) })
		rig.Equal(t, [2]int{got[200], got[403]}, [2]int{1, 19})
	}
}

func TestConfirmNeedsAProofOfThatVeryOperation(t *testing.T) {
	a := newApp(rig.New(t))
	a.SetPolicy("user:update", stepuptest.Policy{})
	p := a.signIn()
	ch := p.post("/withdraw/5")
	rig.Equal(t, ch.Operation, "withdraw 5")
	p.prove(ch, stepup.KindEmail)
	p.post("/withdraw/5000").challenged()
	p.post("/withdraw/5").is(200)
	p.prove(p.post("/withdraw/5"), stepup.KindEmail)
	a.Advance(5*time.Minute + time.Second)
	p.post("/withdraw/5").challenged()
}

func TestPagesOwnTokenServesThatRequestOnly(t *testing.T) {
	store := newSpyStore()
	a := newApp(rig.New(t), withStore(store))
	p := a.signIn()
	export, unlink := p.ownToken(stepup.ScopeWalletExport), p.ownToken(stepup.ScopeCredentialUnlink)
	before := len(a.Requests(rig.Check))
	p.with(elevated, export).post("/export").is(200)
	p.with(elevated, unlink).post("/unlink/" + a.Spare()).is(200)
	a.Count(rig.Check, before)

	p.post("/unlink/" + a.Spare()).challenged()
	p.with(elevated, unlink).prove(p.with(elevated, unlink).post("/export"), stepup.KindEmail)
	rig.Equal(t, store.saw(export) || store.saw(unlink), false)
}

func TestPagesSingleUseTokenIsSentOnce(t *testing.T) {
	a := newApp(rig.New(t))
	a.handle("/twice", func(r *http.Request, c *stepup.Client) error {
		rig.OK(t, a.Export(r.Context(), c))
		return a.Export(r.Context(), c)
	})
	p := a.signIn()
	p.with(elevated, p.ownToken(stepup.ScopeWalletExport)).post("/twice").challenged()
	a.Count(rig.Export, 1)
}

func TestPagesUselessTokenLeadsToAChallenge(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	others, revoked := a.signInAs(a.NewUser()).ownToken(stepup.ScopeCredentialUnlink), p.ownToken(stepup.ScopeCredentialUnlink)
	a.RevokeTokens()
	action := "/unlink/" + a.Spare()
	for _, token := range []string{"junk", p.jwt(), others, rig.JWT(jwt.MapClaims{"scope": "credential:unlink"})} {
		p.with(elevated, token).post(action).challenged()
	}
	a.Count(rig.Unlink, 0)
	p = p.with(elevated, revoked)
	p.prove(p.post(action), stepup.KindEmail)
	p.post(action).is(200)
}

func TestPagesTokenNeverPassesConfirm(t *testing.T) {
	store := newSpyStore()
	a := newApp(rig.New(t), withStore(store))
	p := a.signIn()
	// Copy every field of a real approval that a forged token could have.
	p.prove(p.post("/withdraw/5"), stepup.KindEmail)
	approval := store.tokens(t)[0]
	p.post("/withdraw/5").is(200)
	tokens := []string{p.ownToken("user:update"), approval.JWT}
	for _, singleUse := range []bool{true, false} {
		tokens = append(tokens, rig.JWT(jwt.MapClaims{
			"sub": a.User.ID, "exp": a.Now().Add(time.Minute).Unix(), "singleUse": singleUse,
			"scope": "user:update " + strings.Join(approval.Scopes, " "), "for": approval.For,
		}))
	}
	for _, token := range tokens {
		p.with(elevated, token).post("/withdraw/5").challenged()
	}
}

func TestSignOutRevokesTheSessionAndDropsItsTokens(t *testing.T) {
	store := newSpyStore()
	a := newApp(rig.New(t), withStore(store))
	a.handle("/leave", func(r *http.Request, c *stepup.Client) error {
		rig.OK(t, c.SignOut(r.Context()))
		rig.Equal(t, rig.Must(c.Session(r.Context()))(t), "")
		return nil
	})
	p, other := a.signIn(), a.signIn()
	p.prove(p.post("/export"), stepup.KindEmail)
	rig.Equal(t, len(store.tokens(t)), 1)
	p.post("/leave").is(200)
	rig.Equal(t, len(store.tokens(t)), 0)
	p.post("/export").is(401)
	other.post("/export").challenged()
}

func TestSignOutRevokesEvenWhileTheStoreIsDown(t *testing.T) {
	rig.Bubble(t, func(_ *testing.T, r *rig.Rig) {
		store := newSpyStore()
		store.failure = tokenstate.ErrUnavailable
		a := newApp(r, withStore(store))
		p := a.signIn()
		p.post("/signout").is(200)
		p.on(newApp(r)).post("/export").is(401)
	})
}

func TestClientCannotBeGivenAnotherSession(t *testing.T) {
	a := newApp(rig.New(t))
	p, other := a.signIn(), a.NewUser()
	a.handle("/switch", func(r *http.Request, c *stepup.Client) error {
		ctx := r.Context()
		rig.Says(t, c.SetSession(ctx, other.Config().Session), "another session")
		rig.Says(t, c.SetSession(ctx, a.User.Config().Session), "another session")
		rig.Says(t, c.SignIn(ctx, reauth.EmailIdentity(other.Email, other.Answer)), "another session")
		rig.Is(t, rig.Err(c.Credentials(ctx)), stepup.ErrSessionExpired) // it acts for neither user
		return nil
	})
	p.prove(p.post("/export"), stepup.KindEmail)
	p.post("/switch").is(200)
	p.post("/export").is(200)
}

func TestAnotherClientsChallengeIsNotShown(t *testing.T) {
	a := newApp(rig.New(t))
	a.Cfg.Prompt = nil
	a.handle("/bot", func(r *http.Request, _ *stepup.Client) error { return a.Export(r.Context(), a.Client()) })
	a.signInAs(a.NewUser()).post("/bot").is(500)
}

func TestAnotherUsersSignInIsNotShownOrStored(t *testing.T) {
	store := newSpyStore()
	a := newApp(rig.New(t), withStore(store))
	bot := a.NewUser()
	bot.AddTOTP()
	a.handle("/bot", func(r *http.Request, _ *stepup.Client) error {
		client := rig.Must(stepup.New(a.Config()))(t)
		err := client.SignIn(r.Context(), reauth.EmailIdentity(bot.Email, bot.Answer))
		rig.Is(t, err, stepup.ErrStepUpRequired)
		return err
	})
	a.signIn().post("/bot").is(500)
	rig.Equal(t, len(store.values()), 0)
}

func TestSocialProofFinishesOnlyWhereItBegan(t *testing.T) {
	a := newApp(rig.New(t), withSocial)
	a.User.Add(stepup.Credential{Kind: stepup.KindSocial, Provider: "github", Username: "ada"})
	laptop, phone := a.signIn(), a.signIn()
	laptops, phones := laptop.post("/withdraw/5"), phone.post("/withdraw/5")
	phone.choose(phones, stepup.KindSocial).is(200)
	callback := rig.Must(a.Authorize(laptop.choose(laptops, stepup.KindSocial).is(200).Data, "ada"))(t)
	phone.answer(laptops, callback).is(404)
	phone.answer(phones, callback).is(400)
	laptop.answer(laptops, callback).is(204)
	phone.post("/withdraw/5").challenged()
}

func TestEndedJWTCannotUseItsSignInsTokenWhereDynamicSeesNoSession(t *testing.T) {
	for _, singleUse := range []bool{true, false} {
		a := newApp(rig.New(t))
		a.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: singleUse})
		a.handle("/sign", func(r *http.Request, c *stepup.Client) error {
			request := stepup.SignRequest{WalletID: a.User.WalletID, Message: "hello", Delegation: a.User.Delegation()}
			return rig.Closed(c.OpenSigningRoom(r.Context(), request))
		})
		a.handle("/token", func(r *http.Request, c *stepup.Client) error {
			return rig.Err(c.Token(r.Context(), stepup.ScopeWalletSign))
		})
		p := a.signIn()
		for _, action := range []string{"/sign", "/token"} {
			a.Advance(11 * time.Minute)
			ended := p
			p.prove(p.post(action), stepup.KindEmail)
			p = p.refresh()
			ended.post(action).is(401)
			p.post(action).is(200)
		}
		own := p.ownToken(stepup.ScopeWalletSign)
		a.User.RevokeSessions()
		p.post("/sign").is(401)
		p.with(elevated, own).post("/sign").is(401)
		rig.Equal(t, len(a.Rooms()), 1)
	}
}

func TestEndedJWTLeavesTheLiveSessionItsApproval(t *testing.T) {
	a := newApp(rig.New(t))
	ended := a.signIn()
	ended.prove(ended.post("/withdraw/5"), stepup.KindEmail)
	p := ended.refresh()
	ended.post("/withdraw/5").is(401)
	before := len(a.Requests(""))
	p.post("/withdraw/5").is(200)
	a.Count("", before+1)
}

func TestSignedOutSessionBeginsNoProof(t *testing.T) {
	a := newApp(rig.New(t))
	a.SetPolicy(stepup.ScopeCredentialLink, stepuptest.Policy{})
	wallet, _ := newWallet(t)
	a.User.Add(wallet)
	p := a.signIn()
	ch := p.post("/export")
	link := p.postJSON("/link", stepup.Credential{Kind: stepup.KindEmail, Email: "new@example.com"}).is(202)
	p.post("/signout").is(200)
	p.choose(ch, stepup.KindEmail).is(401)
	p.choose(ch, stepup.KindWallet).is(401)
	p.choose(link, "").is(401)
	rig.Equal(t, [2]int{len(a.Inbox(a.User.Email)), len(a.Inbox("new@example.com"))}, [2]int{0, 1})
	a.Count("GET nonce", 0)
}
