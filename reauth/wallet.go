package reauth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// Wallet proves a linked wallet by the signer that has its address. It never
// accepts an embedded wallet, and it needs Config.Origin.
//
// With no signers it serves split proofs, for any external wallet.
// [stepup.Pending.Data] is then the message to sign, and the answer is the
// signature as the wallet gave it: hex for Ethereum, and base64, base58 or hex
// for Solana.
func Wallet(signers ...Signer) stepup.Method {
	// A closure keeps fmt from printing a signer that holds its key in a field.
	return wallet{anyWallet: len(signers) == 0, signerFor: func(c stepup.Credential) (Signer, string) {
		for _, s := range signers {
			if a, err := accountOf(s); err == nil && a.chain == c.Chain && sameAddress(a.address, c.Address) {
				return s, a.network
			}
		}
		return nil, ""
	}}
}

// WalletOn is Wallet for a split proof, where there is no [NetworkSigner] to
// name the network. Pass the id that the page's wallet reports, such as "8453"
// or "0x2105" for Base. The pending proof remembers it, so Wallet() can finish it.
func WalletOn(network string) stepup.Method {
	return wallet{anyWallet: true, signerFor: func(stepup.Credential) (Signer, string) { return nil, network }}
}

// WalletIdentity is a wallet to sign in with or to link. For a split proof,
// make an Identity of the wallet's Kind, Chain and Address, and Wallet().
func WalletIdentity(s Signer) stepup.Identity {
	a, err := accountOf(s)
	cred := stepup.Credential{Kind: stepup.KindWallet, Chain: a.chain, Address: a.address}
	if err != nil {
		return stepup.Identity{Credential: cred, Method: brokenWallet{errs.Mark(err, stepup.ErrInvalidInput)}}
	}
	return stepup.Identity{Credential: cred, Method: Wallet(s)}
}

// brokenWallet reports, when it is used, why WalletIdentity could make no method.
type brokenWallet struct{ err error }

func (brokenWallet) String() string                                        { return "wallet" }
func (brokenWallet) Accepts(c stepup.Credential) bool                      { return c.Kind == stepup.KindWallet }
func (b brokenWallet) Validate(*stepup.Proof) error                        { return b.err }
func (b brokenWallet) Begin(context.Context, *stepup.Proof) error          { return b.err }
func (b brokenWallet) Ask(context.Context, *stepup.Proof) (string, error)  { return "", b.err }
func (b brokenWallet) Finish(context.Context, *stepup.Proof, string) error { return b.err }

// wallet keeps the network as its State.
type wallet struct {
	anyWallet bool
	signerFor func(stepup.Credential) (_ Signer, network string)
}

func (wallet) String() string { return "wallet" }

func (m wallet) Accepts(c stepup.Credential) bool {
	if _, known := chains[c.Chain]; !known || c.Kind != stepup.KindWallet || c.Embedded {
		return false
	}
	signer, _ := m.signerFor(c)
	return m.anyWallet || signer != nil
}

func (m wallet) Validate(p *stepup.Proof) error {
	_, err := m.draft(p)
	return err
}

// draft is what the message to sign says about the app and the wallet.
type draft struct {
	chain                    chain
	domain, address, network string
}

const maxAddress = 256

func (m wallet) draft(p *stepup.Proof) (draft, error) {
	chain, known := chains[p.Credential.Chain]
	if !known {
		return draft{}, errs.Invalid("reauth: wallets on the chain %q cannot be proved", text.Scrub(string(p.Credential.Chain)))
	}
	origin, err := url.Parse(p.Origin)
	if err != nil || origin.Host == "" {
		return draft{}, errs.Invalid("reauth: a wallet signs the app's origin, so set Config.Origin")
	}
	address, valid := p.Credential.Address, len(p.Credential.Address) <= maxAddress
	if valid {
		address, valid = chain.address(text.Unquote(address))
	}
	if !valid { // not quoted, since it may be a private key in the wrong place
		return draft{}, errs.Invalid("reauth: the wallet's address is not valid on %s", chain.name)
	}
	signer, network := m.signerFor(p.Credential)
	if p.Blocking && signer == nil {
		return draft{}, errNoSigner
	}
	if network, valid = chain.network(cmp.Or(text.Unquote(network), p.State, chain.defaultNetwork)); !valid {
		return draft{}, errs.Invalid("reauth: the wallet's network is not the id of one on %s", chain.name)
	}
	return draft{chain, origin.Host, address, network}, nil
}

var errNoSigner = errs.Invalid("reauth: the wallet method has no Signer, so it serves only split proofs: give it one")

// A nonce is one word, so that the server cannot add lines to what is signed.
var noncePattern = regexp.MustCompile(`^[\w-]{1,256}$`)

// Begin writes an EIP-4361 message.
func (m wallet) Begin(ctx context.Context, p *stepup.Proof) error {
	d, err := m.draft(p)
	if err != nil {
		return err
	}
	var fresh wire.Nonce
	if err := p.Call(ctx, http.MethodGet, "nonce", nil, &fresh); err != nil {
		return err
	}
	if !noncePattern.MatchString(fresh.Nonce) {
		return errors.New("reauth: the server's nonce is missing or malformed")
	}
	var b strings.Builder
	fmt.Fprintf(&b, "%s wants you to sign in with your %s account:\n%s\n\n", d.domain, d.chain.name, d.address)
	fmt.Fprintf(&b, "%s\n\nURI: %s\nVersion: 1\n", statements[p.Purpose], p.Origin)
	if d.network != "" && !d.chain.noChainID {
		fmt.Fprintf(&b, "Chain ID: %s\n", d.network)
	}
	issued := p.Now().UTC().Format("2006-01-02T15:04:05.000Z")
	fmt.Fprintf(&b, "Nonce: %s\nIssued At: %s\nRequest ID: %s", fresh.Nonce, issued, p.EnvironmentID)
	p.Credential.Address, p.Data, p.State = d.address, b.String(), d.network
	return nil
}

var statements = map[stepup.Purpose]string{
	stepup.PurposeStepUp: "Confirm that it is you. This sends no transaction.",
	stepup.PurposeSignIn: "Sign in with this wallet. This sends no transaction.",
	stepup.PurposeLink:   "Link this wallet to your account. This sends no transaction.",
}

var walletRoutes = map[stepup.Purpose]string{
	stepup.PurposeStepUp: "wallets/verify",
	stepup.PurposeSignIn: "wallets/signin",
	stepup.PurposeLink:   "verify/link",
}

func (m wallet) Ask(ctx context.Context, p *stepup.Proof) (string, error) {
	signer, _ := m.signerFor(p.Credential)
	if signer == nil {
		return "", errNoSigner
	}
	message := []byte(p.Data)
	signature, err := guard.Go(ctx, "the Signer", func() ([]byte, error) { return signer.SignMessage(ctx, message) })
	if err != nil {
		return "", fmt.Errorf("reauth: signing with the wallet: %w", err)
	}
	if len(signature) == 0 {
		return "", errNoSignature
	}
	return chains[p.Credential.Chain].encode(signature), nil
}

var errNoSignature = errs.Invalid("reauth: the wallet's signature is empty")

func (wallet) Finish(ctx context.Context, p *stepup.Proof, answer string) error {
	if len(answer) > maxAnswer {
		return errLongAnswer
	}
	if answer = text.Unquote(answer); answer == "" {
		return errNoSignature
	}
	chain := chains[p.Credential.Chain]
	signature, err := chain.signature(answer)
	if err != nil {
		return errs.Invalid("reauth: %w", err)
	}
	body := wire.SignedMessage{
		Scoped: wire.Request(p.Scopes), Signature: signature, Message: p.Data, Address: p.Credential.Address,
		Chain: chain.wireName, Network: cmp.Or(p.State, chain.defaultNetwork),
		WalletName: "unknown", WalletProvider: "browserExtension",
	}
	if body.CaptchaToken, err = p.Captcha(ctx); err != nil {
		return err
	}
	return p.Submit(ctx, walletRoutes[p.Purpose], body)
}
