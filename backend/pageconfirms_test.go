package backend_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

const userUpdate = "user:update"

func withPageConfirms(cfg *backend.Config) { cfg.PageConfirms = true }

func (p page) giveToken(ch reply, token string) reply {
	return p.postJSON("/proofs", map[string]string{"challenge": ch.Challenge, "token": token})
}

func (r reply) refusedToken() {
	r.t.Helper()
	rig.Equal(r.t, r.is(422).Error, "invalid_token")
}

func TestPagesTokenConfirmsOneOperationOnce(t *testing.T) {
	a := newApp(rig.New(t), withPageConfirms)
	p := a.signIn()
	ch, other := p.post("/withdraw/5").challenged(), p.post("/withdraw/5000")
	rig.Equal(t, strings.HasSuffix(ch.body, `,"acceptsToken":true}`), true)
	token := p.ownToken(userUpdate)
	p.with(elevated, token).post("/withdraw/5").challenged()
	p.giveToken(ch, token).is(204)
	p.giveToken(ch, token).is(404)
	p.giveToken(other, token).refusedToken()
	p.post("/withdraw/5000").challenged()
	a.signIn().post("/withdraw/5").challenged()
	p.post("/withdraw/5").is(200)
	p.giveToken(p.post("/withdraw/5").challenged(), token).refusedToken()
	a.Count(rig.Send, 1) // the page's own

	p.prove(other, stepup.KindEmail) // a refused token leaves the challenge open, and codes still work
	p.post("/withdraw/5000").is(200)
}

func TestOneTokenAnswersOneChallengeAcrossSignInsAndReplicas(t *testing.T) {
	r, store := rig.New(t), withStore(newSpyStore())
	replicas := []*app{newApp(r, store, withPageConfirms), newApp(r, store, withPageConfirms)}
	var pages []page
	var opened []reply
	for i := range 12 {
		pages = append(pages, replicas[i%2].signIn())
		opened = append(opened, pages[i].post("/withdraw/5"))
	}
	token := pages[0].ownToken(userUpdate)
	got := statuses(12, func(i int) reply { return pages[i].giveToken(opened[i], token) })
	rig.Equal(t, [2]int{got[204], got[422]}, [2]int{1, 11})
	rig.Equal(t, statuses(12, func(i int) reply { return pages[i].post("/withdraw/5") })[200], 1)
}

func TestOnlyAConfirmThatOpenedWithTheSettingTakesAToken(t *testing.T) {
	r, store := rig.New(t), withStore(backend.NewMemory(0))
	a, without := newApp(r, store, withPageConfirms), newApp(r, store)
	p := a.signIn()
	a.handle("/elevate", func(req *http.Request, c *stepup.Client) error {
		return c.Elevate(req.Context(), userUpdate)
	})
	a.handle("/strict", func(req *http.Request, _ *stepup.Client) error {
		cfg := r.Config()
		cfg.Session, cfg.ConfirmMinAge = p.jwt(), time.Nanosecond
		return rig.Must(stepup.New(cfg))(t).Confirm(req.Context(), stepup.Operation{Action: "withdraw"})
	})
	r.SetPolicy(userUpdate, stepuptest.Policy{Enforced: true})
	r.Advance(5 * time.Second)
	opened := []reply{p.post("/export"), p.post("/elevate"), p.post("/strict"), p.on(without).post("/withdraw/5")}
	good := p.post("/withdraw/5")
	token := p.ownToken(userUpdate)
	for _, ch := range opened {
		rig.Equal(t, strings.Contains(ch.challenged().body, "acceptsToken"), false)
		p.giveToken(ch, token).refusedToken()
	}
	p.on(without).giveToken(good, token).refusedToken()
	p.giveToken(good, token).is(204)
}

func TestChallengeThatTakesATokenMayListNoCredential(t *testing.T) {
	a := newApp(rig.New(t), withPageConfirms)
	a.User.Add(stepup.Credential{Kind: stepup.KindSocial, Provider: "github", Username: "ada"})
	p := a.signIn()
	rig.OK(t, a.Client().Unlink(t.Context(), p.post("/export").offers(stepup.KindEmail)))
	rig.Equal(t, strings.Contains(p.post("/withdraw/5").challenged().body, `"credentials":[],`), true)
	rig.Equal(t, p.post("/export").is(403).Error, "no_method")
}

// minter signs elevated tokens that the sandbox never would, by a key that the backend trusts.
type minter struct{ *rig.Rig }

// newMinter adds the test key to those that the sandbox publishes.
func newMinter(r *rig.Rig) minter {
	_, published := rig.Do(r.T, r.Cfg.Base, r.Request(r.T.Context(), jwksRoute, ""))
	own := published[strings.Index(published, "[")+1 : strings.LastIndex(published, "]")]
	serveKeys(r, own, jwk(&testKey().PublicKey, ""))
	return minter{r}
}

// token returns a good token with these changes. A nil value removes a claim.
func (m minter) token(changes jwt.MapClaims) string {
	claims := jwt.MapClaims{
		"sub": m.User.ID, "scope": userUpdate, "iat": m.Now().Unix(), "exp": m.Now().Unix() + 600,
		"jti": rand.Text(),
	}
	maps.Copy(claims, changes)
	maps.DeleteFunc(claims, func(_ string, value any) bool { return value == nil })
	token := jwt.NewWithClaims(jwt.SigningMethodRS256, claims)
	token.Header["kid"] = "test"
	return sign(m.T, token)
}

func TestEveryClaimOfAPagesTokenIsChecked(t *testing.T) {
	for _, skew := range []time.Duration{0, -time.Hour, time.Hour} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			m, now := newMinter(r), r.Now().Unix()
			r.Cfg.Now = func() time.Time { return r.Now().Add(skew) }
			p, start := newApp(r, withPageConfirms).signIn(), r.Now()
			for _, c := range []struct {
				claims jwt.MapClaims
				status int
			}{
				{nil, 204},
				{jwt.MapClaims{"scope": "credential:link user:update"}, 204},
				{jwt.MapClaims{"scope": "credential:link"}, 422},
				{jwt.MapClaims{"scope": nil}, 422},
				{jwt.MapClaims{"sub": "eve"}, 422},
				{jwt.MapClaims{"sub": nil}, 422},
				{jwt.MapClaims{"environment_id": "other"}, 422},
				{jwt.MapClaims{"iat": now - 1}, 204},
				{jwt.MapClaims{"iat": now - 2}, 422},
				{jwt.MapClaims{"iat": nil}, 422},
				{jwt.MapClaims{"exp": now + 1}, 204},
				{jwt.MapClaims{"exp": now}, 422},
				{jwt.MapClaims{"exp": nil}, 422},
				{jwt.MapClaims{"nbf": now + 60}, 422},
				{jwt.MapClaims{"sid": "one"}, 422},
				{jwt.MapClaims{"sid": "one", "singleUse": false}, 204},
			} {
				r.Advance(start.Sub(r.Now())) // a token that passes is held, so set the clock back to now
				got := p.giveToken(p.post("/withdraw/5").challenged(), m.token(c.claims))
				if paid := p.post("/withdraw/5").status == 200; got.status != c.status || paid != (c.status == 204) {
					t.Errorf("%v, with the clock off by %v: status %d, paid %t", c.claims, skew, got.status, paid)
				}
			}
		})
	}
}

func TestWhatDynamicDidNotSignAsATokenConfirmsNothing(t *testing.T) {
	a := newApp(rig.New(t), withPageConfirms)
	p := a.signIn()
	ch := p.post("/withdraw/5")
	good := p.ownToken(userUpdate)
	signed := good[:strings.LastIndex(good, ".")+1]
	for _, token := range []string{
		"", "undefined", p.jwt(), signed, signed + strings.Split(p.jwt(), ".")[2], minter{a.Rig}.token(nil),
		a.signInAs(a.NewUser()).ownToken(userUpdate), strings.Repeat("x", 20<<10),
	} {
		p.giveToken(ch, token).refusedToken()
	}
	p.giveToken(ch, good).is(204)
	again := p.post("/withdraw/6")
	for _, respelled := range []string{good + "=", good + "\n", " " + good} {
		p.giveToken(again, respelled).refusedToken()
	}
}

func TestTokenNeedsALiveSessionAndChallenge(t *testing.T) {
	a := newApp(rig.New(t), withPageConfirms)
	ended := a.signIn()
	ch, late := ended.post("/withdraw/5"), ended.post("/withdraw/6")
	p := ended.refresh()
	token := p.ownToken(userUpdate)
	ended.giveToken(ch, token).is(401)
	p.giveToken(ch, token).is(204)
	a.Advance(10*time.Minute + time.Second)
	p.giveToken(late, p.ownToken(userUpdate)).is(404)
	p.post("/withdraw/5").challenged() // the approval has expired too
}

func TestTokenIsNotSpentAgainWhateverTheStoreLoses(t *testing.T) {
	for _, prefix := range []string{"spent:", "tokens:", "challenges:", ""} {
		store := newSpyStore()
		a := newApp(rig.New(t), withStore(store), withPageConfirms)
		p := a.signIn()
		first, second := p.post("/withdraw/5"), p.post("/withdraw/5")
		token := p.ownToken(userUpdate)
		p.giveToken(first, token).is(204)
		p.post("/withdraw/5").is(200)
		store.lose(t, prefix)
		a.Advance(2 * time.Second)
		third := p.post("/withdraw/5") // it makes a lost record again
		for _, ch := range []reply{first, second, third} {
			rig.Equal(t, p.giveToken(ch, token).status == 204, false)
		}
		p.post("/withdraw/5").challenged()
		p.giveToken(third, p.ownToken(userUpdate)).is(204)
	}
}

// unreliableStore fails its nth update, after making it if lands is set.
type unreliableStore struct {
	backend.Store
	n     int
	lands bool
}

func (s *unreliableStore) Update(ctx context.Context, key string,
	change func([]byte) ([]byte, time.Duration, error)) error {
	if s.n--; s.n != 0 {
		return s.Store.Update(ctx, key, change)
	}
	if s.lands {
		_ = s.Store.Update(ctx, key, change)
	}
	return tokenstate.ErrUnavailable
}

func TestOneProofNeverPaysTwiceWhicheverWriteFails(t *testing.T) {
	for i := range 32 {
		n, lands, byToken := i/4+1, i%2 == 0, i%4 < 2
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			store := &unreliableStore{Store: backend.NewMemory(0), lands: lands}
			p := newApp(r, withStore(store), withPageConfirms).signIn()
			opened := []reply{p.post("/withdraw/5"), p.post("/withdraw/5")}
			p.choose(opened[0], stepup.KindEmail).is(200)
			proof := map[string]string{"answer": p.code(opened[0], stepup.KindEmail)}
			if byToken {
				proof = map[string]string{"token": p.ownToken(userUpdate)}
			}
			store.n = n
			paid := 0
			for _, ch := range append(opened, opened...) {
				proof["challenge"] = ch.Challenge
				p.postJSON("/proofs", proof)
				if p.post("/withdraw/5").status == 200 {
					paid++
				}
			}
			if paid > 1 || paid == 0 && n > 4 {
				t.Errorf("write %d fails, lands %t, by token %t: paid %d times", n, lands, byToken, paid)
			}
		})
	}
}

func TestSpentTokensAreKeptUntilTheyExpire(t *testing.T) {
	rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
		m, store := newMinter(r), newSpyStore()
		p := newApp(r, withStore(store), withPageConfirms).signIn()
		waiting, first := p.post("/withdraw/6"), m.token(nil)
		p.giveToken(p.post("/withdraw/5"), first).is(204)
		for key, value := range store.values() {
			if strings.HasPrefix(key, "spent:") { // as if 999 more had been spent
				entry := fmt.Sprintf(`,{"digest":"d","expiresAt":%q}`, r.Now().Add(time.Minute).Format(time.RFC3339))
				put(t, store, key, strings.Replace(value, "}]", "}"+strings.Repeat(entry, 999)+"]", 1), time.Hour)
			}
		}
		p.giveToken(waiting, m.token(nil)).is(429)
		time.Sleep(9 * time.Minute)
		p.giveToken(waiting, first).refusedToken()
		p.giveToken(waiting, m.token(nil)).is(204)
		time.Sleep(12 * time.Minute)
		for key := range store.values() {
			rig.Equal(t, get(t, store, key), "")
		}
	})
}

func TestTokenDoesNotPayAgainThoughItsRecordIsLostAtOnce(t *testing.T) {
	for _, offset := range []time.Duration{0, 999 * time.Millisecond} {
		rig.Bubble(t, func(t *testing.T, r *rig.Rig) {
			time.Sleep(offset) // into the second in which the token is made
			store := newSpyStore()
			p := newApp(r, withStore(store), withPageConfirms).signIn()
			ch := p.post("/withdraw/5")
			token := p.ownToken(userUpdate)
			p.giveToken(ch, token).is(204)
			p.post("/withdraw/5").is(200)
			store.lose(t, "spent:")
			p.giveToken(p.post("/withdraw/5000"), token).refusedToken()
		})
	}
}
