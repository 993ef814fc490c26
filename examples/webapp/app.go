package main

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/wallet"
)

// app is the part of the example that a real server would have. It keeps no state.
type app struct {
	backend *backend.Backend
	// openWallet opens the user's embedded wallet. That takes their share of its
	// key, so a server can export only the wallets whose shares it holds.
	openWallet func(context.Context) (*wallet.Wallet, error)
}

func (a app) handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /api/proofs", a.backend.Proofs())
	mux.HandleFunc("GET /api/credentials", a.credentials)
	mux.HandleFunc("POST /api/export", a.export)
	mux.HandleFunc("POST /api/wallets/{address}", a.linkWallet)
	mux.HandleFunc("POST /api/passkeys", a.addPasskey)
	mux.HandleFunc("DELETE /api/credentials/{id}", a.unlink)
	mux.HandleFunc("POST /api/withdraw", a.withdraw)
	mux.HandleFunc("POST /api/signout", a.signOut)
	return a.backend.Authenticate(mux)
}

func (a app) export(w http.ResponseWriter, r *http.Request) {
	key, err := a.exportKey(r.Context())
	if err != nil {
		a.backend.Error(w, r, err)
		return
	}
	reply(w, exported{Address: key.Address(), Key: key.Text()})
}

func (a app) linkWallet(w http.ResponseWriter, r *http.Request) {
	a.backend.Link(w, r, stepup.Credential{
		Kind: stepup.KindWallet, Chain: stepup.ChainEVM, Address: r.PathValue("address"),
	})
}

func (a app) addPasskey(w http.ResponseWriter, r *http.Request) {
	a.backend.Link(w, r, stepup.Credential{Kind: stepup.KindPasskey})
}

func (a app) unlink(w http.ResponseWriter, r *http.Request) {
	if err := backend.ClientFrom(r.Context()).Unlink(r.Context(), r.PathValue("id")); err != nil {
		a.backend.Error(w, r, err)
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

func (a app) withdraw(w http.ResponseWriter, r *http.Request) {
	if err := confirmWithdrawal(r.Context(), r.FormValue("amount")); err != nil {
		a.backend.Error(w, r, err)
		return
	}
	w.WriteHeader(http.StatusNoContent) // a real app would pay here
}

func (a app) signOut(w http.ResponseWriter, r *http.Request) {
	http.SetCookie(w, sessionCookie(""))
	if err := backend.ClientFrom(r.Context()).SignOut(r.Context()); err != nil {
		a.backend.Error(w, r, err)
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

func (a app) credentials(w http.ResponseWriter, r *http.Request) {
	listed, err := listCredentials(r.Context())
	if err != nil {
		a.backend.Error(w, r, err)
		return
	}
	reply(w, listed)
}

type exported struct {
	Address string `json:"address"`
	Key     string `json:"key"`
}

func (a app) exportKey(ctx context.Context) (wallet.Key, error) {
	embedded, err := a.openWallet(ctx)
	if err != nil {
		return wallet.Key{}, err
	}
	return embedded.Export(ctx)
}

// confirmWithdrawal puts the amount in the operation, because an approval covers
// only what the operation says.
func confirmWithdrawal(ctx context.Context, typed string) error {
	amount, err := parseAmount(typed)
	if err != nil {
		return err
	}
	op := stepup.Operation{Action: "withdraw", Target: amount.String()}
	return backend.ClientFrom(ctx).Confirm(ctx, op)
}

type credential struct {
	ID       string `json:"id"`
	Label    string `json:"label"`
	Embedded bool   `json:"embedded"`
}

func listCredentials(ctx context.Context) (listed []credential, err error) {
	client := backend.ClientFrom(ctx)
	creds, credsErr := client.Credentials(ctx)
	factors, factorsErr := client.Factors(ctx)
	for _, c := range slices.Concat(creds, factors) {
		listed = append(listed, credential{c.ID, c.String(), c.Embedded})
	}
	return listed, errors.Join(credsErr, factorsErr)
}

func reply(w http.ResponseWriter, body any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // it fails only if the page has gone
}
