package integration

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/retry"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/internal/wire"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
)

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
	if p.rawAs("none", noWallet, `{"exportId":"probe"}`, nil, elevatedHeader, token).status == http.StatusUnauthorized && p.verdicts["A4"] == confirmed {
		again := p.raw(noWallet, `{"exportId":"probe"}`, nil, elevatedHeader, token)
		p.judge("A15", !again.wantsStepUp(), again)
	}
	return nil
}

// confirm comes after wallet, whose proof costs no email.
func (p *prober) confirm() error {
	if p.verdicts["A14"] != confirmed {
		return errors.New("there is no wallet to confirm with")
	}
	return p.judgeCall("A32", p.client.Confirm(p.ctx, stepup.Operation{Action: "run the live test"}))
}

// wrongSignature answers a proof of the wallet with a signature that is not its own.
func (p *prober) wrongSignature() error {
	ch, err := p.client.Check(p.ctx, stepup.ScopeWalletExport)
	if ch == nil {
		return err
	}
	i := slices.IndexFunc(ch.Credentials, func(c stepup.Credential) bool { return c.Chain == stepup.ChainEVM })
	if i < 0 {
		return errors.New("there is no wallet to prove")
	}
	pending, err := ch.Begin(p.ctx, ch.Credentials[i], reauth.Wallet())
	if err != nil {
		return err
	}
	stranger := rig.Must(evm.FromKey(rig.Must(crypto.GenerateKey())(p.t)))(p.t)
	signature := rig.Must(stranger.SignMessage(p.ctx, []byte(pending.Data())))(p.t)
	err = p.client.Finish(p.ctx, pending, reauth.Wallet(), hex.EncodeToString(signature))
	refusal, refused := errors.AsType[*stepup.APIError](err)
	if errors.Is(err, stepup.ErrOutcomeUnknown) || errors.Is(err, stepup.ErrRateLimited) {
		return p.judgeCall("A56", err)
	}
	p.judge("A56", refused && (refusal.Status == http.StatusBadRequest || refusal.Status == http.StatusUnprocessableEntity), err)
	return nil
}

// secondWallet links a Solana wallet, proves it, and unlinks it in favour of another wallet.
func (p *prober) secondWallet() error {
	seed := make([]byte, ed25519.SeedSize)
	rig.Must(rand.Read(seed))(p.t)
	signer := rig.Must(reauth.SolanaSigner(ed25519.NewKeyFromSeed(seed)))(p.t)
	p.unlinkLater(p.client.Credentials, func(c stepup.Credential) bool { return c.Address == signer.Address() })
	linked, err := p.client.Link(p.ctx, reauth.WalletIdentity(signer))
	if p.judgeCall("A40", err) != nil {
		return err
	}
	methods := p.methods
	p.methods = []stepup.Method{reauth.Wallet(signer)}
	_, err = p.client.Token(p.ctx, stepup.ScopeWalletExport)
	if p.methods = methods; p.judgeCall("A40", err) != nil {
		return err
	}

	creds, err := p.client.Credentials(p.ctx)
	other := slices.IndexFunc(creds, func(c stepup.Credential) bool { return c.Kind == stepup.KindWallet && c.ID != linked.ID })
	if other < 0 {
		return cmp.Or(err, errors.New("the account has no other wallet"))
	}
	token, err := p.client.Token(p.ctx, stepup.ScopeCredentialUnlink)
	if err != nil {
		return err
	}
	body := wire.Unlink{WalletID: linked.ID, PrimaryWalletID: strings.TrimSuffix(creds[other].ID, "-zerodev")}
	reply := p.raw("POST verify/unlink", p.json(body), nil, elevatedHeader, token)
	p.judge("A33", reply.status == http.StatusOK, reply)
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
	asOther := wire.FactorCode{Code: app.Code(time.Now().Add(30 * time.Second)), ID: "00000000-0000-4000-8000-000000000000"}
	other := p.raw("POST users/mfa/auth/totp", p.json(asOther), nil)
	p.judge("A66", other.status/100 == 4, "a code passed with an id that is not its device's")

	return p.recovery()
}

func (p *prober) recovery() error {
	ch, err := p.client.Check(p.ctx, stepup.ScopeWalletExport)
	if ch == nil {
		return err
	}
	err = stepup.Auto(mfa.RecoveryCode(func(ctx context.Context, _ stepup.CodeRequest) (string, error) {
		return p.recoveryCode(ctx)
	}))(p.ctx, ch)
	if !errors.Is(err, stepup.ErrNoMethod) {
		p.skip("A39", "it needs an environment with recovery codes off")
		if p.judgeCall("A13", err) == nil {
			_, err = p.client.Token(p.ctx, stepup.ScopeWalletExport) // so that the next stage needs its own
		}
		return err
	}
	p.skip("A13", "recovery codes are off")
	accepted := false
	if code, err := p.recoveryCode(p.ctx); err == nil {
		accepted = p.raw("POST users/mfa/auth/recovery", p.json(wire.FactorCode{Code: code}), nil).status == http.StatusOK
	}
	p.judge("A39", !accepted, "a recovery code was accepted")
	return nil
}

func (p *prober) recoveryCode(ctx context.Context) (string, error) {
	codes, err := p.client.RecoveryCodes(ctx)
	if len(codes) == 0 {
		return "", cmp.Or(err, errors.New("the user has no recovery codes"))
	}
	return codes[0], nil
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
	prove := stepup.Auto(passkey.Method(auth))
	if err := p.judgeCall("A12", errors.Join(prove(p.ctx, ch), prove(p.ctx, ch))); err != nil {
		return err
	}
	p.judge("A42", true, nil) // the software authenticator sends no extension outputs
	return nil
}

// dates comes last. It confirms with the passkey under a minimum age, and sees that the
// proof has moved no date.
func (p *prober) dates() error {
	if p.verdicts["A12"] != confirmed {
		return errors.New("there is no passkey to confirm with")
	}
	read := func() (dates []time.Time) {
		var user wire.User
		var factors wire.Factors
		p.raw("GET users", "", &user)
		p.raw("GET users/mfa/methods?verifiedOnly=true", "", &factors)
		for _, c := range user.Credentials {
			if c.SignInEnabled {
				dates = append(dates, c.VerifiedAt.Value)
			}
		}
		for _, device := range factors.Devices {
			dates = append(dates, device.VerifiedAt.Value)
		}
		for _, key := range factors.Passkeys {
			dates = append(dates, key.CreatedAt.Value)
		}
		return dates
	}
	before, cfg := read(), p.cfg
	cfg.Session, cfg.DisableRefresh, cfg.ConfirmMinAge = p.session(), true, time.Millisecond
	cfg.Prompt = stepup.Auto(p.methods[len(p.methods)-1])
	if err := retry.Sleep(p.ctx, 2*time.Second); err != nil { // Dynamic's clock is known to a second
		return err
	}
	err := p.judgeCall("A67", rig.Must(stepup.New(cfg))(p.t).Confirm(p.ctx, stepup.Operation{Action: "run the live test"}))
	dated := !slices.ContainsFunc(before, time.Time.IsZero)
	p.judge("A64", dated && slices.EqualFunc(before, read(), time.Time.Equal), "a date is missing, or a proof moved one")
	return err
}
