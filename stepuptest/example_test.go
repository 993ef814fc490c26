package stepuptest_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"log"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

// The tests here are the steps of docs/testing.md.

func TestExport(t *testing.T) {
	srv := stepuptest.New(t)
	user := srv.NewUser()

	cfg := user.Config()
	cfg.Prompt = stepup.Auto(reauth.Email(user.Answer))
	client, err := stepup.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	w, err := wallet.Open(t.Context(), wallet.Config{
		Client: client, Party: srv.Party(), ID: user.WalletID, Share: user.Share(),
	})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := w.Export(t.Context()); err != nil {
		t.Fatal(err)
	}
	if sent := srv.Inbox(user.Email); len(sent) != 1 {
		t.Errorf("the export cost %d emails, want 1", len(sent))
	}
}

func TestPasskeyTokenExpires(t *testing.T) {
	srv := stepuptest.New(t)
	user := srv.NewUser()
	cfg := user.Config()

	_, authenticator, err := user.AddPasskey(stepuptest.Origin)
	if err != nil {
		t.Fatal(err)
	}
	cfg.Prompt = stepup.Auto(passkey.Method(authenticator))
	client := rig.Must(stepup.New(cfg))(t)

	srv.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true, Life: 5 * time.Minute})
	w := rig.Must(wallet.Open(t.Context(), wallet.Config{
		Client: client, Party: srv.Party(), ID: user.WalletID, Share: user.Share(),
	}))(t)
	for range 4 {
		if _, err := w.SignMessage(t.Context(), []byte("hello")); err != nil {
			t.Fatal(err)
		}
		srv.Advance(3 * time.Minute)
	}
	if proofs := srv.Requests("POST users/mfa/auth/passkey"); len(proofs) != 2 {
		t.Errorf("4 signatures cost %d proofs, want 2", len(proofs))
	}
}

func TestLostReplyIsNotResent(t *testing.T) {
	srv := stepuptest.New(t)
	user := srv.NewUser()
	cfg := user.Config()

	cfg.Prompt = stepup.Auto(reauth.Email(user.Answer))
	client, err := stepup.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	const route = "POST waas/*/privateKey/export"
	srv.Inject(stepuptest.Fault{Route: route, After: true})
	_, err = client.ExportWallet(t.Context(), stepup.ExportRequest{WalletID: user.WalletID, ExportID: "id"})
	if !errors.Is(err, stepup.ErrOutcomeUnknown) || len(srv.Requests(route)) != 1 {
		t.Errorf("got %v after %v", err, srv.Requests(route))
	}
}

func TestRevokedDelegationIsGone(t *testing.T) {
	srv := stepuptest.New(t)
	user := srv.NewUser()
	key := rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
	receiver := rig.Must(delegation.New(delegation.Config{
		EnvironmentID: srv.EnvironmentID, Secret: "the webhook's secret", Key: key, Store: delegation.Dir(t.TempDir()),
	}))(t)

	created, err := user.Wallet().Delegate("the webhook's secret", &key.PublicKey)
	if err != nil {
		t.Fatal(err)
	}
	revoked := user.Wallet().Revoke("the webhook's secret")
	for _, event := range []stepuptest.Event{created, revoked, created} {
		if err := event.Deliver(t.Context(), receiver); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := receiver.Grant(t.Context(), user.WalletID); !errors.Is(err, delegation.ErrNotDelegated) {
		t.Errorf("after a revocation, got %v", err)
	}
}

func ExampleServer_Party() {
	srv, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	defer srv.Close()
	ctx, user := context.Background(), srv.NewUser()
	client, _ := stepup.New(user.Config())

	w, _ := wallet.Open(ctx, wallet.Config{Client: client, Party: srv.Party(), ID: user.WalletID, Share: user.Share()})
	signature, err := w.SignMessage(ctx, []byte("hello"))
	fmt.Println(len(signature), err, len(srv.Rooms()))
	// Output: 65 <nil> 1
}

func ExampleNewHandler() {
	own := httptest.NewUnstartedServer(nil)
	srv, handler := stepuptest.NewHandler("http://" + own.Listener.Addr().String())
	defer srv.Close()
	own.Config.Handler = handler
	own.Start()
	defer own.Close()

	client, _ := stepup.New(srv.NewUser().Config())
	credentials, err := client.Credentials(context.Background())
	fmt.Println(credentials[0], err)
	// Output: email user1+dynamic_test@example.com <nil>
}
