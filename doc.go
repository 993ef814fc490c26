// Package stepup is a headless client for Dynamic's step-up authentication.
//
// Before a sensitive call, such as exporting a wallet's key or unlinking a
// credential, Dynamic wants the user to prove their identity again, and grants
// a short-lived token for that scope. A [Client] spots the need, runs your
// [Prompt], attaches the token, and spends a single-use token exactly once:
//
//	client, err := stepup.New(stepup.Config{
//		EnvironmentID: env,
//		Session:       jwt,
//		Prompt:        stepup.Auto(mfa.TOTP(ask), reauth.Email(ask)),
//	})
//	err = client.Unlink(ctx, id)             // checks, prompts, attaches
//	resp, err := client.HTTPClient().Do(req) // so does any request to Dynamic
//
// The packages mfa and reauth have the methods of proof, terminal has a ready
// prompt, and stepuptest has a sandbox to test against.
//
// The package has not been run against Dynamic's live API, and it does no MPC:
// exporting and signing return the [Room] that Dynamic's own library joins.
package stepup
