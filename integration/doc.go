// Package integration holds the tests that need heavy dependencies or other
// programs: the OpenAPI contract, Dynamic's JavaScript client, Chromium, the
// live API, and the benchmarks against golang.org/x/oauth2. It is a module of
// its own, so that none of them reaches a user's go.mod.
package integration
