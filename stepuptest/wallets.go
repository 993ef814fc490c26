package stepuptest

import (
	"crypto/ed25519"
	"encoding/base64"
	"net/url"
	"regexp"
	"time"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/mr-tron/base58"
)

type walletJSON struct {
	SignedMessage, MessageToSign, PublicWalletAddress string
	Chain, WalletName, WalletProvider, CaptchaToken   string
	RequestedScopes                                   []string
}

// signInMessage is EIP-4361, with or without a statement.
var signInMessage = regexp.MustCompile(`^(?P<domain>\S+) wants you to sign in with your (?P<chain>Ethereum|Solana) account:\n` +
	`(?P<address>\w+)\n\n(?:[^\n]+\n\n|\n)?URI: (?P<uri>\S+)\nVersion: 1\n(?P<chainID>Chain ID: \d+\n)?` +
	`Nonce: (?P<nonce>\w+)\nIssued At: (?P<issued>\S+)\nRequest ID: (?P<environment>\S+)$`)

func errWallet(why string) error { return invalid("other_verify_failure", why) }

// proveWallet returns the wallet that signed, if the message is for this app,
// this environment and a fresh nonce.
func (c *call) proveWallet(in walletJSON) (credential, error) {
	if in.WalletName == "" || in.WalletProvider == "" {
		return credential{}, errWallet("walletName and walletProvider are required")
	}
	match := signInMessage.FindStringSubmatch(in.MessageToSign)
	if match == nil {
		return credential{}, errWallet("The message is not EIP-4361")
	}
	field := func(name string) string { return match[signInMessage.SubexpIndex(name)] }
	uri, uriErr := url.Parse(field("uri"))
	_, timeErr := time.Parse(time.RFC3339, field("issued"))
	switch {
	case uriErr != nil || uri.Host != field("domain") || uri.Scheme+"://"+uri.Host != c.origin():
		return credential{}, errWallet("The message is for another origin")
	case field("environment") != c.EnvironmentID || timeErr != nil:
		return credential{}, errWallet("The message is for another environment, or has no valid time")
	}
	var proved credential
	switch address := in.PublicWalletAddress; {
	case field("address") != address:
	case in.Chain == "EVM" && field("chain") == "Ethereum" && field("chainID") != "" && evmSigner(in) == address:
		proved = walletCredential("eip155", address)
	case in.Chain == "SOL" && field("chain") == "Solana" && field("chainID") == "" && solanaSigned(in):
		proved = walletCredential("solana", address)
	}
	if proved.Format == "" {
		return credential{}, errWallet("The signature is not the wallet's")
	}
	if _, fresh := c.nonces.take(field("nonce"), c.now); !fresh {
		return credential{}, errWallet("The nonce has expired or been used")
	}
	proved.WalletName = in.WalletName
	return proved, nil
}

// evmSigner returns the EIP-55 address that signed, with v as 27 or 28.
func evmSigner(in walletJSON) string {
	signature, err := hexutil.Decode(in.SignedMessage)
	if err != nil || len(signature) != 65 || signature[64] != 27 && signature[64] != 28 {
		return ""
	}
	signature[64] -= 27
	key, err := crypto.SigToPub(accounts.TextHash([]byte(in.MessageToSign)), signature)
	if err != nil {
		return ""
	}
	return crypto.PubkeyToAddress(*key).Hex()
}

func solanaSigned(in walletJSON) bool {
	signature, _ := base64.StdEncoding.DecodeString(in.SignedMessage)
	if len(in.PublicWalletAddress) > 44 {
		return false
	}
	key, _ := base58.Decode(in.PublicWalletAddress)
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, []byte(in.MessageToSign), signature)
}

func (c *call) walletSignIn() (any, error) {
	var in walletJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	if err := c.checkCaptcha(in.CaptchaToken); err != nil {
		return nil, err
	}
	proved, err := c.proveWallet(in)
	if err != nil {
		return nil, err
	}
	return c.signIn(proved)
}

func (c *call) walletVerify() (any, error) {
	var in walletJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	if err := c.admit(in.RequestedScopes); err != nil {
		return nil, err
	}
	return c.concludeWallet(in)
}

func (c *call) walletLink() (any, error) {
	var in walletJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	in.RequestedScopes = nil
	return c.concludeWallet(in)
}

func (c *call) concludeWallet(in walletJSON) (any, error) {
	proved, err := c.proveWallet(in)
	if err != nil {
		return nil, err
	}
	return c.conclude(proved, in.RequestedScopes)
}
