package backend_test

import (
	"net/http"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet"
)

func TestBackendIgnoresASessionKeyAndSaysThatItCannotRestore(t *testing.T) {
	r := rig.New(t)
	a := newApp(r, func(cfg *backend.Config) { cfg.Client.SessionKey = r.Cfg.SessionKey })
	var err error
	a.handle("/restore", func(req *http.Request, c *stepup.Client) error {
		_, err = wallet.Open(req.Context(), wallet.Config{Client: c, Party: r.Party(), ID: r.User.WalletID})
		return err
	})
	a.signIn().post("/restore").is(http.StatusBadRequest)
	rig.Says(t, err, "backend cannot restore")
}
