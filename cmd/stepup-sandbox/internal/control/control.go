// Package control serves, as JSON routes, what a Go test does with stepuptest.
// docs/testing.md lists the routes.
package control

import (
	"net/http"

	"github.com/stepup-go/stepup/internal/loopback"
	"github.com/stepup-go/stepup/stepuptest"
)

// Config is what the routes control.
type Config struct {
	Server *stepuptest.Server
	// Defaults are the settings that POST /settings starts from.
	Defaults stepuptest.Settings
	// User is a user that already exists.
	User *stepuptest.User
	// Token, if it is set, must be every request's bearer token.
	Token string
}

// Handler returns the control routes, behind their guard.
func Handler(cfg Config) http.Handler {
	known := new(directory)
	known.addUser(cfg.User)
	env, people := environment{cfg.Server, cfg.Defaults}, users{cfg.Server, known}
	keys := wallets{cfg.Server, known}

	mux := http.NewServeMux()
	for pattern, handler := range map[string]http.HandlerFunc{
		"POST /users":                  route(people.create),
		"POST /users/{id}/credentials": routeOn(known.user, addCredential),
		"POST /users/{id}/totp":        routeOn(known.user, addTOTP),
		"POST /users/{id}/passkeys":    routeOn(known.user, addPasskey),
		"POST /users/{id}/wallets":     routeOn(known.user, keys.add),
		"POST /users/{id}/sessions":    routeOn(known.user, newSession),
		"DELETE /users/{id}/sessions":  routeOn(known.user, revokeSessions),
		"POST /users/{id}/answer":      routeOn(known.user, answer),

		"GET /wallets/{id}":           routeOn(known.wallet, describeWallet),
		"POST /wallets/{id}/delegate": routeOn(known.wallet, delegate),
		"POST /wallets/{id}/revoke":   routeOn(known.wallet, revoke),
		"POST /wallets/{id}/password": routeOn(known.wallet, setPassword),
		"POST /rooms/{id}/reset":      route(keys.resetStream),
		"GET /rooms":                  route(keys.rooms),
		"POST /rooms/{id}/end":        route(keys.endRoom),
		"POST /party/sign":            route(keys.sign),
		"POST /party/exportId":        route(keys.exportID),
		"POST /party/export":          route(keys.export),

		"GET /inbox":       route(env.inbox),
		"GET /clock":       route(env.now),
		"POST /clock":      route(env.advance),
		"POST /settings":   route(env.configure),
		"POST /policies":   route(env.setPolicy),
		"POST /faults":     route(env.inject),
		"GET /requests":    route(env.requests),
		"POST /authorize":  route(env.authorize),
		"POST /trust":      route(env.trust),
		"DELETE /tokens":   action(cfg.Server.RevokeTokens),
		"POST /keys":       action(cfg.Server.RotateKey),
		"DELETE /keys/old": action(cfg.Server.DropOldKeys),
	} {
		mux.Handle(pattern, handler)
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		writeError(w, notFound("control route"))
	})
	return loopback.AllowCORS(loopback.IsOrigin, guard{cfg.Token, mux})
}
