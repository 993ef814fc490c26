package backend_test

import (
	"cmp"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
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

var testKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, _ := rsa.GenerateKey(rand.Reader, 2048)
	return key
})

func jwk(key *rsa.PublicKey, extra string) string {
	n := base64.RawURLEncoding.EncodeToString(key.N.Bytes())
	return fmt.Sprintf(`{"kid":"test","kty":"RSA","e":"AQAB","n":%q%s}`, n, extra)
}

// serveKeys makes keys the environment's, so that a test can sign what the sandbox never would.
func serveKeys(r *rig.Rig, keys ...string) {
	r.Intercept("/jwks", func(*http.Request, http.RoundTripper) (*http.Response, error) {
		body := strings.NewReader(`{"keys":[` + strings.Join(keys, ",") + `]}`)
		return &http.Response{StatusCode: 200, Body: io.NopCloser(body)}, nil
	})
}

// session returns a good session with these changes. A nil value removes a claim.
func session(r *rig.Rig, changes jwt.MapClaims) *jwt.Token {
	claims := jwt.MapClaims{
		"iss": "app.dynamicauth.com/" + r.EnvironmentID, "environment_id": r.EnvironmentID, "aud": stepuptest.Origin,
		"sub": "ada", "sid": "one", "scope": "user:basic", "exp": r.Now().Add(time.Hour).Unix(),
	}
	maps.Copy(claims, changes)
	maps.DeleteFunc(claims, func(_ string, value any) bool { return value == nil })
	token := jwt.NewWithClaims(jwt.SigningMethodRS256, claims)
	token.Header["kid"] = "test"
	return token
}

func sign(t testing.TB, token *jwt.Token) string { return rig.Must(token.SignedString(testKey()))(t) }

func TestEveryClaimOfASignedJWTIsChecked(t *testing.T) {
	r := rig.New(t)
	serveKeys(r, jwk(&testKey().PublicKey, ""))
	a, host := newApp(r), strings.Split(r.BaseURL, "/")[2]
	for _, c := range []struct {
		claim   string
		value   any
		refusal string
	}{
		{"iss", "app.dynamic.xyz/" + r.EnvironmentID, ""},
		{"iss", host + "/" + r.EnvironmentID, ""},
		{"iss", "other.example/" + r.EnvironmentID, "issuer"},
		{"iss", "app.dynamicauth.com/other", "issuer"},
		{"iss", nil, "issuer"},
		{"environment_id", "other", "environment"},
		{"environment_id", nil, "environment"},
		{"aud", []string{"https://other.example", stepuptest.Origin}, ""},
		{"aud", stepuptest.Origin + ".other.example", "audience"},
		{"aud", nil, "audience"},
		{"exp", r.Now().Unix() - 1, "expired"},
		{"exp", nil, "no expiry"},
		{"nbf", r.Now().Unix() + 600, "not valid yet"},
		{"iat", r.Now().Unix() + 5, ""}, // Dynamic's clock may be a little ahead
		{"sub", nil, "no user"},
		{"sid", nil, "no session"},
		{"scope", "orders:read user:basic vip", ""},
		{"scope", nil, "unfinished"},
		{"scope", "user:basically", "unfinished"},
		{"scope", "wallet:export", "unfinished"},
		{"scope", "user:basic requiresAdditionalAuth", "unfinished"},
		{"scope", "user:basic device:register", "unfinished"},
		{"scope", "user:basic userDataForm", "unfinished"},
		{"singleUse", false, "elevated"},
		{"single_use", true, "elevated"},
		{"padding", strings.Repeat("x", 16<<10), "16 KiB"},
	} {
		t.Run(fmt.Sprintf("%s %.40v", c.claim, c.value), func(t *testing.T) {
			user, err := a.Verify(t.Context(), sign(t, session(r, jwt.MapClaims{c.claim: c.value})))
			if c.refusal == "" {
				rig.OK(t, err)
				rig.Equal(t, user.ID+" "+user.SessionID, "ada one")
				return
			}
			rig.Is(t, err, stepup.ErrSessionExpired)
			rig.Says(t, err, c.refusal)
		})
	}
}

func TestForgedJWTsAreRefused(t *testing.T) {
	r := rig.New(t)
	serveKeys(r, jwk(&testKey().PublicKey, ""))
	a := newApp(r)
	as := func(method jwt.SigningMethod, key any) string {
		token := session(r, nil)
		token.Method, token.Header["alg"] = method, method.Alg()
		return rig.Must(token.SignedString(key))(t)
	}
	good := sign(t, session(r, nil))
	p := a.signIn()
	p.bearer(good).post("/me").is(200) // so that it is remembered
	parts, other := strings.Split(good, "."), strings.Split(sign(t, session(r, jwt.MapClaims{"sub": "eve"})), ".")
	for name, forged := range map[string]string{
		"unsigned":                 as(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType),
		"HS256 by the public key":  as(jwt.SigningMethodHS256, x509.MarshalPKCS1PublicKey(&testKey().PublicKey)),
		"RS512":                    as(jwt.SigningMethodRS512, testKey()),
		"PS256":                    as(jwt.SigningMethodPS256, testKey()),
		"another key":              as(jwt.SigningMethodRS256, rig.Must(rsa.GenerateKey(rand.Reader, 1024))(t)),
		"another user's claims":    parts[0] + "." + other[1] + "." + parts[2],
		"no signature":             parts[0] + "." + parts[1] + ".",
		"a line end in signature":  good[:len(good)-9] + "\n" + good[len(good)-9:],
		"a key that is not listed": p.jwt(),
		"not a JWT":                "dyn_abc",
		"nothing":                  "",
	} {
		t.Log(name)
		refusal := p.bearer(forged).post("/me").is(401)
		rig.Equal(t, refusal.body, `{"error":"unauthorized","message":"Sign in again."}`)
		rig.Equal(t, refusal.header.Get("WWW-Authenticate"), "Bearer")
	}
}

func TestOnlyAFinishedSessionOfTheSandboxPasses(t *testing.T) {
	r := rig.New(t)
	a := newApp(r)
	r.Count("", 0)
	p := a.signIn()
	p.post("/me").is(200)
	p.with("Authorization", `bearer  "`+p.jwt()+`"`).post("/me").is(200) // as local storage keeps it
	p.bearer(rig.Must(r.Client().Token(t.Context(), stepup.ScopeCredentialLink))(t)).post("/me").is(401)
	p.bearer(rig.New(t).Cfg.Session).post("/me").is(401)

	var unfinished string
	r.User.AddTOTP()
	r.Intercept("/mfa/methods", func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		unfinished = req.Header.Get("Authorization")
		return next.RoundTrip(req)
	})
	r.Cfg.Session = ""
	rig.OK(t, r.Client().SignIn(t.Context(), reauth.EmailIdentity(r.User.Email, r.User.Answer)))
	rig.Says(t, rig.Err(a.Verify(t.Context(), strings.Fields(unfinished)[1])), "unfinished")
}

func TestRememberedJWTStillExpires(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	a.Advance(2*time.Hour - 5*time.Second)
	p.post("/me").is(200)
	a.Advance(5 * time.Second)
	p.post("/me").is(401)
}

func TestRevokedJWTVerifiesButDynamicRefusesIt(t *testing.T) {
	a := newApp(rig.New(t))
	p := a.signIn()
	p.prove(p.post("/withdraw/5"), stepup.KindEmail)
	a.User.RevokeSessions()
	p.post("/me").is(200)
	p.post("/export").is(401)
	p.post("/withdraw/5").is(401)
}

func TestUserIsInTheContextAndIsACopy(t *testing.T) {
	a := newApp(rig.New(t))
	a.handle("/user", func(r *http.Request, c *stepup.Client) error {
		user, ok := backend.UserFrom(r.Context())
		rig.Equal(t, ok && user.SessionID != "" && c == backend.ClientFrom(r.Context()), true)
		rig.Equal(t, fmt.Sprint(user.ID, user.Scopes), a.User.ID+"[user:basic]")
		user.Scopes[0] = "admin"
		return nil
	})
	p := a.signIn()
	p.post("/user").is(200)
	p.post("/user").is(200)
	_, ok := backend.UserFrom(t.Context())
	rig.Equal(t, ok || backend.ClientFrom(t.Context()) != nil, false)
}

func TestAnotherBackendsCallerIsNotTrusted(t *testing.T) {
	a, other := newApp(rig.New(t)), newApp(rig.New(t))
	a.mux.Handle("/other", a.Authenticate(other.Proofs()))
	a.signIn().post("/other").is(401)
}

func TestCookieServesTheAppsOwnPagesOnly(t *testing.T) {
	a := newApp(rig.New(t))
	bearer := a.signIn()
	cookie := page{a, a.User, http.Header{"Cookie": {"theme=dark; DYNAMIC_JWT_TOKEN=" + bearer.jwt()}}}
	for _, c := range []struct {
		method, site, origin string
		refused              bool
	}{
		{"POST", "same-origin", "https://api.example.com", false},
		{"POST", "same-site", stepuptest.Origin, false},
		{"POST", "", "", false}, // not a browser
		{"GET", "cross-site", "https://other.example", false},
		{"POST", "cross-site", "https://other.example", true},
		{"DELETE", "same-site", "https://blog.example.com", true},
		{"POST", "", "https://other.example", true}, // an old browser
		{"POST", "", "null", true},
	} {
		from := func(p page) page { return p.with("Sec-Fetch-Site", c.site).with("Origin", c.origin) }
		rig.Equal(t, from(cookie).send(c.method, "/me", nil).is(map[bool]int{false: 200, true: 403}[c.refused]).Error == "cross_site", c.refused)
		from(bearer).send(c.method, "/me", nil).is(200)
	}
	crossSite := cookie.with("Origin", "https://other.example")
	crossSite.post("/proofs").is(403)
	crossSite.with("Authorization", "Basic c3RhZ2luZw==").post("/me").is(403)
	crossSite.with("Upgrade", "websocket").send("GET", "/me", nil).is(403)
}

func TestCookieFromThePlainHTTPTwinOfTheServerIsRefused(t *testing.T) {
	r := rig.New(t)
	for _, c := range []struct {
		scheme, header, value, audience string
		status                          int
	}{
		{scheme: "https", status: 403},
		{scheme: "http", header: "X-Forwarded-Proto", value: "https", status: 403},
		{scheme: "http", header: "Forwarded", value: `for=192.0.2.1;Proto="https"`, status: 403},
		{scheme: "http", audience: "https://api.example.com", status: 403},
		{scheme: "https", audience: "http://api.example.com", status: 200},
		{scheme: "http", status: 200},
	} {
		a := newApp(r, func(cfg *backend.Config) {
			cfg.Audiences = []string{stepuptest.Origin, cmp.Or(c.audience, stepuptest.Origin)}
		})
		req, w := httptest.NewRequest(http.MethodPost, c.scheme+"://api.example.com/me", nil), httptest.NewRecorder()
		req.Header = http.Header{
			"Origin": {"http://api.example.com"}, "Cookie": {"DYNAMIC_JWT_TOKEN=" + r.Cfg.Session}, c.header: {c.value},
		}
		if a.mux.ServeHTTP(w, req); w.Code != c.status {
			t.Errorf("%+v: status %d", c, w.Code)
		}
	}
}

func TestFirstJWTThatVerifiesIsUsed(t *testing.T) {
	a := newApp(rig.New(t))
	expired := a.signIn().jwt()
	a.Advance(3 * time.Hour)
	good := a.signIn().jwt()
	cookies := func(jwts ...string) page {
		return page{a, a.User, http.Header{"Cookie": {"DYNAMIC_JWT_TOKEN=" + strings.Join(jwts, "; DYNAMIC_JWT_TOKEN=")}}}
	}
	cookies(expired, good).post("/credentials").is(200)
	cookies("", "x", "y", expired, good).post("/credentials").is(200)
	cookies("w", "x", "y", "z", good).post("/credentials").is(401)
	for _, bearer := range []string{"undefined", "", expired} {
		cookies(good).bearer(bearer).post("/credentials").is(200)
		cookies(good).bearer(bearer).with("Origin", "https://other.example").post("/me").is(403)
		cookies(expired).bearer(bearer).post("/me").is(401)
	}

	other := a.NewUser()
	a.handle("/other", func(r *http.Request, _ *stepup.Client) error {
		user, _ := backend.UserFrom(r.Context())
		rig.Equal(t, user.ID, other.ID)
		return nil
	})
	cookies(good).bearer(other.Config().Session).post("/other").is(200)
}

func TestClaimsAreThoseOfTheVerifiedJWT(t *testing.T) {
	r := rig.New(t)
	serveKeys(r, jwk(&testKey().PublicKey, ""))
	a, token := newApp(r), sign(t, session(r, jwt.MapClaims{"email": "ada@example.com"}))
	hasClaims := func(user backend.User) {
		var claims struct{ Sub, Email string }
		rig.OK(t, user.Claims(&claims))
		rig.Equal(t, claims.Sub+" "+claims.Email, "ada ada@example.com")
		rig.Says(t, user.Claims(claims), "non-pointer")
		rig.Equal(t, strings.Contains(fmt.Sprintf("%v %+v %#v", user, user, user), "eyJ"), false)
	}
	hasClaims(rig.Must(a.Verify(t.Context(), `"`+token+`"`))(t))
	a.handle("/claims", func(r *http.Request, _ *stepup.Client) error {
		user, _ := backend.UserFrom(r.Context())
		hasClaims(user)
		return nil
	})
	a.signIn().bearer(token).post("/claims").is(200)
	rig.Says(t, backend.User{}.Claims(new(any)), "no claims")
}

func TestEnvironmentThatTakesOnlyCookiesWorks(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{CookieOnly: true})
	p := page{newApp(r), r.User, http.Header{"Cookie": {"DYNAMIC_JWT_TOKEN=" + r.Cfg.Session}}}
	p.prove(p.post("/export"), stepup.KindEmail)
	p.post("/export").is(200)
	for _, req := range r.Requests("") { // no client has to be refused first to learn of the cookie
		rig.Equal(t, req.Status, http.StatusOK)
	}
}

func TestConfigIsCheckedAtOnce(t *testing.T) {
	r := rig.New(t)
	for want, change := range map[string]func(*backend.Config){
		"Session":       func(c *backend.Config) { c.Client.Session = r.Cfg.Session },
		"Prompt":        func(c *backend.Config) { c.Client.Prompt = r.Answer },
		"Identity":      func(c *backend.Config) { c.Client.Identity = reauth.EmailIdentity("a@example.com", nil) },
		"EnvironmentID": func(c *backend.Config) { c.Client.EnvironmentID = "" },
		"Origin":        func(c *backend.Config) { c.Client.Origin = "" },
		"exact":         func(c *backend.Config) { c.Audiences = []string{"https://*.example.com"} },
		"no path":       func(c *backend.Config) { c.Audiences = []string{"https://app.example.com/login"} },
		"is a list":     func(c *backend.Config) { c.Audiences = []string{"app.example.com,admin.example.com"} },
		"own item":      func(c *backend.Config) { c.Audiences = []string{"https://a.example, https://b.example"} },
		"comma":         func(c *backend.Config) { c.Client.Origin = "https://a.example,b.example" },
		"not both":      func(c *backend.Config) { c.PageConfirms, c.Client.ConfirmMinAge = true, time.Hour },
		"RedirectURL":   func(c *backend.Config) { c.RedirectURL = "/callback" },
		"nil pointer":   func(c *backend.Config) { c.Store = (*spyStore)(nil) },
		"Store":         func(c *backend.Config) { c.Client.Store = new(tokenstate.Memory) },
	} {
		cfg := backend.Config{Client: r.Config()}
		change(&cfg)
		_, err := backend.New(cfg)
		rig.Is(t, err, stepup.ErrInvalidInput)
		rig.Says(t, err, want)
	}
}

func TestSettingsMayBeWrittenLoosely(t *testing.T) {
	newApp(rig.New(t), func(c *backend.Config) {
		c.Client.Origin = " HTTPS://App.Example.com:443/"
		c.Client.EnvironmentID = strings.ToUpper(c.Client.EnvironmentID) + "\n"
		c.Client.BaseURL += "/"
	}).signIn().post("/me").is(200)
}

func TestOwnHostIssuesSessionsHoweverItIsWritten(t *testing.T) {
	r := rig.New(t)
	serveKeys(r, jwk(&testKey().PublicKey, "")) // so the host below is never reached
	a := newApp(r, func(c *backend.Config) { c.Client.BaseURL = "https://Auth.Example.com:443/api/v0" })
	token := sign(t, session(r, jwt.MapClaims{"iss": "auth.example.com/" + r.EnvironmentID}))
	rig.OK(t, rig.Err(a.Verify(t.Context(), token)))
}
