package integration

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
)

func TestAWebhookFromNodeCryptoOpens(t *testing.T) {
	const secret, share, apiKey = "dyn_secrét", `{"secretShare": "00ff", "note": "é"}`, "dyn_walletKey"
	for _, form := range []string{"pkcs1", "pkcs8"} {
		var made struct{ Body, Signature, Key string }
		cmd := exec.Command(rig.Need(t, "node"), "testdata/webhook.mjs", form, secret, share, apiKey)
		rig.OK(t, json.Unmarshal(rig.Must(cmd.Output())(t), &made))

		receiver := rig.Must(delegation.New(delegation.Config{
			EnvironmentID: "environment-1", Secret: secret,
			Key: rig.Must(delegation.ParseKey([]byte(made.Key)))(t), Store: delegation.Dir(t.TempDir()),
		}))(t)
		server := httptest.NewServer(receiver)
		t.Cleanup(server.Close)
		req := rig.Must(http.NewRequest(http.MethodPost, server.URL, strings.NewReader(made.Body)))(t)
		req.Header.Set("x-dynamic-signature-256", made.Signature)
		status, _ := rig.Do(t, server.Client().Transport, req)
		rig.Equal(t, status, http.StatusOK)

		grant := rig.Must(receiver.Grant(t.Context(), "wallet-1"))(t)
		rig.Equal(t, string(grant.Share.Bytes()), share)
		rig.Equal(t, grant.WalletAPIKey, apiKey)
		rig.Equal(t, grant.Chain, stepup.ChainSolana)
	}
}
