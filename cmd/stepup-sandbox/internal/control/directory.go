package control

import (
	"sync"

	"github.com/stepup-go/stepup/stepuptest"
)

// directory finds by id the users and wallets that the control routes have made.
type directory struct{ users, wallets sync.Map }

func (d *directory) addUser(u *stepuptest.User) {
	d.users.Store(u.ID, u)
	d.addWallet(u.Wallet())
}

func (d *directory) addWallet(w *stepuptest.Wallet) { d.wallets.Store(w.ID, w) }

func (d *directory) user(id string) (*stepuptest.User, error) {
	if u, ok := d.users.Load(id); ok {
		return u.(*stepuptest.User), nil
	}
	return nil, notFound("user among those that POST /users made")
}

func (d *directory) wallet(id string) (*stepuptest.Wallet, error) {
	if w, ok := d.wallets.Load(id); ok {
		return w.(*stepuptest.Wallet), nil
	}
	return nil, notFound("wallet among those that the control routes made")
}
