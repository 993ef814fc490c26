package integration

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/internal/wire"
)

func (p *prober) gates() error {
	checked := p.check()
	// An empty body links nothing, whether or not it meets a gate.
	enforced := p.raw("POST verify/link", "{}", nil)
	p.judge("A3", checked.IsRequired != nil && *checked.IsRequired == enforced.wantsStepUp(), enforced)

	creds, err := p.client.Credentials(p.ctx)
	if err != nil {
		return err
	}
	unmatched, embedded := 0, 0
	for _, entry := range checked.Credentials {
		if i := slices.IndexFunc(creds, func(c stepup.Credential) bool { return c.ID == entry.ID }); i < 0 {
			unmatched++
		} else if creds[i].Embedded {
			embedded++
		}
	}
	if len(checked.Credentials) > 0 {
		p.judge("A5", unmatched == 0, fmt.Sprint(unmatched, " entries match no credential"))
	}
	p.skip("A6", "the account has no embedded wallet")
	if slices.ContainsFunc(creds, func(c stepup.Credential) bool { return c.Embedded }) {
		p.judge("A6", embedded == 0, "the check lists one")
	}
	if !enforced.wantsStepUp() {
		return errors.New("the environment does not enforce step-up")
	}
	linking, proving := p.raw("POST wallets/verify", "{}", nil), p.raw("POST wallets/verify", `{"requestedScopes":["credential:link"]}`, nil)
	p.judge("A7", linking.wantsStepUp() && !proving.wantsStepUp(), []answer{linking, proving})
	old := []answer{p.raw("POST users/mfa/register/totp", "{}", nil), p.raw("POST users/mfa/register/passkey", "{}", nil)}
	p.judge("A8", old[0].wantsStepUp() && old[1].wantsStepUp(), old)
	return nil
}

func (p *prober) tokens() error {
	first := p.session()
	signedIn := rig.Must(claims.Parse(first))(p.t)
	if err := p.client.Elevate(p.ctx, stepup.ScopeCredentialLink, stepup.ScopeCredentialUnlink); err != nil {
		return err
	}
	token, err := p.client.Token(p.ctx, stepup.ScopeCredentialLink)
	if err != nil || token == "" {
		return cmp.Or(err, errors.New("no token is required"))
	}
	p.judge("A1", rig.Must(claims.Parse(token))(p.t).IssuedAt != nil, "it has none")
	older := p.rawAs(first, "GET users", "", nil)
	p.judge("A55", older.status == http.StatusOK, older)
	wrongScope := p.raw(noWallet, `{"exportId":"probe"}`, nil, elevatedHeader, token)
	p.judge("A4", wrongScope.wantsStepUp(), wrongScope)

	proved := rig.Must(claims.Parse(p.session()))(p.t)
	var refreshed wire.Verified
	reply := p.raw("POST refresh", "", &refreshed)
	p.judge("A16", reply.status == http.StatusOK, reply)
	session := cmp.Or(refreshed.Session(), reply.cookie)
	if session == "" || refreshed.User == nil {
		return errors.New("the refresh gave no session")
	}
	next := rig.Must(claims.Parse(session))(p.t)
	p.judge("A9", signedIn.SessionID == proved.SessionID && next.SessionID != proved.SessionID && next.Subject == refreshed.User.ID, "sid or sub differ")
	p.judge("A25", next.OriginalID == cmp.Or(signedIn.OriginalID, signedIn.SessionID), "a refresh changed or dropped it")
	if err := p.client.SetSession(p.ctx, session); err != nil {
		return err
	}
	after := p.raw("POST verify/link", "{}", nil, elevatedHeader, token)
	p.judge("A10", !after.wantsStepUp(), after)
	return nil
}

// checkedRoutes are those whose success the client takes as proof of a session.
var checkedRoutes = map[string]string{
	"GET users": "", "GET users/mfa/methods": "", "POST stepUp/check": `{"scope":"credential:link"}`,
	noWallet: `{"exportId":"probe"}`,
}

func (p *prober) judgeRefusal(what, session string) {
	for route, body := range checkedRoutes {
		reply := p.rawAs(session, route, body, nil)
		p.judge("A26", reply.status == http.StatusUnauthorized, fmt.Sprint(route, " answered ", what, " with ", reply))
	}
}

func (p *prober) sessionRoutes() error {
	session := p.session()
	var user wire.User
	reply := p.raw("GET users", "", &user)
	p.judge("A26", user.ID == rig.Must(claims.Parse(session))(p.t).Subject, "GET users has an id that is not the session's sub")
	p.skip("A27", "it needs an environment that uses cookies")
	if p.cookies {
		ownHost := p.request("GET users", "").URL.Host != "app.dynamicauth.com"
		p.judge("A27", ownHost && reply.status == http.StatusOK, fmt.Sprint(reply, "; on a host of its own: ", ownHost))
	}
	return nil
}

// signOut ends the run, and sees that the session has ended with it.
func (p *prober) signOut() {
	session := p.session()
	signature := strings.LastIndex(session, ".") + 1
	p.judgeRefusal("a wrong signature", session[:signature]+strings.Repeat("A", len(session)-signature))
	rig.OK(p.t, p.client.SignOut(p.ctx))
	p.judgeRefusal("a revoked session", session)
}

// verification gives the package backend a session and an elevated token.
func (p *prober) verification() error {
	server, err := backend.New(backend.Config{Client: p.cfg})
	if err != nil {
		return err
	}
	_, err = server.Verify(p.ctx, p.session())
	if err != nil && !errors.Is(err, stepup.ErrSessionExpired) {
		p.skip("A37", err.Error())
		return err
	}
	if p.judge("A37", err == nil, err); err != nil {
		return err
	}
	token, err := p.client.Token(p.ctx, stepup.ScopeCredentialLink)
	if token == "" {
		return cmp.Or(err, errors.New("no token is required"))
	}
	p.judge("A38", rig.Err(server.Verify(p.ctx, token)) != nil, "it passed as a session")
	p.pageToken(token)
	return nil
}

// pageToken looks in an elevated token for what PageConfirms demands.
func (p *prober) pageToken(token string) {
	var set claims.KeySet
	p.raw("GET "+claims.KeySetPath, "", &set)
	var read claims.Claims
	_, err := jwt.ParseWithClaims(token, &read, func(parsed *jwt.Token) (any, error) {
		for _, key := range set.SigningKeys() {
			if key.ID == parsed.Header["kid"] {
				return key.Public, nil
			}
		}
		return nil, errors.New("no published key has its kid")
	}, jwt.WithValidMethods([]string{claims.Algorithm}), jwt.WithExpirationRequired())
	isSession := read.SessionID != "" && read.SingleUse == nil && read.SingleUseSnake == nil
	hasClaims := read.Subject != "" && read.IssuedAt != nil && !isSession
	p.judge("A69", err == nil && hasClaims, cmp.Or(err, errors.New("it lacks sub or iat, or looks like a session")))
}

func (p *prober) badInput() error {
	reply := p.raw("POST emailVerifications/create", `{"email":"no address"}`, nil)
	p.judge("A35", reply.Code == "invalid_email", reply)
	return nil
}

type userMetadata struct {
	Fields map[string]json.RawMessage `json:"metadata"`
}

// profile sets two custom fields in turn and then none, and looks for both.
func (p *prober) profile() error {
	before := userMetadata{}
	if reply := p.raw("GET users", "", &before); reply.status != http.StatusOK {
		return fmt.Errorf("reading the profile: %v", reply)
	}
	if before.Fields == nil {
		before.Fields = map[string]json.RawMessage{}
	}
	p.undo = append(p.undo, func() error { return p.updateUser(before) })
	for _, name := range []string{"stepupFirst", "stepupSecond"} {
		if err := p.client.UpdateProfile(p.ctx, map[string]string{name: "probe"}); p.judgeCall("A29", err) != nil {
			return err
		}
	}
	if err := p.updateUser(struct{}{}); err != nil {
		p.skip("A29", err.Error())
		return err
	}
	var after userMetadata
	p.raw("GET users", "", &after)
	p.judge("A29", after.Fields["stepupFirst"] != nil && after.Fields["stepupSecond"] != nil, "a field was lost")
	return nil
}

// updateUser goes through the client, since an environment may gate the route.
func (p *prober) updateUser(body any) error {
	resp, err := p.client.HTTPClient().Do(p.request("PUT users", p.json(body)))
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return errors.New("PUT users: " + resp.Status)
	}
	return nil
}
