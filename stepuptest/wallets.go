package stepuptest

import (
	"crypto/ed25519"
	"encoding/base64"
	"net/url"
	"regexp"
	"strconv"
	"time"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
)

// WalletProof is a signature for [Settings.VerifyWallet] to judge. The sandbox
// checks the message's origin, environment and nonce by itself.
type WalletProof struct {
	Chain   stepup.Chain
	Address string
	// Network is the request's chain id, such as 8453. It may be empty.
	Network string
	Message string
	// Signature is as the request spelled it.
	Signature string
}

type walletJSON struct {
	SignedMessage, MessageToSign, PublicWalletAddress        string
	Chain, Network, WalletName, WalletProvider, CaptchaToken string
	RequestedScopes                                          []string
}

// walletChains gives, for a request's chain, its name in credentials and in the message.
var walletChains = map[string]struct{ id, title string }{
	"EVM": {"eip155", "Ethereum"}, "SOL": {"solana", "Solana"}, "BTC": {"bip122", "Bitcoin"},
	"ALGO": {"algorand", "Algorand"}, "TON": {"ton", "TON"}, "SUI": {"sui", "Sui"},
	"COSMOS": {"cosmos", "Cosmos"}, "FLOW": {"flow", "Flow"}, "APTOS": {"aptos", "Aptos"},
	"TRON": {"tron", "Tron"}, "STELLAR": {"stellar", "Stellar"}, "ECLIPSE": {"eclipse", "Eclipse"},
	"SPARK": {"spark", "Spark"}, "ALEO": {"aleo", "Aleo"}, "TEMPO": {"tempo", "Tempo"},
	"MIDNIGHT": {"midnight", "Midnight"},
}

// signInMessage is EIP-4361, with or without a statement.
var signInMessage = regexp.MustCompile(`^(?P<domain>\S+) wants you to sign in with your (?P<chain>\w+) account:\n` +
	`(?P<address>\S+)\n\n(?:[^\n]+\n\n|\n)?URI: (?P<uri>\S+)\nVersion: 1\n(?:Chain ID: (?P<network>\S+)\n)?` +
	`Nonce: (?P<nonce>\w+)\nIssued At: (?P<issued>\S+)\nRequest ID: (?P<environment>\S+)$`)

func errWallet(why string) error { return invalid("other_verify_failure", why) }

// proveWallet calls then with the wallet that signed, if the message is for this app,
// this environment and a fresh nonce.
func (c *call) proveWallet(in walletJSON, then func(credential) (any, error)) (any, error) {
	nonce, err := c.checkMessage(in)
	if err != nil {
		return nil, err
	}
	signed, known := checkSignature(in)
	finish := func() (any, error) {
		if !signed {
			return nil, errWallet("The signature is not the wallet's")
		}
		if !c.nonces.spend(nonce, c.now) {
			return nil, errWallet("The nonce has expired or been used")
		}
		proved := walletCredential(walletChains[in.Chain].id, in.PublicWalletAddress)
		proved.WalletName = in.WalletName
		return then(proved)
	}
	verify := c.settings.VerifyWallet
	if known || verify == nil {
		return finish()
	}
	proof := WalletProof{
		Chain: stepup.Chain(walletChains[in.Chain].id), Address: in.PublicWalletAddress, Network: in.Network,
		Message: in.MessageToSign, Signature: in.SignedMessage,
	}
	return pause{work: func() { signed = verify(proof) }, resume: finish}, nil
}

func (c *call) checkMessage(in walletJSON) (nonce string, err error) {
	if in.WalletName == "" || in.WalletProvider == "" {
		return "", errWallet("walletName and walletProvider are required")
	}
	match := signInMessage.FindStringSubmatch(in.MessageToSign)
	if match == nil {
		return "", errWallet("The message is not EIP-4361")
	}
	field := func(name string) string { return match[signInMessage.SubexpIndex(name)] }
	uri, uriErr := url.Parse(field("uri"))
	_, timeErr := time.Parse(time.RFC3339, field("issued"))
	switch {
	case uriErr != nil || uri.Host != field("domain") || uri.Scheme+"://"+uri.Host != c.origin():
		return "", errWallet("The message is for another origin")
	case field("environment") != c.environmentID || timeErr != nil:
		return "", errWallet("The message is for another environment, or has no valid time")
	case field("address") != in.PublicWalletAddress || field("chain") != walletChains[in.Chain].title:
		return "", errWallet("The message is for another wallet or chain")
	case !in.allowsChainID(field("network")):
		return "", errWallet("The message's Chain ID does not go with the chain and the network")
	}
	return field("nonce"), nil
}

// allowsChainID judges a message's Chain ID, which is empty if it has none.
func (in walletJSON) allowsChainID(id string) bool {
	switch in.Chain {
	case "EVM":
		_, err := strconv.ParseUint(id, 10, 64)
		return err == nil && (in.Network == "" || in.Network == id)
	case "SOL":
		return id == ""
	}
	return id == "" || id == in.Network
}

// checkSignature judges a signature. known is false where only Settings.VerifyWallet can.
func checkSignature(in walletJSON) (signed, known bool) {
	switch address := in.PublicWalletAddress; {
	case in.Chain == "SOL":
		return solanaSigned(in), true
	case in.Chain == "EVM" && common.HexToAddress(address).Hex() != address:
		return false, true
	case in.Chain == "EVM" && evmSigner(in) == address:
		return true, true
	}
	return false, false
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
	return c.proveWallet(in, c.signIn)
}

func (c *call) walletVerify() (any, error) {
	var in walletJSON
	if err := c.decode(&in); err != nil {
		return nil, err
	}
	if c.settings.CaptchaOnStepUp && len(in.RequestedScopes) > 0 {
		if err := c.checkCaptcha(in.CaptchaToken); err != nil {
			return nil, err
		}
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
	return c.proveWallet(in, func(proved credential) (any, error) {
		return c.conclude(proved, in.RequestedScopes)
	})
}
