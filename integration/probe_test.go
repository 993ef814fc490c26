package integration

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
)

const (
	confirmed = "confirmed"
	refuted   = "refuted"
	notTried  = "not tried"
)

// outOfReach says what a test account cannot supply.
var outOfReach = map[string]string{
	"A17": "a person at a social provider", "A18": "external auth", "A19": "external auth", "A20": "a second account",
	"A21": "a phone credential with no country", "A22": "device registration", "A23": "delegated access",
	"A24": "an environment that links without a code",
}

// noWallet is an export route with no wallet behind it, so no room ever opens.
const noWallet = "POST waas/00000000-0000-4000-8000-000000000000/privateKey/export"

// prober holds one run. It sends two emails, within Dynamic's limit of three.
type prober struct {
	t        *testing.T
	ctx      context.Context
	cfg      stepup.Config
	client   *stepup.Client
	methods  []stepup.Method // each that the account has gained goes first
	verdicts map[string]string
	undo     []func() error
}

func probe(t *testing.T, cfg stepup.Config, email, otp string) map[string]string {
	p := &prober{t: t, ctx: t.Context(), cfg: cfg, verdicts: map[string]string{}}
	for id, lacks := range outOfReach {
		p.verdicts[id] = notTried + ": it needs " + lacks
	}
	for i := range 16 {
		p.verdicts[fmt.Sprint("A", i+1)] = notTried + ": an earlier step failed"
	}
	id := reauth.EmailIdentity(email, func(context.Context, stepup.CodeRequest) (string, error) { return otp, nil })
	p.methods = []stepup.Method{id.Method}
	cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error { return stepup.Auto(p.methods...)(ctx, ch) }
	p.client = rig.Must(stepup.New(cfg))(t)
	if err := p.client.SignIn(p.ctx, id); err != nil {
		t.Fatalf("the test account must sign in by its code alone, with no MFA, captcha or device registration: %v", err)
	}
	defer func() {
		for _, undo := range slices.Backward(p.undo) {
			if err := undo(); err != nil {
				t.Errorf("something was left on the test account, which the dashboard can delete: %v", err)
			}
		}
		rig.OK(t, p.client.SignOut(p.ctx))
	}()
	for _, stage := range []func() error{p.gates, p.tokens, p.wallet, p.totp, p.passkey} {
		if err := stage(); err != nil {
			t.Log("a stage stopped early:", err)
		}
	}
	return p.verdicts
}

func (p *prober) judge(id string, holds bool, saw any) {
	if p.verdicts[id] = confirmed; !holds {
		p.verdicts[id] = refuted + ": " + text.Scrub(fmt.Sprint(saw))
	}
}

// judgeCall takes a call's success as confirmation. A fault says nothing either way.
func (p *prober) judgeCall(id string, err error) error {
	if errors.Is(err, stepup.ErrOutcomeUnknown) || errors.Is(err, stepup.ErrRateLimited) {
		p.verdicts[id] = notTried + ": " + err.Error()
	} else {
		p.judge(id, err == nil, err)
	}
	return err
}

type answer struct {
	status int
	wire.Failure
}

func (a answer) wantsStepUp() bool { return a.status == http.StatusForbidden && a.WantsStepUp() }

func (p *prober) session() string { return rig.Must(p.client.Session(p.ctx))(p.t) }

// raw sends a request past the client, with the session unless header replaces it.
func (p *prober) raw(route, body string, out any, header ...string) answer {
	method, path, _ := strings.Cut(route, " ")
	target := strings.TrimRight(p.cfg.BaseURL, "/") + "/sdk/" + strings.ToLower(strings.TrimSpace(p.cfg.EnvironmentID)) + "/" + path
	req := rig.Must(http.NewRequestWithContext(p.ctx, method, target, strings.NewReader(body)))(p.t)
	header = append([]string{"Authorization", "Bearer " + p.session(), "Origin", p.cfg.Origin, "Content-Type", "application/json"}, header...)
	for pair := range slices.Chunk(header, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	if body == "" && method == http.MethodPost {
		new(retry.Once).Watch(req)
	}
	resp := rig.Must(retry.Timed{Base: cmp.Or(p.cfg.Base, http.DefaultTransport)}.RoundTrip(req))(p.t)
	defer resp.Body.Close()
	data := rig.Must(io.ReadAll(io.LimitReader(resp.Body, 1<<20)))(p.t)
	if resp.StatusCode == http.StatusTooManyRequests {
		p.t.Fatal("rate limited: run again in ten minutes")
	}
	if out != nil {
		_ = json.NewDecoder(bytes.NewReader(data)).Decode(out)
	}
	return answer{resp.StatusCode, wire.ParseFailure(data)}
}

func (p *prober) check() (checked wire.Checked) {
	p.raw("POST stepUp/check", `{"scope":"credential:link"}`, &checked)
	return checked
}

const elevatedHeader = "X-Dyn-Elevated-Access-Token"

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
	if p.verdicts["A6"] = notTried + ": the account has no embedded wallet"; slices.ContainsFunc(creds, func(c stepup.Credential) bool { return c.Embedded }) {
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
	signedIn := rig.Must(claims.Parse(p.session()))(p.t)
	if err := p.client.Elevate(p.ctx, stepup.ScopeCredentialLink, stepup.ScopeCredentialUnlink); err != nil {
		return err
	}
	token, err := p.client.Token(p.ctx, stepup.ScopeCredentialLink)
	if err != nil || token == "" {
		return cmp.Or(err, errors.New("no token is required"))
	}
	p.judge("A1", rig.Must(claims.Parse(token))(p.t).IssuedAt != nil, "it has none")
	wrongScope := p.raw(noWallet, `{"exportId":"probe"}`, nil, elevatedHeader, token)
	p.judge("A4", wrongScope.wantsStepUp(), wrongScope)

	proved := rig.Must(claims.Parse(p.session()))(p.t)
	var refreshed wire.Verified
	reply := p.raw("POST refresh", "", &refreshed)
	if p.judge("A16", reply.status == http.StatusOK, reply); refreshed.Session() == "" || refreshed.User == nil {
		return errors.New("the refresh gave no session")
	}
	next := rig.Must(claims.Parse(refreshed.Session()))(p.t)
	p.judge("A9", signedIn.SessionID == proved.SessionID && next.SessionID != proved.SessionID && next.Subject == refreshed.User.ID, "sid or sub differ")
	if err := p.client.SetSession(p.ctx, refreshed.Session()); err != nil {
		return err
	}
	after := p.raw("POST verify/link", "{}", nil, elevatedHeader, token)
	p.judge("A10", !after.wantsStepUp(), after)
	return nil
}

// unlinkLater removes what list shows afterwards and mine claims, so that a link
// whose reply was lost is undone too.
func (p *prober) unlinkLater(list func(context.Context) ([]stepup.Credential, error), mine func(stepup.Credential) bool) {
	p.undo = append(p.undo, func() error {
		creds, err := list(p.ctx)
		if i := slices.IndexFunc(creds, mine); i >= 0 {
			return p.client.Unlink(p.ctx, creds[i].ID)
		}
		return err
	})
}

func (p *prober) wallet() error {
	signer := rig.Must(evm.FromKey(rig.Must(crypto.GenerateKey())(p.t)))(p.t)
	p.unlinkLater(p.client.Credentials, func(c stepup.Credential) bool { return strings.EqualFold(c.Address, signer.Address()) })
	if _, err := p.client.Link(p.ctx, reauth.WalletIdentity(signer)); p.judgeCall("A14", err) != nil {
		return err
	}
	email := p.methods
	p.methods = []stepup.Method{reauth.Wallet(signer)}
	token, err := p.client.Token(p.ctx, stepup.ScopeWalletExport)
	if p.methods = append(p.methods, email...); p.judgeCall("A14", err) != nil || token == "" {
		return err
	}
	p.judge("A2", rig.Must(claims.Parse(token))(p.t).IsSingleUse(), "an export token has neither")
	if p.raw(noWallet, `{"exportId":"probe"}`, nil, elevatedHeader, token, "Authorization", "Bearer none").status == http.StatusUnauthorized && p.verdicts["A4"] == confirmed {
		again := p.raw(noWallet, `{"exportId":"probe"}`, nil, elevatedHeader, token)
		p.judge("A15", !again.wantsStepUp(), again)
	}
	return nil
}

func (p *prober) totp() error {
	device, err := p.client.RegisterTOTP(p.ctx)
	if err != nil {
		return err
	}
	p.undo = append(p.undo, func() error { return p.client.Unlink(p.ctx, device.ID) })
	app := rig.Must(mfa.NewGenerator(device.Secret))(p.t)
	p.methods = slices.Insert(p.methods, 0, stepup.Method(app))
	code := app.Code(time.Now())
	if err := p.client.ConfirmTOTP(p.ctx, device.ID, code); err != nil {
		return err
	}
	replay := p.raw("POST users/mfa/auth/totp", `{"code":"`+code+`"}`, nil)
	listed := slices.ContainsFunc(p.check().Credentials, func(e wire.CheckEntry) bool { return e.ID == device.ID })
	p.judge("A11", replay.status/100 == 4 && listed, fmt.Sprint("a replay got ", replay.status, "; the check has the device's id: ", listed))

	_, err = p.client.RecoveryCodes(p.ctx)
	if p.judgeCall("A13", err) != nil {
		return err
	}
	ch, err := p.client.Check(p.ctx, stepup.ScopeWalletExport)
	if ch == nil {
		return err
	}
	defer func() { _, _ = p.client.Token(p.ctx, stepup.ScopeWalletExport) }() // so that the next stage needs its own
	return p.judgeCall("A13", stepup.Auto(mfa.RecoveryCode(func(ctx context.Context, _ stepup.CodeRequest) (string, error) {
		codes, err := p.client.RecoveryCodes(ctx)
		if len(codes) == 0 {
			return "", cmp.Or(err, errors.New("the user has no recovery codes"))
		}
		return codes[0], nil
	}))(p.ctx, ch))
}

func (p *prober) passkey() error {
	before, err := p.client.Factors(p.ctx)
	if err != nil {
		return err
	}
	p.unlinkLater(p.client.Factors, func(c stepup.Credential) bool { return c.Kind == stepup.KindPasskey && !slices.Contains(before, c) })
	auth := new(passkey.Software)
	p.methods = append(p.methods, passkey.Method(auth))
	if _, err := p.client.Link(p.ctx, passkey.Identity(auth)); p.judgeCall("A12", err) != nil {
		return err
	}
	ch, err := p.client.Check(p.ctx, stepup.ScopeWalletExport)
	if ch == nil {
		return err
	}
	// Twice, since a server that wants the counter to rise refuses the second.
	return p.judgeCall("A12", errors.Join(stepup.Auto(passkey.Method(auth))(p.ctx, ch), stepup.Auto(passkey.Method(auth))(p.ctx, ch)))
}
