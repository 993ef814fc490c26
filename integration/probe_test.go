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

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
	"github.com/stepup-go/stepup/reauth"
)

const (
	confirmed = "confirmed"
	refuted   = "refuted"
	notTried  = "not tried"
)

// lastAssumption is the highest id in docs/protocol.md.
const lastAssumption = 75

// outOfReach says what a test account cannot supply.
var outOfReach = map[string][]string{
	"a person at a social provider":             {"A17", "A41", "A68"},
	"external auth":                             {"A18", "A19"},
	"a second account":                          {"A20", "A65"},
	"a phone credential with no country":        {"A21"},
	"device registration":                       {"A22", "A28"},
	"delegated access with wallet:sign on":      {"A23"},
	"an environment that links without a code":  {"A24"},
	"a sign-in with more than one step":         {"A30", "A31"},
	"calls that delete users or reshare keys":   {"A34"},
	"a rotation of the environment's keys":      {"A36"},
	"webhooks from Dynamic":                     {"A43", "A44", "A45", "A63"},
	"a backup: run TestLiveExport":              {"A57", "A58", "A59", "A60", "A61", "A62"},
	"a ceremony: run TestLiveDelegatedSigning":  {"A46", "A47", "A48", "A49", "A50", "A51", "A53", "A54", "A71", "A72", "A73"},
	"more requests than Dynamic allows":         {"A70", "A75"},
	"a Solana node":                             {"A74"},
	"the export of a Solana wallet's whole key": {"A52"},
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

	cookies bool // the environment has set a session cookie
	faulted bool // a raw request has had a 5xx since the last verdict
}

func probe(t *testing.T, cfg stepup.Config, email, otp string) map[string]string {
	p := &prober{t: t, ctx: t.Context(), cfg: cfg, verdicts: map[string]string{}}
	for i := range lastAssumption {
		p.skip(fmt.Sprint("A", i+1), "an earlier step failed")
	}
	for lacks, ids := range outOfReach {
		for _, id := range ids {
			p.skip(id, "it needs "+lacks)
		}
	}
	p.cfg.Base = p.paced(cmp.Or(cfg.Base, http.DefaultTransport))
	cfg.Base = p.cfg.Base
	id := reauth.EmailIdentity(email, func(context.Context, stepup.CodeRequest) (string, error) { return otp, nil })
	p.methods = []stepup.Method{id.Method}
	cfg.Prompt = p.prompt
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
		p.signOut()
	}()
	for _, stage := range []func() error{
		p.sessionRoutes, p.gates, p.tokens, p.verification, p.badInput,
		p.wallet, p.confirm, p.wrongSignature, p.secondWallet, p.profile, p.totp, p.passkey, p.dates,
	} {
		if err := stage(); err != nil {
			t.Log("a stage stopped early:", err)
		}
	}
	return p.verdicts
}

// prompt uses the first method that it can. Auto would go by the order of the
// credentials, and so send an email each time.
func (p *prober) prompt(ctx context.Context, ch *stepup.Challenge) error {
	for _, m := range p.methods {
		if slices.ContainsFunc(ch.Credentials, m.Accepts) {
			return stepup.Auto(m)(ctx, ch)
		}
	}
	return stepup.ErrNoMethod
}

// paced keeps the client's requests and the raw ones, together, within Dynamic's
// 250 a minute. It also notes whether the environment uses cookies.
func (p *prober) paced(next http.RoundTripper) http.RoundTripper {
	return rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) {
		_ = retry.Sleep(req.Context(), 250*time.Millisecond) // next reports a context that has ended
		resp, err := next.RoundTrip(req)
		if err == nil && strings.HasSuffix(req.URL.Path, "/signin") {
			p.cookies = cookieIn(resp) != ""
		}
		return resp, err
	})
}

const sessionCookie = "DYNAMIC_JWT_TOKEN"

func cookieIn(resp *http.Response) string {
	for _, cookie := range resp.Cookies() {
		if cookie.Name == sessionCookie {
			return cookie.Value
		}
	}
	return ""
}

func (p *prober) skip(id, why string) { p.verdicts[id] = notTried + ": " + text.Scrub(why) }

// judge records a verdict. A refutation or a fault stands, whatever a later step sees.
func (p *prober) judge(id string, holds bool, saw any) {
	const serverFailed = notTried + ": the server failed"
	switch {
	case strings.HasPrefix(p.verdicts[id], refuted), p.verdicts[id] == serverFailed:
	case p.faulted:
		p.verdicts[id] = serverFailed
	case holds:
		p.verdicts[id] = confirmed
	default:
		p.verdicts[id] = refuted + ": " + text.Scrub(fmt.Sprint(saw))
	}
	p.faulted = false
}

// judgeCall takes a call's success as confirmation. A fault says nothing either way.
func (p *prober) judgeCall(id string, err error) error {
	if errors.Is(err, stepup.ErrOutcomeUnknown) || errors.Is(err, stepup.ErrRateLimited) {
		p.skip(id, err.Error())
	} else {
		p.judge(id, err == nil, err)
	}
	return err
}

type answer struct {
	status int
	wire.Failure
	cookie string // the session that it sets, if any
}

func (a answer) String() string { return fmt.Sprint(a.status, " ", a.Code, " ", a.Message) }

func (a answer) wantsStepUp() bool { return a.status == http.StatusForbidden && a.WantsStepUp() }

func (p *prober) session() string { return rig.Must(p.client.Session(p.ctx))(p.t) }

func (p *prober) request(route, body string) *http.Request {
	method, path, _ := strings.Cut(route, " ")
	environment := strings.ToLower(strings.TrimSpace(p.cfg.EnvironmentID))
	target := strings.TrimRight(p.cfg.BaseURL, "/") + "/sdk/" + environment + "/" + path
	req := rig.Must(http.NewRequestWithContext(p.ctx, method, target, strings.NewReader(body)))(p.t)
	req.Header.Set("Content-Type", "application/json")
	return req
}

// raw sends a request past the client, with the client's session. Headers go as pairs.
func (p *prober) raw(route, body string, out any, header ...string) answer {
	return p.rawAs(p.session(), route, body, out, header...)
}

func (p *prober) rawAs(session, route, body string, out any, header ...string) answer {
	req := p.request(route, body)
	header = append(header, "Authorization", "Bearer "+session, "Origin", p.cfg.Origin)
	if p.cookies {
		header = append(header, "Cookie", sessionCookie+"="+session)
	}
	for pair := range slices.Chunk(header, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	if body == "" && req.Method == http.MethodPost {
		new(retry.Once).Watch(req)
	}
	resp := rig.Must(retry.Timed{Base: p.cfg.Base}.RoundTrip(req))(p.t)
	defer resp.Body.Close()
	data := rig.Must(io.ReadAll(io.LimitReader(resp.Body, 1<<20)))(p.t)
	if resp.StatusCode == http.StatusTooManyRequests {
		p.t.Fatal("rate limited: run again in ten minutes")
	}
	if out != nil {
		_ = json.NewDecoder(bytes.NewReader(data)).Decode(out)
	}
	p.faulted = p.faulted || resp.StatusCode >= http.StatusInternalServerError
	return answer{resp.StatusCode, wire.ParseFailure(data), cookieIn(resp)}
}

func (p *prober) check() (checked wire.Checked) {
	p.raw("POST stepUp/check", `{"scope":"credential:link"}`, &checked)
	return checked
}

const elevatedHeader = "X-Dyn-Elevated-Access-Token"

func (p *prober) json(body any) string { return string(rig.Must(json.Marshal(body))(p.t)) }
