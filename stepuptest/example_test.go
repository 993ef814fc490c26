package stepuptest_test

import (
	"errors"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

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
