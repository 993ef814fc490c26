package stepuptest_test

import (
	"crypto/rsa"
	"encoding/base64"
	"math/big"
	"net/http"
	"testing"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

func claim(t testing.TB, token, name string) string {
	t.Helper()
	var claims jwt.MapClaims
	_, _, err := jwt.NewParser().ParseUnverified(token, &claims)
	rig.OK(t, err)
	value, _ := claims[name].(string)
	return value
}

// signers returns the ids of the published keys that token verifies against.
func signers(r *rig.Rig, token string) (ids string) {
	for _, key := range post(r, "GET .well-known/jwks", "").Keys {
		modulus := rig.Must(base64.RawURLEncoding.DecodeString(key.N))(r.T)
		public := &rsa.PublicKey{N: new(big.Int).SetBytes(modulus), E: 65537}
		if _, err := jwt.Parse(token, func(*jwt.Token) (any, error) { return public, nil }); err == nil {
			ids += key.Kid
		}
	}
	return ids
}

func TestJWTsVerifyOnlyInTheirOwnEnvironment(t *testing.T) {
	r, other := rig.New(t), rig.New(t)
	rig.Equal(t, signers(r, r.Cfg.Session), claim(t, r.Cfg.Session, "kid"))
	rig.Equal(t, signers(other, r.Cfg.Session), "")
	other.Cfg.Session = r.Cfg.Session
	rig.Equal(t, post(other, "GET users", "").Status, 401)
}

func TestOldKeysServeUntilTheyAreDropped(t *testing.T) {
	r := rig.New(t)
	old := r.Cfg.Session
	r.RotateKey()
	fresh := r.User.Config().Session
	rig.Equal(t, claim(t, old, "kid") == claim(t, fresh, "kid"), false)
	rig.Equal(t, signers(r, old), claim(t, old, "kid"))
	rig.Equal(t, post(r, "GET users", "").Status, 200)

	r.DropOldKeys()
	rig.Equal(t, signers(r, old), "")
	rig.Equal(t, post(r, "GET users", "").Status, 401)
	rig.Equal(t, signers(r, fresh), claim(t, fresh, "kid"))
}

func TestOriginalSidNamesTheSignIn(t *testing.T) {
	r := rig.New(t)
	r.User.AddTOTP()
	first := signIn(r, r.User.Email)
	sid := claim(t, first, "sid")
	rig.Equal(t, claim(t, first, "originalSid"), sid)
	for _, step := range [][2]string{{rig.TOTP, totpBody(r)}, {"POST refresh", ""}} {
		r.Cfg.Session = post(r, step[0], step[1]).MinifiedJWT
		rig.Equal(t, claim(t, r.Cfg.Session, "sid") == sid, false)
		rig.Equal(t, claim(t, r.Cfg.Session, "originalSid"), sid)
	}
	rig.Equal(t, claim(t, signIn(r, r.User.Email), "originalSid") == sid, false)
}

func TestCookieCarriesTheSession(t *testing.T) {
	r := rig.New(t)
	withCookie := func(route, token string) *http.Response {
		req := r.Request(t.Context(), route, "", "Cookie", "DYNAMIC_JWT_TOKEN="+token)
		resp := rig.Must(r.Cfg.Base.RoundTrip(req))(t)
		resp.Body.Close()
		return resp
	}
	rig.Equal(t, withCookie("GET users", r.Cfg.Session).StatusCode, 401)

	r.Configure(stepuptest.Settings{CookieAuth: true})
	r.Cfg.Session = withCookie("POST refresh", r.Cfg.Session).Cookies()[0].Value
	byBearer := post(r, "PUT users", "{}")
	rig.Equal(t, byBearer.Status, 200)
	rig.Equal(t, byBearer.MinifiedJWT, "")

	r.Configure(stepuptest.Settings{CookieOnly: true})
	rig.Equal(t, post(r, "GET users", "").Status, 401)
	rig.Equal(t, withCookie("POST revoke", r.Cfg.Session).Cookies()[0].MaxAge, -1)
	rig.Equal(t, withCookie("GET users", r.Cfg.Session).StatusCode, 401)
}
