package control_test

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/cmd/stepup-sandbox/internal/control"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

// sandbox calls the control routes with no network.
type sandbox struct {
	*rig.Rig
	routes http.Handler
}

func newSandbox(t *testing.T, token string) sandbox {
	r := rig.New(t)
	defaults := stepuptest.Settings{OTP: "111111"}
	return sandbox{r, control.Handler(control.Config{Server: r.Server, Defaults: defaults, User: r.User, Token: token})}
}

func (s sandbox) send(route, body string, header ...string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(route, " ")
	req := httptest.NewRequest(method, "http://127.0.0.1:1"+path, strings.NewReader(body))
	for pair := range slices.Chunk(header, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	if host := req.Header.Get("Host"); host != "" {
		req.Host = host
	}
	reply := httptest.NewRecorder()
	s.routes.ServeHTTP(reply, req)
	return reply
}

// call returns a successful reply.
func call[T any](s sandbox, route, format string, args ...any) (out T) {
	s.T.Helper()
	reply := s.send(route, fmt.Sprintf(format, args...), "Content-Type", "application/json; charset=utf-8")
	if reply.Code != http.StatusOK {
		s.T.Fatalf("%s: %d %s", route, reply.Code, reply.Body)
	}
	rig.OK(s.T, json.Unmarshal(reply.Body.Bytes(), &out))
	return out
}

type text = map[string]string

// api returns the status of a request to Dynamic's API.
func (s sandbox) api(route, body, session string) int {
	status, _ := rig.Do(s.T, s.Cfg.Base, s.Request(s.T.Context(), route, body, "Authorization", "Bearer "+session))
	return status
}

func pemOf(t *testing.T, key crypto.PublicKey) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: rig.Must(x509.MarshalPKIXPublicKey(key))(t)}))
}

func TestOtherSitesCannotReachTheControlRoutes(t *testing.T) {
	s := newSandbox(t, "")
	start := s.Now()
	for header, want := range map[[2]string]int{
		{"Origin", "https://other.example"}:                   403,
		{"Origin", "http://localhost.other.example"}:          403,
		{"Origin", "http://localhost@other.example"}:          403,
		{"Origin", "null"}:                                    403,
		{"Host", "rebound.example:1"}:                         403,
		{"Host", "127.0.0.1.rebound.example"}:                 403,
		{"Sec-Fetch-Site", "cross-site"}:                      403,
		{"Content-Type", "text/plain"}:                        415,
		{"Content-Type", "application/x-www-form-urlencoded"}: 415,
	} {
		reply := s.send("POST /clock", `{"seconds":86400}`, header[:]...)
		rig.Equal(t, reply.Code, want)
		rig.Equal(t, reply.Header().Get("Access-Control-Allow-Origin"), "")
	}
	rig.Equal(t, s.Now().Sub(start) < time.Hour, true)

	const page = "http://localhost:3000"
	reply := s.send("GET /clock", "", "Origin", page, "Sec-Fetch-Site", "cross-site", "Host", "[::1]:1")
	rig.Equal(t, reply.Code, 200)
	rig.Equal(t, reply.Header().Get("Access-Control-Allow-Origin"), page)
}

func TestTokenIsDemandedOfEveryone(t *testing.T) {
	s := newSandbox(t, "right")
	status := func(header ...string) int { return s.send("GET /clock", "", header...).Code }
	rig.Equal(t, status(), 401)
	rig.Equal(t, status("Authorization", "Bearer wrong"), 401)
	rig.Equal(t, status("Authorization", "Bearer right", "Host", "sandbox:8080"), 200)
	rig.Equal(t, status("Authorization", "Bearer right", "Origin", "https://other.example"), 403)
}

func TestBadRequestsAreNamed(t *testing.T) {
	s := newSandbox(t, "")
	user, wallet := "POST /users/"+s.User.ID, "POST /wallets/"+s.User.WalletID
	for _, tc := range [][3]string{
		{"POST /users", `{"topt":true}`, "400 .*topt"},
		{"POST /users", `{} {}`, "400 .*not JSON"},
		{"POST /users", strings.Repeat(" ", 1<<20+1), "413 .*1 MiB"},
		{"POST /users", `{"credentials":[{"kind":"email"}]}`, "400 .*needs email"},
		{"POST /users", `{"passkey":true,"origin":"x"}`, "400 .*origin"},
		{user + "/credentials", `{"kind":"phone"}`, "400 .*phoneNumber"},
		{user + "/wallets", `{"chain":"sui"}`, "400 .*solana"},
		{user + "/answer", `{"kind":"totp"}`, "400 .*no code"},
		{"POST /users/nobody/totp", "", "404 .*no such user"},
		{wallet + "/delegate", `{"publicKey":"x"}`, "400 .*PEM"},
		{"GET /inbox", "", "400 .*to="},
		{"POST /clock", "{}", "400 .*seconds"},
		{"POST /clock", `{"seconds":1e300}`, "400 .*100 years"},
		{"POST /settings", `{"sessionLife":-1}`, "400 .*negative"},
		{"POST /policies", "{}", "400 .*scope"},
		{"POST /faults", `{"status":7}`, "400 .*599"},
		{"POST /faults", `{"route":"["}`, "400 .*pattern"},
		{"POST /party/sign", `{"message":"0x00"}`, "400 .*hex"},
		{"GET /users", "", "404 .*control route"},
	} {
		reply := s.send(tc[0], tc[1])
		rig.Says(t, fmt.Errorf("%d %s", reply.Code, reply.Body), strings.Split(tc[2], ".*")...)
	}
}

func TestUsersAreMadeWithWhatTheyAskFor(t *testing.T) {
	s := newSandbox(t, "")
	plain := call[text](s, "POST /users", "{}")
	rig.Equal(t, fmt.Sprint(slices.Sorted(maps.Keys(plain))), "[email id session sessionKey walletId]")
	rig.Equal(t, s.api("GET users", "", plain["session"]), 200)
	call[text](s, "DELETE /users/"+plain["id"]+"/sessions", "")
	rig.Equal(t, s.api("GET users", "", plain["session"]), 401)
	rig.Equal(t, s.api("GET users", "", call[text](s, "POST /users/"+plain["id"]+"/sessions", "")["session"]), 200)

	full := call[struct {
		ID, Session string
		TOTP        text
		Passkey     struct{ RPID string }
		Credentials []text
	}](s, "POST /users", `{"totp":true,"passkey":true,"credentials":[{"kind":"oauth","provider":"github","username":"ada"}]}`)
	rig.Equal(t, full.Passkey.RPID, "app.example.com")
	added := call[text](s, "POST /users/"+full.ID+"/credentials", `{"kind":"email","email":"b@example.com"}`)
	s.Cfg.Session = full.Session
	c := s.With(rig.Must(mfa.NewGenerator(full.TOTP["secret"]))(t))
	rig.OK(t, c.Unlink(t.Context(), full.Credentials[0]["id"]), c.Unlink(t.Context(), added["id"]))
	code := call[text](s, "POST /users/"+full.ID+"/answer", `{"kind":"recoveryCode"}`)["code"]
	rig.Equal(t, s.api("POST users/mfa/auth/recovery", `{"code":"`+code+`"}`, full.Session), 200)
}

func TestEnvironmentIsControlled(t *testing.T) {
	s := newSandbox(t, "")
	call[text](s, "POST /settings", `{"sessionLife":60,"captcha":"solved"}`)
	email := fmt.Sprintf(`{"email":%q`, s.User.Email)
	rig.Equal(t, s.api(rig.Send, email+"}", ""), 400)
	rig.Equal(t, s.api(rig.Send, email+`,"captchaToken":"solved"}`, ""), 200)
	rig.Equal(t, call[[]text](s, "GET /inbox?to="+s.User.Email, "")[0]["code"], "111111")
	rig.Equal(t, s.send("GET /inbox?to=nobody", "").Body.String(), "[]\n")

	short := s.User.Config().Session
	call[text](s, "POST /clock", `{"seconds":60}`)
	rig.Equal(t, s.api("GET users", "", short), 401)

	call[text](s, "POST /faults", `{"route":"GET nonce","status":503,"times":2}`)
	for range 3 {
		s.api("GET nonce", "", "")
	}
	rig.Equal(t, fmt.Sprint(call[[]struct{ Status int }](s, "GET /requests?route=GET+nonce", "")), "[{503} {503} {200}]")

	call[text](s, "POST /settings", "{}")
	call[text](s, "POST /policies", `{"scope":"wallet:sign","enforced":true}`)
	c := s.Client()
	rig.OK(t, s.Sign(t.Context(), c))
	call[text](s, "DELETE /tokens", "")
	rig.OK(t, s.Sign(t.Context(), c))
	s.Prompted(2)

	call[text](s, "POST /keys", "")
	rig.Equal(t, s.api("GET users", "", s.Cfg.Session), 200)
	call[text](s, "DELETE /keys/old", "")
	rig.Equal(t, s.api("GET users", "", s.Cfg.Session), 401)
}

func TestOutsidePartiesArePlayed(t *testing.T) {
	s := newSandbox(t, "")
	ctx, c := t.Context(), s.Client()
	public, private, _ := ed25519.GenerateKey(nil)
	call[text](s, "POST /trust", `{"keyId":"k","issuer":"app","publicKey":%q}`, pemOf(t, public))
	key := reauth.AssertionKey{Signer: private, KeyID: "k", Issuer: "app"}
	rig.OK(t, c.SignIn(ctx, reauth.ExternalIdentity("u1", key.Sign)))

	social := reauth.SocialIdentity("google", reauth.SocialConfig{RedirectURL: stepuptest.Origin})
	pending := rig.Must(c.BeginSignIn(ctx, social))(t)
	next := call[text](s, "POST /authorize", `{"url":%q,"username":"ada"}`, pending.Data())["next"]
	rig.OK(t, c.Finish(ctx, pending, social.Method, next))

	call[text](s, "POST /settings", `{"verifyWallet":[{"chain":"eip155","signature":"0x0102"}]}`)
	contract := stepup.Identity{Method: reauth.Wallet(), Credential: stepup.Credential{
		Kind: stepup.KindWallet, Chain: stepup.ChainEVM, Address: "0x" + strings.Repeat("1", 40),
	}}
	signIn := func(signature string) error {
		return c.Finish(ctx, rig.Must(c.BeginSignIn(ctx, contract))(t), contract.Method, signature)
	}
	rig.Says(t, signIn("0x0103"), "signature is not")
	rig.OK(t, signIn("0x0102"))
}

func TestWalletsSignExportAndAreDelegated(t *testing.T) {
	s := newSandbox(t, "")
	ctx, c := t.Context(), s.Client()
	type wallet struct {
		ID, Address, WalletAPIKey string
		Share                     json.RawMessage
	}
	w := call[wallet](s, "POST /users/"+s.User.ID+"/wallets", `{"chain":"solana"}`)
	address := ed25519.PublicKey(rig.Must(base58.Decode(w.Address))(t))
	party := func(route, rest string, args ...any) text {
		job := fmt.Sprintf(`{"chain":"solana","path":[44,501,0,0,0],"share":%s`, w.Share)
		return call[text](s, "POST /party/"+route, job+rest+"}", args...)
	}
	opened := func(room *stepup.Room, err error) *stepup.Room {
		rig.OK(t, err)
		t.Cleanup(func() { room.Close() })
		return room
	}
	hi := stepup.SignRequest{WalletID: w.ID, Message: "6869"}
	signature := party("sign", `,"roomId":%q,"message":"6869"`, opened(c.OpenSigningRoom(ctx, hi)).ID)["signature"]
	rig.Equal(t, ed25519.Verify(address, []byte("hi"), rig.Must(hex.DecodeString(signature))(t)), true)
	rig.Equal(t, call[[]stepuptest.Room](s, "GET /rooms", "")[0].Message, "6869")

	id := party("exportId", "")["exportId"]
	room := opened(c.ExportWallet(ctx, stepup.ExportRequest{WalletID: w.ID, ExportID: id}))
	seed := rig.Must(hex.DecodeString(party("export", `,"roomId":%q,"exportId":%q`, room.ID, id)["key"]))(t)
	rig.Equal(t, address.Equal(ed25519.NewKeyFromSeed(seed).Public()), true)

	room = opened(c.OpenSigningRoom(ctx, hi))
	rig.Equal(t, call[map[string]bool](s, "POST /rooms/"+room.ID+"/end", `{"error":"Party left"}`)["wasOpen"], true)
	rig.Says(t, room.Wait(ctx), "Party left")

	key := rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
	created := call[text](s, "POST /wallets/"+w.ID+"/delegate", `{"secret":"s","publicKey":%q}`, pemOf(t, key.Public()))
	rig.Equal(t, strings.Contains(created["body"], "wallet.delegation.created"), true)
	rig.Equal(t, call[wallet](s, "GET /wallets/"+w.ID, "").WalletAPIKey == w.WalletAPIKey, false)
	revoked := call[text](s, "POST /wallets/"+w.ID+"/revoke", `{"secret":"s"}`)
	rig.Equal(t, strings.Contains(revoked["body"], "wallet.delegation.revoked"), true)
}
