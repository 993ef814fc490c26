package reauth_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/evm"
	"github.com/stepup-go/stepup/stepuptest"
)

func evmSigner(t *testing.T) reauth.Signer { return rig.Must(evm.FromHex(strings.Repeat("1", 64)))(t) }

func solanaSigner(t *testing.T) reauth.Signer {
	return rig.Must(reauth.SolanaSigner(ed25519.NewKeyFromSeed(make([]byte, 32))))(t)
}

// external is somebody else's signer, with habits of its own.
type external struct {
	reauth.Signer
	address string
	sign    func(message []byte) []byte
}

func (e external) Address() string { return e.address }
func (e external) SignMessage(_ context.Context, message []byte) ([]byte, error) {
	return e.sign(message), nil
}

func TestWalletLinksStepsUpAndSignsIn(t *testing.T) {
	for _, signer := range []reauth.Signer{evmSigner(t), solanaSigner(t)} {
		r := rig.New(t)
		cred := rig.Must(r.Client().Link(t.Context(), reauth.WalletIdentity(signer)))(t)
		rig.Equal(t, cred.Address+string(cred.Chain), signer.Address()+string(signer.Chain()))
		stranger := rig.Must(evm.FromHex(strings.Repeat("2", 64)))(t)
		rig.Is(t, r.Export(t.Context(), r.With(reauth.Wallet(stranger))), stepup.ErrNoMethod)

		r.Cfg.Session = ""
		c := r.With(reauth.Wallet(stranger, signer))
		rig.OK(t, c.SignIn(t.Context(), reauth.WalletIdentity(signer)), r.Export(t.Context(), c))
	}
}

func TestLowerCaseAddressAndEitherVAreAccepted(t *testing.T) {
	signer := evmSigner(t)
	lower := strings.ToLower(signer.Address())
	for _, v := range []byte{0, 27} {
		r := rig.New(t)
		r.User.Add(stepup.Credential{Kind: stepup.KindWallet, Chain: stepup.ChainEVM, Address: "0x" + strings.ToUpper(lower[2:])})
		rig.OK(t, r.Export(t.Context(), r.With(reauth.Wallet(external{signer, lower, func(message []byte) []byte {
			rig.Equal(t, strings.Split(string(message), "\n")[1], signer.Address())
			signature := rig.Must(signer.SignMessage(t.Context(), message))(t)
			signature[64] += v
			return signature
		}}))))
	}
}

func TestEmbeddedWalletIsRefused(t *testing.T) {
	r := rig.New(t)
	embedded := rig.Must(r.Client().Credentials(t.Context()))(t)[1]
	method := reauth.Wallet(external{evmSigner(t), embedded.Address, nil})
	rig.Equal(t, embedded.Embedded && !method.Accepts(embedded), true)
	rig.Is(t, r.Export(t.Context(), r.With(method)), stepup.ErrNoMethod)
}

func TestSandboxChecksWhatAWalletSigned(t *testing.T) {
	for _, signer := range []reauth.Signer{evmSigner(t), solanaSigner(t)} {
		r := rig.New(t)
		r.User.Add(reauth.WalletIdentity(signer).Credential)
		rig.Says(t, r.Export(t.Context(), r.With(reauth.Wallet(external{signer, signer.Address(), func(message []byte) []byte {
			return rig.Must(signer.SignMessage(t.Context(), bytes.ToUpper(message)))(t)
		}}))), "not the wallet's")
		rig.Says(t, r.Export(t.Context(), r.With(reauth.Wallet(external{signer, signer.Address(), func([]byte) []byte { return nil }}))), "signature is empty")
	}
}

func TestSplitWalletProofIsForOneOriginAndOneUse(t *testing.T) {
	r, signer := rig.New(t), evmSigner(t)
	r.User.Add(reauth.WalletIdentity(signer).Credential)
	c := r.Client()
	ch := rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t)
	pending := rig.Must(ch.Begin(t.Context(), ch.Credentials[1], reauth.Wallet()))(t)
	answer := hex.EncodeToString(rig.Must(signer.SignMessage(t.Context(), []byte(pending.Data())))(t))

	r.Cfg.Origin = "https://other.example.com"
	rig.Says(t, r.Client().Finish(t.Context(), pending, reauth.Wallet(), answer), "another origin")
	rig.OK(t, c.Finish(t.Context(), pending, reauth.Wallet(), answer), r.Export(t.Context(), c))
	rig.Says(t, c.Finish(t.Context(), pending, reauth.Wallet(), answer), "nonce")
	r.Prompted(0)
}

func TestWalletSignsNothingDoubtful(t *testing.T) {
	r, signer := rig.New(t), evmSigner(t)
	signIn := func(s reauth.Signer) error { return r.Client().SignIn(t.Context(), reauth.WalletIdentity(s)) }
	rig.Says(t, signIn(external{signer, "0x12", nil}), "not valid on Ethereum")
	rig.Says(t, signIn(external{solanaSigner(t), "0OIl", nil}), "not valid on Solana")
	r.Inject(stepuptest.Fault{Route: "GET nonce", Status: 200, Body: `{"nonce":"a\nResources:"}`})
	rig.Says(t, signIn(signer), "nonce is missing or malformed")
	r.Cfg.Origin = ""
	rig.Says(t, signIn(signer), "Config.Origin")
	rig.Says(t, rig.Err(reauth.SolanaSigner(ed25519.PrivateKey("short"))), "ed25519")
}
