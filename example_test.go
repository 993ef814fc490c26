package stepup_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/mfa"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// signedIn returns a sandbox, a user of it, and a client that answers its own prompts.
func signedIn() (*stepuptest.Server, *stepuptest.User, *stepup.Client) {
	sandbox := must(stepuptest.Start("127.0.0.1:0"))
	user := sandbox.NewUser()
	cfg := user.Config()
	cfg.Prompt = stepup.Auto(mfa.TOTP(user.Answer), reauth.Email(user.Answer))
	return sandbox, user, must(stepup.New(cfg))
}

func ExampleNew() {
	sandbox, user, _ := signedIn()
	defer sandbox.Close()
	env, jwt, ask := sandbox.EnvironmentID, user.Config().Session, user.Answer

	client, err := stepup.New(stepup.Config{
		EnvironmentID: env,
		Session:       jwt,
		Prompt:        stepup.Auto(mfa.TOTP(ask), reauth.Email(ask)),
		BaseURL:       sandbox.BaseURL, // leave it out for Dynamic itself
	})
	check(err)
	fmt.Println(must(client.Credentials(context.Background()))[0])
	// Output: email user1+dynamic_test@example.com
}

func ExampleClient_ExportWallet() {
	sandbox, user, client := signedIn()
	defer sandbox.Close()

	room, err := client.ExportWallet(context.Background(), stepup.ExportRequest{WalletID: user.WalletID, ExportID: "from the MPC library"})
	check(err)
	defer room.Close()
	fmt.Println(len(room.ServerKeygenIDs), "party is waiting")
	// Output: 1 party is waiting
}

func ExampleClient_OpenSigningRoom() {
	sandbox, user, client := signedIn()
	defer sandbox.Close()
	ctx, walletID, hash := context.Background(), user.WalletID, make([]byte, 32)
	apiToken, walletKey := user.Delegation().APIToken, user.Delegation().WalletAPIKey

	room, err := client.OpenSigningRoom(ctx, stepup.SignRequest{
		WalletID:    walletID,
		Bytes:       hash,
		IsFormatted: true,
		Delegation:  stepup.Delegation{APIToken: apiToken, WalletAPIKey: walletKey},
	})
	check(err)
	defer room.Close()
	sandbox.EndRoom(room.ID, "")
	fmt.Println(room.Wait(ctx))
	// Output: <nil>
}

func ExampleClient_Link() {
	sandbox, user, client := signedIn()
	defer sandbox.Close()
	ctx, ask := context.Background(), user.Answer

	cred, err := client.Link(ctx, reauth.EmailIdentity("ada@example.com", ask))
	check(err)
	err = client.Unlink(ctx, cred.ID)
	fmt.Println(cred, err)
	// Output: email ada@example.com <nil>
}

func ExampleClient_Elevate() {
	sandbox, _, client := signedIn()
	defer sandbox.Close()
	ctx := context.Background()

	err := client.Elevate(ctx, stepup.ScopeCredentialLink, stepup.ScopeCredentialUnlink)
	check(err)
	fmt.Println(must(client.Check(ctx, stepup.ScopeCredentialUnlink)) == nil)
	// Output: true
}

func ExampleWithScope() {
	sandbox, user, client := signedIn()
	defer sandbox.Close()
	ctx, body := context.Background(), strings.NewReader("{}")
	url := sandbox.BaseURL + "/sdk/" + sandbox.EnvironmentID + "/waas/" + user.WalletID + "/refresh"

	ctx = stepup.WithScope(ctx, "wallet:refresh")
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, body)
	check(err)
	resp, err := client.HTTPClient().Do(req)
	check(err)
	defer resp.Body.Close()
	fmt.Println("sent with a token:", sandbox.Requests("POST waas/*/refresh")[0].TokenID != "")
	// Output: sent with a token: true
}

func ExamplePrompt() {
	sandbox, user, _ := signedIn()
	defer sandbox.Close()
	cfg, ask := user.Config(), user.Answer

	cfg.Prompt = func(ctx context.Context, ch *stepup.Challenge) error {
		fmt.Println("Confirm that you want to", ch.Operation)
		return stepup.Auto(mfa.TOTP(ask), reauth.Email(ask))(ctx, ch)
	}
	must(must(stepup.New(cfg)).RegisterTOTP(context.Background()))
	// Output: Confirm that you want to add an authenticator app
}

func ExampleClient_Finish() {
	sandbox, user, _ := signedIn()
	defer sandbox.Close()
	ctx, client := context.Background(), must(stepup.New(user.Config()))
	request := stepup.ExportRequest{WalletID: user.WalletID, ExportID: "id"}
	var saved []byte

	// The first request: with no Prompt, the error carries the challenge.
	_, err := client.ExportWallet(ctx, request)
	if needed, ok := errors.AsType[*stepup.ChallengeError](err); ok {
		ch, email := needed.Challenge, reauth.Email(nil)
		i := slices.IndexFunc(ch.Credentials, email.Accepts) // -1 for a user with MFA: offer that instead
		pending, err := ch.Begin(ctx, ch.Credentials[i], email)
		check(err)
		saved, err = pending.MarshalText() // keep it in the visitor's server-side session
		check(err)
	}

	client, code := must(stepup.New(user.Config())), sandbox.Inbox(user.Email)[0].Code

	// The second request, in any process: finish the proof, and call again.
	var pending stepup.Pending
	check(pending.UnmarshalText(saved))
	check(client.Finish(ctx, &pending, reauth.Email(nil), code))
	room, err := client.ExportWallet(ctx, request)
	check(err)
	fmt.Println(room.Close())
	// Output: <nil>
}

func ExampleClient_SignIn() {
	sandbox, user, _ := signedIn()
	defer sandbox.Close()
	ctx, client := context.Background(), must(stepup.New(sandbox.Config()))

	check(client.SignIn(ctx, reauth.EmailIdentity(user.Email, user.Answer)))
	fmt.Println(must(client.Session(ctx)) != "", client.SignOut(ctx))
	// Output: true <nil>
}

func ExampleAPIError() {
	sandbox, _, client := signedIn()
	defer sandbox.Close()
	sandbox.Inject(stepuptest.Fault{Status: 429, Header: http.Header{"Retry-After": {"90"}}})
	_, err := client.Credentials(context.Background())

	if refusal, ok := errors.AsType[*stepup.APIError](err); ok && errors.Is(err, stepup.ErrRateLimited) {
		fmt.Println("try again in", refusal.RetryAfter)
	}
	// Output: try again in 1m30s
}
