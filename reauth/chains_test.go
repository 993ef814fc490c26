package reauth_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/hex"
	"regexp"
	"strings"
	"testing"

	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

// fixed is a wallet on any chain and network, which always gives the same signature.
type fixed struct {
	chain                       stepup.Chain
	address, network, signature string
}

func (f fixed) Chain() stepup.Chain                                 { return f.chain }
func (f fixed) Address() string                                     { return f.address }
func (f fixed) Network() string                                     { return f.network }
func (f fixed) SignMessage(context.Context, []byte) ([]byte, error) { return []byte(f.signature), nil }

const contract = "0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed"

type walletBody struct{ SignedMessage, MessageToSign, Chain, Network string }

// summary is the chain, the network, the message's name and id for them, and the signature.
func (b walletBody) summary() string {
	named := regexp.MustCompile(`(?s)your (\w+) account:.*Version: 1\n(?:Chain ID: (\S+)\n)?Nonce`).FindStringSubmatch(b.MessageToSign)
	if named == nil {
		return "no message"
	}
	return strings.Join([]string{b.Chain, b.Network, named[1], named[2], b.SignedMessage}, "|")
}

func TestSignatureAndNetworkArePassedOn(t *testing.T) {
	zeros := func(n int) string { return string(make([]byte, n)) }
	for want, signer := range map[string]fixed{
		"EVM|1|Ethereum|1|0x" + strings.Repeat("00", 64) + "1b":   {stepup.ChainEVM, contract, "", zeros(65)},
		"EVM|1|Ethereum|1|0x" + strings.Repeat("00", 64):          {stepup.ChainEVM, contract, "", zeros(64)},
		"EVM|8453|Ethereum|8453|0x" + strings.Repeat("00", 66):    {stepup.ChainEVM, contract, "8453", zeros(66)},
		"EVM|8453|Ethereum|8453|0x" + strings.Repeat("00", 1_000): {stepup.ChainEVM, contract, "0x2105", zeros(1_000)},

		"SOL|101|Solana||" + strings.Repeat("A", 86) + "==": {stepup.ChainSolana, strings.Repeat("1", 32), "101", zeros(64)},
		"BTC||Bitcoin||H/8A":  {"bip122", "bc1qxyz", "", "\x1f\xff\x00"},
		"BTC|1|Bitcoin||H/8A": {"bip122", "bc1qxyz", "1", "H/8A"},
		"SUI|501|Sui||AAE=":   {"sui", "0xab", "501", "AAE="},
		`COSMOS|cosmoshub-4|Cosmos|cosmoshub-4|{"a": "b"}`: {"cosmos", "cosmos1xyz", "cosmoshub-4", `{"a": "b"}`},
		"TON|-239|TON|-239|s":                              {"ton", "0:ab-_/+", "-239", "s"},
		"ALGO||Algorand||s":                                {"algorand", "ABC", "", "s"},
	} {
		r := rig.New(t)
		sent := lastBody[walletBody](r, "wallets/signin")
		_ = r.Client().SignIn(t.Context(), reauth.WalletIdentity(signer)) // the sandbox refuses these signatures
		rig.Equal(t, sent.summary(), want)
	}
	for _, name := range strings.Fields("Flow Aptos Tron Stellar Eclipse Spark Aleo Tempo Midnight") {
		r := rig.New(t)
		sent := lastBody[walletBody](r, "wallets/signin")
		_ = r.Client().SignIn(t.Context(), reauth.WalletIdentity(fixed{stepup.Chain(strings.ToLower(name)), "a", "", "s"}))
		rig.Equal(t, sent.summary(), strings.ToUpper(name)+"||"+name+"||s")
	}
}

func TestWalletCannotAddLinesToTheMessageOrSendRawBytesAsText(t *testing.T) {
	r := rig.New(t)
	for _, signer := range []fixed{
		{"sui", "0xab\nURI: x", "", "s"}, {"sui", "", "", "s"}, {"sui", strings.Repeat("a", 257), "", "s"},
		{"cosmos", "a", "1\nResources:", "s"}, {stepup.ChainEVM, contract, "base", "s"}, {"sui", "0xab", "", "\x00\xff"},
	} {
		rig.Is(t, r.Client().SignIn(t.Context(), reauth.WalletIdentity(signer)), stepup.ErrInvalidInput)
	}
	rig.Is(t, r.Client().SignIn(t.Context(), reauth.WalletIdentity(fixed{"starknet", "0xab", "", "s"})), stepup.ErrNoMethod)
	r.Count("POST wallets/signin", 0)
}

func TestSplitSignatureIsReadAsWalletsWriteIt(t *testing.T) {
	r := rig.New(t)
	finish := func(signer reauth.Signer, write func([]byte) string) error {
		c, id := r.Client(), stepup.Identity{Credential: reauth.WalletIdentity(signer).Credential, Method: reauth.Wallet()}
		pending := rig.Must(c.BeginSignIn(t.Context(), id))(t)
		return c.Finish(t.Context(), pending, id.Method, write(rig.Must(signer.SignMessage(t.Context(), []byte(pending.Data())))(t)))
	}
	quotedHex := func(b []byte) string { return `"0X` + strings.ToUpper(hex.EncodeToString(b)) + "\"\r\n" }
	for _, write := range []func([]byte) string{base58.Encode, base64.StdEncoding.EncodeToString, base64.URLEncoding.EncodeToString, quotedHex} {
		rig.OK(t, finish(solanaSigner(t), write))
	}
	rig.OK(t, finish(evmSigner(t), quotedHex))
	for _, signer := range []reauth.Signer{evmSigner(t), solanaSigner(t)} {
		for _, answer := range []string{"", "0x123", "signature", string(bytes.Repeat([]byte("11"), 32<<10+1))} {
			rig.Is(t, finish(signer, func([]byte) string { return answer }), stepup.ErrInvalidInput)
		}
	}
	r.Count("POST wallets/signin", 5)
}

func TestWalletStepUpSendsACaptcha(t *testing.T) {
	r, signer := rig.New(t), evmSigner(t)
	r.User.Add(reauth.WalletIdentity(signer).Credential)
	r.Configure(stepuptest.Settings{Captcha: "solved", CaptchaOnStepUp: true})
	r.Cfg.Captcha = func(context.Context) (string, error) { return "solved", nil }
	rig.OK(t, r.Export(t.Context(), r.With(reauth.Wallet(signer))))
}

// onlyOn makes the sandbox accept any signature, on one network.
func onlyOn(r *rig.Rig, network string) {
	r.Configure(stepuptest.Settings{VerifyWallet: func(p stepuptest.WalletProof) bool { return p.Network == network }})
}

func TestSmartContractAndOtherWalletsLinkAndStepUp(t *testing.T) {
	for _, signer := range []fixed{
		{stepup.ChainEVM, contract, "8453", strings.Repeat("s", 200)}, {"bip122", "bc1qxyz", "", "H/8A"}, {"cosmos", "cosmos1xyz", "cosmoshub-4", "s"},
	} {
		r := rig.New(t)
		onlyOn(r, signer.network)
		rig.Equal(t, rig.Must(r.Client().Link(t.Context(), reauth.WalletIdentity(signer)))(t).Chain, signer.chain)
		rig.OK(t, r.Export(t.Context(), r.With(reauth.Wallet(signer))))
	}
}

func TestDynamicsOwnSmartContractWalletProvesNothing(t *testing.T) {
	r, signer := rig.New(t), fixed{stepup.ChainEVM, contract, "8453", "s"}
	onlyOn(r, signer.network)
	r.User.Add(stepup.Credential{Kind: stepup.KindWallet, Chain: signer.chain, Address: contract, Embedded: true})
	rig.Is(t, r.Export(t.Context(), r.With(reauth.Wallet(signer))), stepup.ErrNoMethod)
}

func TestDynamicsOwnSmartContractWalletIsKnownByItsProviderOrItsName(t *testing.T) {
	for fields, want := range map[string]bool{
		`"wallet_name":"other","wallet_provider":"smartContractWallet"`: false,
		`"wallet_name":"zerodev"`:                                    false,
		`"wallet_name":"other","wallet_provider":"browserExtension"`: true,
	} {
		r := rig.New(t)
		r.Inject(stepuptest.Fault{Route: "GET users", Status: 200, Body: `{"verifiedCredentials":[
			{"id":"w","format":"blockchain","chain":"eip155","address":"` + contract + `",` + fields + `}]}`})
		rig.Equal(t, reauth.Wallet().Accepts(rig.Must(r.Client().Credentials(t.Context()))(t)[0]), want)
	}
}

func TestSplitProofRemembersItsNetwork(t *testing.T) {
	r := rig.New(t)
	onlyOn(r, "8453")
	r.User.Add(stepup.Credential{Kind: stepup.KindWallet, Chain: stepup.ChainEVM, Address: contract})
	c := r.Client()
	ch := rig.Must(c.Check(t.Context(), stepup.ScopeWalletExport))(t)
	finish := func(begin stepup.Method) error {
		var pending stepup.Pending
		rig.OK(t, pending.UnmarshalText(rig.Must(rig.Must(ch.Begin(t.Context(), ch.Credentials[1], begin))(t).MarshalText())(t)))
		return c.Finish(t.Context(), rig.Must(c.Resend(t.Context(), &pending, reauth.Wallet()))(t), reauth.Wallet(), "0xabcd")
	}
	rig.Says(t, finish(reauth.Wallet()), "not the wallet's")
	rig.OK(t, finish(reauth.WalletOn("0x2105")), r.Export(t.Context(), c))
	r.Prompted(0)
	rig.Is(t, rig.Err(ch.Begin(t.Context(), ch.Credentials[1], reauth.WalletOn("Base"))), stepup.ErrInvalidInput)
}
