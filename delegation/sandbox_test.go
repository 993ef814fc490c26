package delegation_test

import (
	"crypto/rsa"
	"net/http/httptest"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
)

func TestAGrantFromTheSandboxSignsUntilItIsRevoked(t *testing.T) {
	r, ctx := rig.New(t), t.Context()
	r.Cfg.Session = ""
	client, cfg := r.Client(), config(t, delegation.Dir(t.TempDir()))
	cfg.EnvironmentID = r.EnvironmentID
	a := start(t, cfg)
	server := httptest.NewServer(a)
	defer server.Close()

	w := rig.Must(r.User.AddWallet(stepup.ChainSolana))(t)
	delegated := rig.Must(w.Delegate(secret, cfg.Key.Public().(*rsa.PublicKey)))(t)
	rig.OK(t, delegated.Post(ctx, server.URL))
	grant := rig.Must(a.Grant(ctx, w.ID))(t)
	rig.Equal(t, [2]string{grant.Address, grant.UserID}, [2]string{w.Address, r.User.ID})

	access := stepup.Delegation{APIToken: w.Delegation().APIToken, WalletAPIKey: grant.WalletAPIKey}
	path := rig.Must(client.EmbeddedWallet(ctx, w.ID, access))(t).Path
	room := rig.Must(client.OpenSigningRoom(ctx, stepup.SignRequest{WalletID: w.ID, Message: "01", Delegation: access}))(t)
	defer room.Close()
	job := mpc.Job{Chain: grant.Chain, Share: grant.Share, Path: path, RoomID: room.ID, Message: []byte{1}}
	rig.Equal(t, len(rig.Must(r.Party().Sign(ctx, job))(t)), 64)

	rig.OK(t, w.Revoke(secret).Post(ctx, server.URL), delegated.Post(ctx, server.URL))
	rig.Is(t, a.Check(ctx, grant), delegation.ErrNotDelegated)
}
