package stepuptest_test

import (
	"crypto/ecdsa"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/go-webauthn/webauthn/protocol"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/stepuptest"
)

func tokenFor(r *rig.Rig, scope stepup.Scope) string {
	return rig.Must(r.Client().Token(r.T.Context(), scope))(r.T)
}

func newPasskeyBody(r *rig.Rig) string {
	options := protocol.PublicKeyCredentialCreationOptions{Origin: stepuptest.Origin}
	rig.OK(r.T, json.Unmarshal([]byte(post(r, "GET users/passkeys/register", "").body), &options))
	made := rig.Must(new(passkey.Software).Create(r.T.Context(), options))(r.T)
	body := string(rig.Must(json.Marshal(made))(r.T))
	return `{"clientExtensionResults":{},` + strings.Replace(body[1:], "clientDataJSON", "clientDataJson", 1)
}

func TestUpdatingAContact(t *testing.T) {
	r := rig.New(t)
	taken := fmt.Sprintf(`{"email":%q}`, r.NewUser().Email)
	rig.Equal(t, post(r, "PUT users", `{"phoneNumber":"+1x"}`).Code, "invalid_sms_verification")
	rig.Equal(t, post(r, "PUT users", taken).Code, "email_already_exists")
	r.Configure(stepuptest.Settings{MergeAccounts: true, UnverifiedContacts: true})
	rig.Equal(t, post(r, "PUT users", taken).Code, "merge_accounts_invalid")

	saved := post(r, "PUT users", `{"email":"new@example.com"}`)
	rig.Equal(t, saved.NextView+" "+saved.User.Email, "done new@example.com")
	rig.Equal(t, len(saved.User.VerifiedCredentials), 2)
	rig.Equal(t, len(r.Inbox("new@example.com")), 0)
}

func TestRoutesThatOnlySomeEnvironmentsGate(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{GateUserUpdate: true})
	r.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true})
	rig.Equal(t, post(r, "PUT users", "{}").Status, 403)
	rig.Equal(t, post(r, "PUT users", "{}", elevated, tokenFor(r, "user:update")).Status, 200)
	for route, scope := range map[string]stepup.Scope{
		"DELETE users":                                  "user:delete",
		"POST waas/w/refresh":                           "wallet:refresh",
		"POST waas/w/reshare":                           "wallet:delegate",
		"POST waas/w/aleo/signRequest":                  "wallet:sign",
		"POST waas/w/aleo/viewKey/export":               "wallet:export",
		"PUT businessAccounts/b/governance":             "business_account:governance:update",
		"POST businessAccounts/b/roles":                 "business_account:role:define",
		"DELETE businessAccounts/b/roles/r":             "business_account:role:delete",
		"POST businessAccounts/b/proposals/p/approvals": "business_account:proposal:approve",
		"POST businessAccounts/b/proposals/p/veto":      "business_account:proposal:veto",
	} {
		rig.Equal(t, post(r, route, "{}").Status, 403)
		rig.Equal(t, post(r, route, "{}", elevated, tokenFor(r, scope)).Status, 501)
	}
	delegate := tokenFor(r, "wallet:delegate")
	r.SetPolicy("wallet:delegate", stepuptest.Policy{})
	rig.Equal(t, post(r, "POST waas/w/reshare", "{}", elevated, delegate).Status, 403)
}

func TestUnlinkingASocialAccountCanNeedThePrimaryWallet(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{RequirePrimaryWallet: true})
	id, token := r.Spare(), tokenFor(r, stepup.ScopeCredentialUnlink)
	unlink := func(primary string) int {
		body := fmt.Sprintf(`{"verifiedCredentialId":%q,"primaryWalletId":%q}`, id, primary)
		return post(r, rig.Unlink, body, elevated, token).Status
	}
	rig.Equal(t, fmt.Sprint(unlink(""), unlink(id), unlink(r.User.WalletID)), "422 422 200")
}

func TestSocialStateLivesFiveMinutesAndLinksASecondAccount(t *testing.T) {
	r := rig.New(t)
	r.SetPolicy(stepup.ScopeCredentialLink, stepuptest.Policy{})
	link := func(name string, after time.Duration) reply {
		post(r, "POST providers/google/initAuth", `{"state":"`+name+`"}`)
		rig.Must(r.Authorize("/provider/google/authorize?"+url.Values{
			"state": {name}, "client_id": {"sandbox-client"}, "response_type": {"code"},
			"redirect_uri": {r.URL("providers/google/redirect")},
		}.Encode(), name))(t)
		code := post(r, "POST providers/google/oauthResult", `{"state":"`+name+`"}`).Code
		r.Advance(after)
		return post(r, "POST providers/google/verify", fmt.Sprintf(`{"state":%q,"code":%q}`, name, code))
	}
	rig.Equal(t, len(link("ada", 0).User.VerifiedCredentials), 3)
	rig.Equal(t, len(link("bob", 4*time.Minute).User.VerifiedCredentials), 4)
	rig.Equal(t, link("eve", 5*time.Minute).Code, "invalid_verification")
}

// walletRequest is a wallet's proof. Without a key, its signature is made up.
type walletRequest struct {
	chain, title, address, chainID, network, rest string
	key                                           *ecdsa.PrivateKey
}

func (w walletRequest) send(r *rig.Rig, route string) reply {
	if w.chainID != "" {
		w.chainID = "Chain ID: " + w.chainID + "\n"
	}
	message := fmt.Sprintf("app.example.com wants you to sign in with your %s account:\n%s\n\n"+
		"URI: %s\nVersion: 1\n%sNonce: %s\nIssued At: 2026-01-01T00:00:00Z\nRequest ID: %s",
		w.title, w.address, stepuptest.Origin, w.chainID, post(r, "GET nonce", "").Nonce, r.EnvironmentID)
	signature := []byte{1, 2}
	if w.key != nil {
		signature = rig.Must(crypto.Sign(accounts.TextHash([]byte(message)), w.key))(r.T)
		signature[64] += 27
	}
	return post(r, route, fmt.Sprintf(`{"messageToSign":%q,"signedMessage":%q,"publicWalletAddress":%q,"chain":%q,`+
		`"network":%q,"walletName":"w","walletProvider":"browserExtension"%s}`,
		message, hexutil.Encode(signature), w.address, w.chain, w.network, w.rest))
}

func TestOtherWalletsAreJudgedByTheTestsFunction(t *testing.T) {
	const contract = "0x1111111111111111111111111111111111111111"
	r := rig.New(t)
	onBase := walletRequest{chain: "EVM", title: "Ethereum", address: contract, chainID: "8453", network: "8453"}
	rig.Equal(t, onBase.send(r, "POST wallets/signin").Status, 422)

	var seen string
	r.Configure(stepuptest.Settings{VerifyWallet: func(p stepuptest.WalletProof) bool {
		r.NewUser() // it may call the sandbox
		seen = fmt.Sprint(p.Chain, " ", p.Network, " ", p.Signature)
		return p.Address != "forged"
	}})
	for _, tc := range []struct {
		walletRequest
		status int
		seen   string
	}{
		{onBase, 200, "eip155 8453 0x0102"},
		{walletRequest{chain: "BTC", title: "Bitcoin", address: "bc1q"}, 200, "bip122  0x0102"},
		{walletRequest{chain: "TON", title: "TON", address: "0:a-b", chainID: "-239", network: "-239"}, 200, "ton -239 0x0102"},
		{walletRequest{chain: "SUI", title: "Sui", address: "forged"}, 422, "sui  0x0102"},
		{walletRequest{chain: "EVM", title: "Ethereum", address: contract, chainID: "1", network: "8453"}, 422, ""},
		{walletRequest{chain: "SUI", title: "Flow", address: "0x1"}, 422, ""},
		{walletRequest{chain: "SOL", title: "Solana", address: "1111"}, 422, ""},
	} {
		seen = ""
		rig.Equal(t, tc.send(r, "POST wallets/signin").Status, tc.status)
		rig.Equal(t, seen, tc.seen)
	}

	r.User.Add(stepup.Credential{Kind: stepup.KindWallet, Chain: "sui", Address: "0x2", Embedded: true})
	own := walletRequest{chain: "SUI", title: "Sui", address: "0x2", rest: `,"requestedScopes":["wallet:export"]`}
	rig.Equal(t, own.send(r, "POST wallets/verify").Code, "invalid_user")
}

func evmRequest(key *ecdsa.PrivateKey) walletRequest {
	address := crypto.PubkeyToAddress(key.PublicKey).Hex()
	return walletRequest{chain: "EVM", title: "Ethereum", address: address, chainID: "1", key: key}
}

func TestWalletStepUpCanNeedACaptcha(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{Captcha: "solved", CaptchaOnStepUp: true})
	w := evmRequest(rig.Must(crypto.GenerateKey())(t))
	r.User.Add(stepup.Credential{Kind: stepup.KindWallet, Chain: stepup.ChainEVM, Address: w.address})
	w.rest = `,"requestedScopes":["wallet:export"]`
	rig.Equal(t, w.send(r, "POST wallets/verify").Status, 400)
	w.rest += `,"captchaToken":"solved"`
	rig.Equal(t, w.send(r, "POST wallets/verify").Status, 200)
}

func TestAnotherUsersEmbeddedWalletCannotBeLinked(t *testing.T) {
	r := rig.New(t)
	ctx, w := t.Context(), r.User.Wallet()
	id := rig.Must(r.Party().ExportID(ctx, mpc.Job{Chain: w.Chain, Share: w.Share()}))(t)
	job := jobFor(r, w, rig.Must(r.Client().ExportWallet(ctx, stepup.ExportRequest{WalletID: w.ID, ExportID: id}))(t), nil)
	job.ExportID = id
	key := rig.Must(crypto.ToECDSA(rig.Must(r.Party().Export(ctx, job))(t)))(t)

	r.SetPolicy(stepup.ScopeCredentialLink, stepuptest.Policy{})
	r.Cfg.Session = r.NewUser().Config().Session
	rig.Equal(t, evmRequest(key).send(r, "POST verify/link").Code, "embedded_wallet_address_already_linked")
}

func TestRateLimitsSpareTheAppsRoutes(t *testing.T) {
	r := rig.New(t)
	r.Configure(stepuptest.Settings{RateLimits: true})
	for range 61 {
		req := r.Request(t.Context(), "GET users", "", "Authorization", "Bearer "+r.User.Delegation().APIToken)
		req.URL.Path = "/api/v0/environments/" + r.EnvironmentID + "/waas/" + r.User.WalletID
		status, _ := rig.Do(t, r.Cfg.Base, req)
		rig.Equal(t, status, 200)
	}
	rig.Equal(t, post(r, "GET nonce", "").Status, 200)
}
