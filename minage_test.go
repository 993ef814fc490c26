package stepup_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/tokenstate"
)

const waitingTime = 48 * time.Hour

// age lets d pass, and sets up Cfg with a new session, a store and ConfirmMinAge.
func age(r *rig.Rig, d time.Duration) {
	r.Advance(d)
	r.Cfg.Session, r.Cfg.Store = r.User.Config().Session, new(tokenstate.Memory)
	r.Cfg.ConfirmMinAge = waitingTime
}

// offeredIDs returns the ids that a challenge of Confirm offers.
func offeredIDs(r *rig.Rig) (ids []string, err error) {
	cfg := r.Cfg
	cfg.Prompt = nil
	err = rig.Must(stepup.New(cfg))(r.T).Confirm(r.T.Context(), withdrawal)
	asked, ok := errors.AsType[*stepup.ChallengeError](err)
	if !ok {
		return nil, err
	}
	for _, cred := range asked.Challenge.Credentials {
		ids = append(ids, cred.ID)
	}
	return ids, nil
}

// rewriteReplies replaces a pattern in the replies from paths that end in suffix.
func rewriteReplies(r *rig.Rig, suffix, pattern, with string) {
	r.Intercept(suffix, func(req *http.Request, next http.RoundTripper) (*http.Response, error) {
		resp, err := next.RoundTrip(req)
		if err != nil {
			return nil, err
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		body = regexp.MustCompile(pattern).ReplaceAll(body, []byte(with))
		rewritten := *resp
		rewritten.Body, rewritten.ContentLength = io.NopCloser(bytes.NewReader(body)), -1
		return &rewritten, err
	})
}

// prover is one way to answer a challenge, blocking or split.
type prover struct {
	kind   stepup.Kind
	method stepup.Method
}

// atGitHub signs in at the provider as username.
func atGitHub(r *rig.Rig, username string) reauth.SocialConfig {
	return reauth.SocialConfig{Poll: true, Open: func(_ context.Context, url string) error {
		return rig.Err(r.Authorize(url, username))
	}}
}

func typing(code func() string) stepup.CodeFunc {
	return func(context.Context, stepup.CodeRequest) (string, error) { return code(), nil }
}

// confirmFunc calls Confirm, runs opened once there is a challenge, and answers it.
type confirmFunc func(r *rig.Rig, opened func(*stepup.Challenge) prover) error

func credentialOf(ch *stepup.Challenge, kind stepup.Kind) stepup.Credential {
	i := slices.IndexFunc(ch.Credentials, func(c stepup.Credential) bool { return c.Kind == kind })
	if i < 0 {
		return stepup.Credential{Kind: kind}
	}
	return ch.Credentials[i]
}

func confirmByPrompt(r *rig.Rig, opened func(*stepup.Challenge) prover) error {
	r.Cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
		p := opened(ch)
		return ch.Verify(ctx, credentialOf(ch, p.kind), p.method)
	}
	return r.Client().Confirm(r.T.Context(), withdrawal)
}

// confirmSplit takes each step on a new client, as a server would. Only the client
// that opens the challenge and the one that repeats Confirm have ConfirmMinAge.
func confirmSplit(r *rig.Rig, opened func(*stepup.Challenge) prover) error {
	t, ctx := r.T.(*testing.T), r.T.Context()
	r.Cfg.Prompt = nil
	lax := r.Cfg
	lax.ConfirmMinAge = 0
	err := r.Client().Confirm(ctx, withdrawal)
	asked, ok := errors.AsType[*stepup.ChallengeError](err)
	if !ok {
		return err
	}
	ch := rig.Must(rig.Must(stepup.New(lax))(t).ResumeChallenge(ctx, rig.Must(asked.Challenge.Save())(t)))(t)
	p := opened(ch)
	pending, err := ch.Begin(ctx, credentialOf(ch, p.kind), p.method)
	if err == nil {
		pending = travel(t, pending)
		answer := answerTo(r, pending, p.method)
		err = rig.Must(stepup.New(lax))(t).Finish(ctx, pending, p.method, answer)
	}
	repeated := r.Client().Confirm(ctx, withdrawal)
	if err != nil && repeated == nil {
		t.Errorf("Confirm passed after a proof that failed with %v", err)
	}
	return cmp.Or(err, repeated)
}

// answerTo plays the person's side of a split proof.
func answerTo(r *rig.Rig, pending *stepup.Pending, m stepup.Method) string {
	if person, ok := m.(socialPerson); ok {
		rig.Must(r.Authorize(pending.Data(), person.username))(r.T)
		return ""
	}
	p := &stepup.Proof{Credential: pending.Credential(), Data: pending.Data(), Origin: stepuptest.Origin}
	return rig.Must(m.Ask(r.T.Context(), p))(r.T)
}

type socialPerson struct {
	stepup.Method
	username string
}

func byGitHub(r *rig.Rig, username string) prover {
	return prover{stepup.KindSocial, socialPerson{reauth.Social(atGitHub(r, username)), username}}
}

func bothWays(t *testing.T, test func(*testing.T, *rig.Rig, confirmFunc)) {
	for name, confirm := range map[string]confirmFunc{"prompt": confirmByPrompt, "split": confirmSplit} {
		t.Run(name, func(t *testing.T) {
			rig.Bubble(t, func(t *testing.T, r *rig.Rig) { test(t, r, confirm) })
		})
	}
}

// owned gives the user a credential of each kind, and returns the way to prove it.
var owned = map[string]func(*rig.Rig) prover{
	"email": func(r *rig.Rig) prover { return prover{stepup.KindEmail, reauth.Email(r.User.Answer)} },
	"phone": func(r *rig.Rig) prover {
		r.User.Add(stepup.Credential{Kind: stepup.KindPhone, Country: "US", CallingCode: "1", Phone: "5551234242"})
		return prover{stepup.KindPhone, reauth.SMS(r.User.Answer)}
	},
	"wallet": func(r *rig.Rig) prover {
		signer := rig.Must(reauth.SolanaSigner(newEd25519(r.T.(*testing.T))))(r.T)
		r.User.Add(reauth.WalletIdentity(signer).Credential)
		return prover{stepup.KindWallet, reauth.Wallet(signer)}
	},
	"social account": func(r *rig.Rig) prover {
		r.User.Add(stepup.Credential{Kind: stepup.KindSocial, Provider: "github", Username: "ada"})
		return byGitHub(r, "ada")
	},
	"authenticator app": func(r *rig.Rig) prover {
		r.User.AddTOTP()
		return prover{stepup.KindTOTP, mfa.TOTP(r.User.Answer)}
	},
	"passkey": func(r *rig.Rig) prover {
		_, auth, err := r.User.AddPasskey(stepuptest.Origin)
		rig.OK(r.T, err)
		return prover{stepup.KindPasskey, passkey.Method(auth)}
	},
}

func TestConfirmTakesEachKindOfCredentialOnceItIsOldEnough(t *testing.T) {
	for name, add := range owned {
		t.Run(name, func(t *testing.T) {
			bothWays(t, func(t *testing.T, r *rig.Rig, confirm confirmFunc) {
				p, ready := add(r), r.Now().Add(waitingTime)
				answer := func(*stepup.Challenge) prover { return p }
				age(r, waitingTime-time.Minute)
				r.Cfg.Now = func() time.Time { return r.Now().Add(time.Hour) } // the local clock is not asked
				err := confirm(r, answer)
				rig.Is(t, err, stepup.ErrNoMethod)
				rig.Says(t, err, ready.UTC().Format(time.RFC3339))
				tooNew, ok := errors.AsType[*errs.TooNewError](err)
				rig.Equal(t, ok && tooNew.At.Equal(ready), true)
				r.Prompted(0)

				age(r, time.Minute)
				rig.OK(t, confirm(r, answer))
			})
		})
	}
}

func TestOnlyOldCredentialsAreOfferedAndAFirstFactorStartsTheWaitAgain(t *testing.T) {
	r := rig.New(t)
	old := r.Spare()
	age(r, waitingTime)
	r.User.Add(stepup.Credential{Kind: stepup.KindEmail, Email: "new@example.com"})
	rig.Equal(t, rig.Must(offeredIDs(r))(t)[1], old)
	rig.Equal(t, len(rig.Must(offeredIDs(r))(t)), 2)
	r.Spare() // a proof would not say which of the two accounts made it
	rig.Equal(t, len(rig.Must(offeredIDs(r))(t)), 1)

	app, _ := r.User.AddTOTP()
	age(r, time.Hour)
	r.User.AddTOTP()
	tooNew, _ := errors.AsType[*errs.TooNewError](rig.Err(offeredIDs(r)))
	rig.Equal(t, tooNew.At.Sub(r.Now()).Round(time.Minute), waitingTime-time.Hour)
	age(r, waitingTime-time.Hour)
	rig.Equal(t, strings.Join(rig.Must(offeredIDs(r))(t), " "), app)

	rewriteReplies(r, "/check", app, "an-id-of-the-checks-own")
	rig.Equal(t, strings.Join(rig.Must(offeredIDs(r))(t), " "), app)
}

func TestCredentialWithoutAReadableDateIsNewAndFailsNothingElse(t *testing.T) {
	for _, date := range []string{`null`, `""`, `"yesterday"`, `1500000000`, `{}`, `"1970-01-01T00:00:00.000Z"`} {
		for _, kind := range []string{"email", "authenticator app", "passkey"} {
			r := rig.New(t)
			method := owned[kind](r).method
			age(r, waitingTime)
			field := map[bool]string{false: "verifiedAt", true: "createdAt"}[kind == "passkey"]
			rewriteReplies(r, "", `"`+field+`":"[^"]*"`, `"`+field+`":`+date)
			tooNew, ok := errors.AsType[*errs.TooNewError](r.With(method).Confirm(t.Context(), withdrawal))
			rig.Equal(t, ok && tooNew.At.IsZero(), true)
			rig.OK(t, r.With(method).Elevate(t.Context(), stepup.ScopeWalletExport))
		}
	}
}

func TestBackendAssertionCountsAtAnyAge(t *testing.T) {
	r := rig.New(t)
	signer := newEd25519(t)
	key := reauth.AssertionKey{Signer: signer, KeyID: "key", Issuer: "app"}
	r.Trust(key.KeyID, key.Issuer, signer.Public())
	r.User.Add(stepup.Credential{Kind: stepup.KindExternal, Username: "ada"})
	r.User.AddTOTP()
	age(r, 0)
	rig.OK(t, r.With(reauth.Assertion(key.Sign)).Confirm(t.Context(), withdrawal))
}

func TestApprovalServesNoStricterConfirm(t *testing.T) {
	ages := []time.Duration{0, time.Hour, waitingTime}
	for _, approved := range ages {
		for _, wanted := range ages {
			r := rig.New(t)
			age(r, waitingTime)
			r.Cfg.Prompt, r.Cfg.ConfirmMinAge = nil, approved
			saved := rig.Must(rig.ChallengeOf(t, r.Client().Confirm(t.Context(), withdrawal)).Save())(t)
			r.Cfg.ConfirmMinAge = wanted
			c := r.Client()
			rig.OK(t, r.Answer(t.Context(), rig.Must(c.ResumeChallenge(t.Context(), saved))(t)))
			rig.Is(t, c.Confirm(t.Context(), stepup.Operation{Action: "another"}), stepup.ErrStepUpRequired)
			rig.Equal(t, c.Confirm(t.Context(), withdrawal) == nil, approved >= wanted)
			rig.Is(t, c.Confirm(t.Context(), withdrawal), stepup.ErrStepUpRequired)
		}
	}
}

// A release that knows only version 1 would finish such a proof without the age.
func TestOnlyAProofUnderConfirmMinAgeIsSavedAsVersion2(t *testing.T) {
	for minAge, want := range map[time.Duration]string{0: "c1. v1.", waitingTime: "c2. v2."} {
		r := rig.New(t)
		age(r, waitingTime)
		r.Cfg.Prompt, r.Cfg.ConfirmMinAge = nil, minAge
		ch := rig.ChallengeOf(t, r.Client().Confirm(t.Context(), withdrawal))
		pending := rig.Must(ch.Begin(t.Context(), ch.Credentials[0], reauth.Email(nil)))(t)
		pending = rig.Must(r.Client().Resend(t.Context(), travel(t, pending), reauth.Email(nil)))(t)
		saved, text := rig.Must(ch.Save())(t), rig.Must(pending.MarshalText())(t)
		rig.Equal(t, string(saved[:3])+" "+string(text[:3]), want)
	}
}

func TestStoredProofsOfVersion2Open(t *testing.T) {
	c := rig.Must(stepup.New(stepup.Config{
		EnvironmentID: "env", BaseURL: "http://127.0.0.1:0", Session: rig.JWT(jwt.MapClaims{"sub": "user"}),
		Now: func() time.Time { return time.Unix(1800000000, 0) },
	}))(t)
	stored := bytes.TrimSpace(rig.Must(os.ReadFile("testdata/challenge-v2.txt"))(t))
	ch := rig.Must(c.ResumeChallenge(t.Context(), stored))(t)
	rig.Equal(t, string(rig.Must(ch.Save())(t)), string(stored))

	stored = bytes.TrimSpace(rig.Must(os.ReadFile("testdata/pending-v2.txt"))(t))
	var pending stepup.Pending
	rig.OK(t, pending.UnmarshalText(stored))
	rig.Equal(t, pending.Credential(), ch.Credentials[0])
	rig.Equal(t, string(rig.Must(pending.MarshalText())(t)), string(stored))
}

// Dynamic may let a passkey be registered under the credential id of another.
func TestPasskeyIsJudgedByWhatIsListedAfterItsProofToo(t *testing.T) {
	bothWays(t, func(t *testing.T, r *rig.Rig, confirm confirmFunc) {
		p := owned["passkey"](r)
		age(r, waitingTime)
		honest := r.Cfg.Base
		rewriteReplies(r, "/methods", `"passkeys":\[\{"id":"[^"]*",("credentialId":"[^"]*")`,
			`"passkeys":[{"id":"new",$1,"createdAt":"`+r.Now().Format(time.RFC3339)+`"},{"id":"old",$1`)
		r.Intercept("/methods", func(req *http.Request, twice http.RoundTripper) (*http.Response, error) {
			if len(r.Requests("POST users/mfa/auth/passkey")) == 0 {
				return honest.RoundTrip(req)
			}
			return twice.RoundTrip(req)
		})
		rig.Is(t, confirm(r, func(*stepup.Challenge) prover { return p }), stepup.ErrNoMethod)
		r.Count("POST users/mfa/auth/passkey", 1)
	})
}

func TestNewPasskeyIsRefusedUnsentAndTheOldOneStillAnswers(t *testing.T) {
	r := rig.New(t)
	old := owned["passkey"](r)
	age(r, waitingTime)
	recent := owned["passkey"](r)
	r.Cfg.Prompt = nil
	c := r.Client()
	ch := rig.ChallengeOf(t, c.Confirm(t.Context(), withdrawal))
	rig.Is(t, ch.Verify(t.Context(), ch.Credentials[0], recent.method), stepup.ErrNoMethod)
	r.Count("POST users/mfa/auth/passkey", 0)
	rig.OK(t, ch.Verify(t.Context(), ch.Credentials[0], old.method), c.Confirm(t.Context(), withdrawal))
}

// With no id, Dynamic would take a code from the default device, which may be new.
func TestConfirmSendsATOTPCodeOnlyWithItsDevicesID(t *testing.T) {
	for minAge, want := range map[time.Duration]error{0: nil, waitingTime: stepup.ErrNoMethod} {
		bothWays(t, func(t *testing.T, r *rig.Rig, confirm confirmFunc) {
			p := owned["authenticator app"](r)
			age(r, waitingTime)
			r.Cfg.ConfirmMinAge = minAge
			r.Inject(stepuptest.Fault{
				Route: rig.TOTP, Times: 1, Status: 422, Body: `{"error":"No such device","code":"mfa_device_not_found"}`,
			})
			rig.Is(t, confirm(r, func(*stepup.Challenge) prover { return p }), want)
		})
	}
}

// anyCredential is a method that claims to prove whatever is offered.
type anyCredential struct{ stepup.Method }

func (anyCredential) Accepts(stepup.Credential) bool { return true }

func TestProofByAnotherKindThanTheChosenOneDoesNotCount(t *testing.T) {
	r := rig.New(t)
	owned["passkey"](r)
	r.User.Add(stepup.Credential{Kind: stepup.KindExternal, Username: "ada"})
	age(r, 0) // so only the external credential is offered
	c := r.With(anyCredential{newThief(r).recoveryCode().method})
	rig.Is(t, c.Confirm(t.Context(), withdrawal), stepup.ErrNoMethod)
	r.Count("POST users/mfa/auth/recovery", 0)
}

func TestSocialProofWhoseReplyHasNoUserDoesNotCount(t *testing.T) {
	for kind, want := range map[string]error{"social account": stepup.ErrNoMethod, "email": nil} {
		bothWays(t, func(t *testing.T, r *rig.Rig, confirm confirmFunc) {
			p := owned[kind](r)
			age(r, waitingTime)
			rewriteReplies(r, "/verify", `"user":`, `"ignored":`)
			rig.Is(t, confirm(r, func(*stepup.Challenge) prover { return p }), want)
		})
	}
}

// thief has a user's session and nothing else of theirs. The environment lets them
// read the recovery codes, and link or unlink without step-up.
type thief struct {
	r *rig.Rig
	*stepup.Client
}

func newThief(r *rig.Rig) *thief {
	r.SetPolicy(stepup.ScopeCredentialLink, stepuptest.Policy{})
	r.SetPolicy(stepup.ScopeCredentialUnlink, stepuptest.Policy{})
	cfg := r.Cfg
	cfg.Prompt = nil
	return &thief{r, rig.Must(stepup.New(cfg))(r.T)}
}

func (th *thief) recoveryCode() prover {
	return prover{stepup.KindRecoveryCode, mfa.RecoveryCode(typing(func() string {
		return rig.Must(th.RecoveryCodes(th.r.T.Context()))(th.r.T)[0]
	}))}
}

func (th *thief) addApp() prover {
	t, ctx := th.r.T, th.r.T.Context()
	device := rig.Must(th.RegisterTOTP(ctx))(t)
	app := rig.Must(mfa.NewGenerator(device.Secret))(t)
	rig.OK(t, th.ConfirmTOTP(ctx, device.ID, app.Code(th.r.Now())))
	next := func() string { return app.Code(th.r.Now().Add(30 * time.Second)) }
	return prover{stepup.KindTOTP, mfa.TOTP(typing(next))}
}

func (th *thief) addPasskey() prover {
	auth := new(passkey.Software)
	rig.Must(th.Link(th.r.T.Context(), passkey.Identity(auth)))(th.r.T)
	return prover{stepup.KindPasskey, passkey.Method(auth)}
}

const thiefsEmail = "eve@example.com"

func (th *thief) readMail() stepup.CodeFunc {
	return typing(func() string {
		inbox := th.r.Inbox(thiefsEmail)
		return inbox[len(inbox)-1].Code
	})
}

func (th *thief) addEmail() prover {
	rig.Must(th.Link(th.r.T.Context(), reauth.EmailIdentity(thiefsEmail, th.readMail())))(th.r.T)
	return prover{stepup.KindEmail, reauth.Email(th.readMail())}
}

func (th *thief) addGitHub() prover {
	rig.Must(th.Link(th.r.T.Context(), reauth.SocialIdentity("github", atGitHub(th.r, "eve"))))(th.r.T)
	return byGitHub(th.r, "eve")
}

// replace adds a credential, and removes the others of its kind.
func (th *thief) replace(add func() prover) prover {
	t, ctx := th.r.T, th.r.T.Context()
	old := slices.Concat(rig.Must(th.Factors(ctx))(t), rig.Must(th.Credentials(ctx))(t))
	p := add()
	for _, cred := range old {
		if cred.Kind == p.kind {
			rig.OK(t, th.Unlink(ctx, cred.ID))
		}
	}
	return p
}

// signIn links an address, signs in with it, and gives the app that new session.
func (th *thief) signIn() prover {
	t, ctx := th.r.T, th.r.T.Context()
	p := th.addEmail()
	cfg := th.r.Config()
	if len(rig.Must(th.Factors(ctx))(t)) > 0 {
		p = th.recoveryCode()
		cfg.Prompt = stepup.Auto(p.method)
	}
	c := rig.Must(stepup.New(cfg))(t)
	rig.OK(t, c.SignIn(ctx, reauth.EmailIdentity(thiefsEmail, th.readMail())))
	rig.OK(t, th.SetSession(ctx, rig.Must(c.Session(ctx))(t)))
	return p
}

// offerAll puts in a challenge all that the user has, as if the thief could choose.
func (th *thief) offerAll(ch *stepup.Challenge) {
	t, ctx := th.r.T, th.r.T.Context()
	ch.Credentials = slices.Concat(rig.Must(th.Factors(ctx))(t), rig.Must(th.Credentials(ctx))(t),
		[]stepup.Credential{{Kind: stepup.KindRecoveryCode}})
	slices.Reverse(ch.Credentials) // the newest first
}

func TestSomeoneWithOnlyTheSessionNeverPassesConfirm(t *testing.T) {
	for name, test := range map[string]struct {
		victimHas string
		try       func(*thief) prover
	}{
		"recovery code":                      {"authenticator app", (*thief).recoveryCode},
		"first app":                          {"email", (*thief).addApp},
		"second app":                         {"authenticator app", (*thief).addApp},
		"app in place of the old":            {"authenticator app", func(th *thief) prover { return th.replace(th.addApp) }},
		"first passkey":                      {"email", (*thief).addPasskey},
		"second passkey":                     {"passkey", (*thief).addPasskey},
		"passkey in place of the old":        {"passkey", func(th *thief) prover { return th.replace(th.addPasskey) }},
		"second email":                       {"email", (*thief).addEmail},
		"email in place of the old":          {"email", func(th *thief) prover { return th.replace(th.addEmail) }},
		"first social account":               {"email", (*thief).addGitHub},
		"second social account":              {"social account", (*thief).addGitHub},
		"social account in place of the old": {"social account", func(th *thief) prover { return th.replace(th.addGitHub) }},
		"new sign-in":                        {"email", (*thief).signIn},
		"new sign-in with MFA":               {"authenticator app", (*thief).signIn},
	} {
		// The last case is the control: with no waiting time, the same steps pass.
		for _, when := range []string{"before", "after", "after, choosing freely", "with no waiting time"} {
			t.Run(name+"/"+when, func(t *testing.T) {
				bothWays(t, func(t *testing.T, r *rig.Rig, confirm confirmFunc) {
					owned[test.victimHas](r)
					age(r, waitingTime)
					th := newThief(r)
					var p prover
					if !strings.HasPrefix(when, "after") {
						p = test.try(th)
					}
					if when == "with no waiting time" {
						r.Cfg.ConfirmMinAge = 0
					}
					err := confirm(r, func(ch *stepup.Challenge) prover {
						if p.method == nil {
							p = test.try(th)
						}
						if when != "before" && when != "after" {
							th.offerAll(ch)
						}
						return p
					})
					if r.Cfg.ConfirmMinAge == 0 {
						rig.OK(t, err)
					} else if !errors.Is(err, stepup.ErrInvalidCode) {
						rig.Is(t, err, stepup.ErrNoMethod)
					}
				})
			})
		}
	}
}

func ExampleConfig_confirmMinAge() {
	sandbox, user, _ := signedIn()
	defer sandbox.Close()
	withdraw := func() error {
		cfg := user.Config()
		cfg.Prompt = stepup.Auto(reauth.Email(user.Answer))
		cfg.ConfirmMinAge = 48 * time.Hour
		op := stepup.Operation{Action: "withdraw", Target: "25 USDC to ada.eth"}
		return must(stepup.New(cfg)).Confirm(context.Background(), op)
	}

	fmt.Println("too new:", errors.Is(withdraw(), stepup.ErrNoMethod))
	sandbox.Advance(49 * time.Hour)
	fmt.Println("two days later:", withdraw())
	// Output:
	// too new: true
	// two days later: <nil>
}
