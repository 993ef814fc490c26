package main

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/bot"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

const signRoute = "POST waas/*/delegatedAccess/signMessage"

// world is the sandbox, and the app's users in it.
type world struct {
	*stepuptest.Server
	secret    string
	shareKey  *rsa.PrivateKey
	assertion reauth.AssertionKey
	subjects  map[string]string // the app's own id for each of Dynamic's users
	wallets   []*stepuptest.Wallet
}

// sandboxEnvironment enforces wallet:sign, so the bot must prove each owner's identity.
// The owners signed in through the app's own auth, so the app can vouch for them.
func sandboxEnvironment(singleUse bool) (*environment, error) {
	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	sandbox.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, SingleUse: singleUse})
	w := &world{Server: sandbox, secret: rand.Text(), subjects: map[string]string{}}
	var dir string
	if err = w.populate(); err == nil {
		dir, err = os.MkdirTemp("", "stepup-bot")
	}
	if err != nil {
		sandbox.Close()
		return nil, err
	}
	return &environment{
		bot: bot.Config{
			Client: sandbox.Config(), APIToken: w.wallets[0].Delegation().APIToken,
			Party: sandbox.Party(), Owner: w.owner,
		},
		webhook: delegation.Config{
			EnvironmentID: sandbox.EnvironmentID, Secret: w.secret, Key: w.shareKey, Store: delegation.Dir(dir),
		},
		address:     "127.0.0.1:0",
		relay:       strings.Split(sandbox.BaseURL, "/")[2], // so that -node reaches no other machine
		rounds:      4,
		pause:       200 * time.Millisecond,
		beforeRound: w.beforeRound,
		report:      w.report,
		close: func() {
			sandbox.Close()
			_ = os.RemoveAll(dir)
		},
	}, nil
}

func (w *world) populate() error {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return err
	}
	w.assertion = reauth.AssertionKey{Signer: private, KeyID: "key-1", Issuer: "https://app.example.com"}
	w.Trust(w.assertion.KeyID, w.assertion.Issuer, public)
	for _, subject := range []string{"customer-1", "customer-2", "customer-3"} {
		user := w.NewUser()
		user.Add(stepup.Credential{Kind: stepup.KindExternal, Username: subject})
		solana, err := user.AddWallet(stepup.ChainSolana)
		if err != nil {
			return err
		}
		w.subjects[user.ID], w.wallets = subject, append(w.wallets, user.Wallet(), solana)
	}
	w.shareKey, err = rsa.GenerateKey(rand.Reader, 2048)
	return err
}

// owner lets the bot sign in as an owner, and step up, by the app's own word.
func (w *world) owner(_ context.Context, userID string, cfg *stepup.Config) error {
	cfg.Identity = reauth.ExternalIdentity(w.subjects[userID], w.assertion.Sign)
	cfg.Prompt = stepup.Auto(reauth.Assertion(w.assertion.Sign))
	return nil
}

func (w *world) beforeRound(ctx context.Context, n int, webhookURL string) error {
	switch n {
	case 1:
		fmt.Println("  [sandbox] Three owners delegate two wallets each. Dynamic will fail one signature.")
		w.Inject(stepuptest.Fault{Route: "POST waas/" + w.wallets[0].ID + "/*/*", Status: http.StatusServiceUnavailable})
		for _, wallet := range w.wallets {
			event, err := wallet.Delegate(w.secret, &w.shareKey.PublicKey)
			if err == nil {
				err = event.Post(ctx, webhookURL)
			}
			if err != nil {
				return err
			}
		}
	case 3:
		fmt.Println("  [sandbox] An owner revokes", w.wallets[5].Address)
		return w.wallets[5].Revoke(w.secret).Post(ctx, webhookURL)
	}
	return nil
}

func (w *world) report() {
	fmt.Println("\nRooms asked for:", len(w.Requests(signRoute)))
	fmt.Println("Sign-ins:       ", len(w.Requests("POST externalAuth/signin")))
	fmt.Println("Proofs:         ", len(w.Requests("POST externalAuth/verify")))
	fmt.Println(demo.StandIn)
}
