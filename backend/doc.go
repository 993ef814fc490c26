// Package backend lets an HTTP server act for users who signed in with Dynamic,
// and ask them to prove their identity again before a sensitive action.
//
// Each request from a page carries the user's session, which is a JWT.
// [Backend.Authenticate] verifies it, and [ClientFrom] then gives a handler a
// client for that user. A handler makes its call and passes any error to
// [Backend.Error]. If the call needs a proof, that reply is a challenge: the page
// answers it at [Backend.Proofs], and repeats its request.
//
// Guard the app's own actions with [stepup.Client.Confirm], and with nothing
// else. Elevate, Check and Token succeed whenever the client has a token, without
// verifying it, and a page can supply that token. To guard money, also set
// [stepup.Config.ConfirmMinAge]: without it, a stolen session can probably pass.
//
// Tokens and challenges are kept in memory. A server with several replicas keeps
// them in Redis, through the package backend/redis.
package backend
