package delegation_test

import (
	"crypto/rsa"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
)

func TestAGrantFromTheSandboxSignsUntilItIsRevoked(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	cfg := config(t, delegation.Dir(t.TempDir()))
	cfg.EnvironmentID = r.EnvironmentID
	a := start(t, cfg)
	server := httptest.NewServer(a)
	defer server.Close()

	w := rig.Must(r.User.AddWallet(stepup.ChainSolana))(t)
	delegated := rig.Must(w.Delegate(secret, cfg.Key.Public().(*rsa.PublicKey)))(t)
	rig.OK(t, delegated.Post(ctx, server.URL))
	grant := rig.Must(a.Grant(ctx, w.ID))(t)
	rig.Equal(t, [2]string{grant.Address, grant.UserID}, [2]string{w.Address, r.User.ID})

	signWith(t, r, w.Delegation().APIToken, grant)

	rig.OK(t, w.Revoke(secret).Post(ctx, server.URL), delegated.Post(ctx, server.URL))
	rig.Is(t, a.Check(ctx, grant), delegation.ErrNotDelegated)
}

func signWith(t *testing.T, r *rig.Rig, apiToken string, grant delegation.Grant) {
	r.Cfg.Session = ""
	client, ctx := r.Client(), t.Context()
	access := stepup.Delegation{APIToken: apiToken, WalletAPIKey: grant.WalletAPIKey}
	path := rig.Must(client.EmbeddedWallet(ctx, grant.WalletID, access))(t).Path
	room := rig.Must(client.OpenSigningRoom(ctx, stepup.SignRequest{WalletID: grant.WalletID, Message: "01", Delegation: access}))(t)
	defer room.Close()
	job := mpc.Job{Chain: grant.Chain, Share: grant.Share, Path: path, RoomID: room.ID, Message: []byte{1}}
	rig.Equal(t, len(rig.Must(r.Party().Sign(ctx, job))(t)), 64)
}

// Only this sandbox's own share can sign, so its values are put in the sample's fields.
func TestARecordOfAnEarlierReleaseSignsBeforeAndAfterRewrap(t *testing.T) {
	r, ctx, store := rig.New(t), t.Context(), delegation.Dir(t.TempDir())
	w := rig.Must(r.User.AddWallet(stepup.ChainSolana))(t)
	delegated := rig.Must(w.Delegate(secret, sampleKey(t).Public().(*rsa.PublicKey)))(t)
	var event, record object
	rig.OK(t, json.Unmarshal(delegated.Body, &event), json.Unmarshal(sample(t, "delegated-v1-638bd47.json"), &record))
	for field, source := range map[string]string{
		"walletId": "walletId", "chain": "chain", "address": "publicKey",
		"share": "encryptedDelegatedShare", "walletApiKey": "encryptedWalletApiKey",
	} {
		record[field] = dataOf(event)[source]
	}
	name := fmt.Sprintf("%s.%x", environment, sha256.Sum256([]byte(w.ID)))
	rig.Must(store.Swap(ctx, name, nil, rig.Must(json.Marshal(record))(t)))(t)

	signWith(t, r, w.Delegation().APIToken, rig.Must(on(t, store).Grant(ctx, w.ID))(t))
	rig.Equal(t, withKeys(t, store, newKey(), sampleKey(t)).rewrap(), 1)
	signWith(t, r, w.Delegation().APIToken, rig.Must(withKeys(t, store, newKey()).Grant(ctx, w.ID))(t))
}
