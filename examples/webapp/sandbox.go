package main

import (
	"context"
	"errors"
	"net/http"
	"sync"

	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

// sandbox stands in for all that is outside the app: Dynamic and its sign-in
// screen, and the person's inbox, authenticator app and browser wallet. Copy none
// of it, because its routes give away every code.
type sandbox struct {
	*stepuptest.Server
	origin string
	people sync.Map // a *person by user id
}

type person struct {
	*stepuptest.User
	browserWallet reauth.Signer
}

func (s *sandbox) config() stepup.Config {
	cfg := s.Config()
	cfg.Origin = s.origin
	return cfg
}

func (s *sandbox) handler(b *backend.Backend) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /sandbox/signin", func(w http.ResponseWriter, r *http.Request) {
		jwt, err := s.signUp(r.Context(), r.FormValue("totp") == "true")
		if err != nil {
			b.Error(w, r, err)
			return
		}
		http.SetCookie(w, sessionCookie(jwt))
		w.WriteHeader(http.StatusNoContent)
	})
	for path, answer := range map[string]func(*person, *http.Request) (string, error){
		"code": (*person).code, "address": (*person).address, "sign": (*person).sign,
	} {
		serve := func(w http.ResponseWriter, r *http.Request) {
			text, err := answer(s.person(r.Context()), r)
			if err != nil {
				b.Error(w, r, err)
				return
			}
			reply(w, text)
		}
		mux.Handle("POST /sandbox/"+path, b.Authenticate(http.HandlerFunc(serve)))
	}
	return http.NewCrossOriginProtection().Handler(mux)
}

// signUp makes a user and signs them in.
func (s *sandbox) signUp(ctx context.Context, withTOTP bool) (jwt string, err error) {
	key, err := crypto.GenerateKey()
	if err != nil {
		return "", err
	}
	p, cfg := &person{User: s.NewUser()}, s.config()
	if withTOTP {
		p.AddTOTP()
	}
	cfg.Prompt = stepup.Auto(mfa.TOTP(p.Answer))
	client, clientErr := stepup.New(cfg)
	p.browserWallet, err = evm.FromKey(key)
	if err := errors.Join(err, clientErr); err != nil {
		return "", err
	}
	if err := client.SignIn(ctx, reauth.EmailIdentity(p.Email, p.Answer)); err != nil {
		return "", err
	}
	s.people.Store(p.ID, p)
	return client.Session(ctx)
}

// sessionCookie is the cookie that Dynamic sets in an environment that uses cookies.
func sessionCookie(jwt string) *http.Cookie {
	//nolint:gosec // plain http on loopback; Dynamic's own is Secure
	cookie := &http.Cookie{
		Name: "DYNAMIC_JWT_TOKEN", Value: jwt, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode,
	}
	if jwt == "" {
		cookie.MaxAge = -1
	}
	return cookie
}

// person is for an authenticated request. Every session comes from signUp.
func (s *sandbox) person(ctx context.Context) *person {
	user, _ := backend.UserFrom(ctx)
	p, _ := s.people.Load(user.ID)
	return p.(*person)
}

// openWallet uses the sandbox's Party, which holds the whole key and runs no MPC.
func (s *sandbox) openWallet(ctx context.Context) (*wallet.Wallet, error) {
	p := s.person(ctx)
	return wallet.Open(ctx, wallet.Config{
		Client: backend.ClientFrom(ctx), Party: s.Party(), ID: p.WalletID, Share: p.Share(),
	})
}

func (p *person) code(r *http.Request) (string, error) {
	cred := stepup.Credential{ID: r.FormValue("id"), Kind: stepup.Kind(r.FormValue("kind")), Email: p.Email}
	return p.Answer(r.Context(), stepup.CodeRequest{Credential: cred})
}

func (p *person) address(*http.Request) (string, error) { return p.browserWallet.Address(), nil }

func (p *person) sign(r *http.Request) (string, error) {
	signature, err := p.browserWallet.SignMessage(r.Context(), []byte(r.FormValue("message")))
	return hexutil.Encode(signature), err
}
