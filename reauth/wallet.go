package reauth

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/internal/wire"
)

// Signer is an external wallet. The package evm makes them for Ethereum, and
// [SolanaSigner] for Solana.
type Signer interface {
	Chain() stepup.Chain
	Address() string
	// SignMessage signs as a wallet does for a person: by EIP-191
	// (personal_sign) on Ethereum, where v may be 0, 1, 27 or 28, and by plain
	// ed25519 on Solana.
	SignMessage(ctx context.Context, message []byte) ([]byte, error)
}

// Wallet proves a linked wallet by the signer that has its address. It never
// accepts an embedded wallet, and it needs Config.Origin.
//
// With no signers it serves split proofs, for any external wallet.
// [stepup.Pending.Data] is then the message to sign, and the answer is the
// signature: hex for Ethereum, standard base64 for Solana.
func Wallet(signers ...Signer) stepup.Method {
	// A closure keeps fmt from printing a signer that holds its key in a field.
	return wallet{anyWallet: len(signers) == 0, signerFor: func(c stepup.Credential) Signer {
		for _, s := range signers {
			if s != nil && s.Chain() == c.Chain && sameAddress(c.Chain, s.Address(), c.Address) {
				return s
			}
		}
		return nil
	}}
}

// WalletIdentity is a wallet to sign in with or to link. For a split proof,
// make an Identity of the wallet's Kind, Chain and Address, and Wallet().
func WalletIdentity(s Signer) stepup.Identity {
	id := stepup.Identity{Credential: stepup.Credential{Kind: stepup.KindWallet}, Method: Wallet(s)}
	if s != nil {
		id.Credential.Chain, id.Credential.Address = s.Chain(), text.Trim(s.Address())
	}
	return id
}

type wallet struct {
	anyWallet bool
	signerFor func(stepup.Credential) Signer
}

func (wallet) String() string { return "wallet" }

func (m wallet) Accepts(c stepup.Credential) bool {
	_, known := chains[c.Chain]
	return c.Kind == stepup.KindWallet && known && !c.Embedded && (m.anyWallet || m.signerFor(c) != nil)
}

// A nonce is one word, so that the server cannot add lines to what is signed.
var noncePattern = regexp.MustCompile(`^[\w-]{1,256}$`)

// Begin writes an EIP-4361 message.
func (wallet) Begin(ctx context.Context, p *stepup.Proof) error {
	chain := chains[p.Credential.Chain]
	origin, err := url.Parse(p.Origin)
	if err != nil || origin.Host == "" {
		return errors.New("reauth: a wallet signs the app's origin, so set Config.Origin")
	}
	address, ok := chain.address(p.Credential.Address)
	if !ok {
		return fmt.Errorf("reauth: the wallet's address is not valid on %s", chain.name)
	}
	var fresh wire.Nonce
	if err := p.Call(ctx, http.MethodGet, "nonce", nil, &fresh); err != nil {
		return err
	}
	if !noncePattern.MatchString(fresh.Nonce) {
		return errors.New("reauth: the server's nonce is missing or malformed")
	}
	var b strings.Builder
	fmt.Fprintf(&b, "%s wants you to sign in with your %s account:\n%s\n\n", origin.Host, chain.name, address)
	fmt.Fprintf(&b, "%s\n\nURI: %s\nVersion: 1\n%s", statements[p.Purpose], p.Origin, chain.idLine)
	fmt.Fprintf(&b, "Nonce: %s\nIssued At: %s\nRequest ID: %s", fresh.Nonce, p.Now().UTC().Format("2006-01-02T15:04:05.000Z"), p.EnvironmentID)
	p.Credential.Address, p.Data = address, b.String()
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
	signer := m.signerFor(p.Credential)
	if signer == nil {
		return "", errors.New("reauth: the wallet method has no Signer, so it serves only split proofs")
	}
	signature, err := signer.SignMessage(ctx, []byte(p.Data))
	if err != nil {
		return "", fmt.Errorf("reauth: signing with the wallet: %w", err)
	}
	return chains[p.Credential.Chain].encode(signature), nil
}

func (wallet) Finish(ctx context.Context, p *stepup.Proof, answer string) error {
	chain := chains[p.Credential.Chain]
	signature, err := chain.decode(text.Trim(answer))
	if err != nil {
		return err
	}
	body := wire.SignedMessage{
		Scoped: wire.Request(p.Scopes), Signature: chain.encode(signature), Message: p.Data, Address: p.Credential.Address,
		Chain: chain.wireName, WalletName: "unknown", WalletProvider: "browserExtension",
	}
	if p.Purpose == stepup.PurposeSignIn {
		if body.CaptchaToken, err = p.Captcha(ctx); err != nil {
			return err
		}
	}
	return p.Submit(ctx, walletRoutes[p.Purpose], body)
}
