package stepup_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"time"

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
	ctx, request := context.Background(), stepup.ExportRequest{WalletID: user.WalletID, ExportID: "id"}
	methods := map[stepup.Kind]stepup.Method{
		stepup.KindEmail: reauth.Email(nil), // nil, because the answer is given to Finish
		stepup.KindTOTP:  mfa.TOTP(nil),
	}
	var saved []byte // keep it on the server

	begin := func(client *stepup.Client) error {
		var pending *stepup.Pending
		// The first request: with no Prompt, the error carries the challenge.
		_, err := client.ExportWallet(ctx, request)
		if needed, ok := errors.AsType[*stepup.ChallengeError](err); ok {
			for _, cred := range needed.Challenge.Credentials {
				if method, ok := methods[cred.Kind]; ok {
					pending, err = needed.Challenge.Begin(ctx, cred, method) // sends any code
					break
				}
			}
		}
		if err != nil {
			return err
		}
		if pending != nil {
			saved, err = pending.MarshalText()
		}
		return err
	}
	finish := func(client *stepup.Client, code string) error {
		pending := new(stepup.Pending)
		if err := pending.UnmarshalText(saved); err != nil {
			return err
		}
		// The second request, in any process: finish the proof, and call again.
		if err := client.Finish(ctx, pending, methods[pending.Credential().Kind], code); err != nil {
			return err // after ErrInvalidCode, the same Pending takes another code
		}
		room, err := client.ExportWallet(ctx, request)
		if err != nil {
			return err
		}
		return room.Close()
	}

	check(begin(must(stepup.New(user.Config()))))
	fmt.Println("by email:", finish(must(stepup.New(user.Config())), sandbox.Inbox(user.Email)[0].Code))

	user.AddTOTP() // from now on, the challenge offers no email
	check(begin(must(stepup.New(user.Config()))))
	code := must(user.Answer(ctx, stepup.CodeRequest{Credential: stepup.Credential{Kind: stepup.KindTOTP}}))
	fmt.Println("by authenticator app:", finish(must(stepup.New(user.Config())), code))
	// Output:
	// by email: <nil>
	// by authenticator app: <nil>
}

func ExampleClient_ResumeChallenge() {
	sandbox, user, _ := signedIn()
	defer sandbox.Close()
	ctx, op := context.Background(), stepup.Operation{Action: "close", Target: "your account"}

	// One request meets the challenge, and saves it on the server.
	err := must(stepup.New(user.Config())).Confirm(ctx, op)
	needed, ok := errors.AsType[*stepup.ChallengeError](err)
	if !ok {
		fmt.Println("no challenge:", err)
		return
	}
	saved, err := needed.Challenge.Save()
	check(err)

	// A later request, in any process, takes it up for the same user.
	client := must(stepup.New(user.Config()))
	challenge, err := client.ResumeChallenge(ctx, saved)
	check(err)
	fmt.Println("Confirm that you want to", challenge.Operation)
	check(stepup.Auto(mfa.TOTP(user.Answer), reauth.Email(user.Answer))(ctx, challenge))

	fmt.Println("passes:", client.Confirm(ctx, op) == nil)
	fmt.Println("passes again:", client.Confirm(ctx, op) == nil)
	// Output:
	// Confirm that you want to close your account
	// passes: true
	// passes again: false
}

func ExampleClient_Confirm() {
	sandbox, user, client := signedIn()
	defer sandbox.Close()
	ctx := context.Background()

	op := stepup.Operation{Action: "withdraw", Target: "25 USDC to ada.eth"}
	if err := client.Confirm(ctx, op); err != nil {
		fmt.Println("not confirmed:", err)
		return
	}
	fmt.Println("confirmed, after", len(sandbox.Inbox(user.Email)), "emailed code")
	// Output: confirmed, after 1 emailed code
}

func ExampleNewPacer() {
	sandbox, user, _ := signedIn()
	defer sandbox.Close()
	cfg := user.Config()

	pacer := stepup.NewPacer() // one for the whole process
	cfg.Pacer = pacer          // in the Config of every client

	_, err := must(stepup.New(cfg)).Credentials(context.Background())
	fmt.Println(err)
	// Output: <nil>
}

// A call that the pacer cannot send before its deadline fails at once.
func ExampleNewPacer_deadline() {
	sandbox, user, _ := signedIn()
	defer sandbox.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()

	pacer := stepup.NewPacer(stepup.Limit{Requests: 2, Per: time.Hour})
	for range 3 {
		cfg := user.Config()
		cfg.Pacer = pacer
		_, err := must(stepup.New(cfg)).Credentials(ctx)
		fmt.Println("rate limited:", errors.Is(err, stepup.ErrRateLimited))
	}
	// Output:
	// rate limited: false
	// rate limited: false
	// rate limited: true
}

func ExampleSignInError() {
	sandbox, user, _ := signedIn()
	defer sandbox.Close()
	sandbox.Configure(stepuptest.Settings{RequiredFields: []string{"firstName"}})
	ctx, client := context.Background(), must(stepup.New(sandbox.Config()))
	email, ask := user.Email, user.Answer

	err := client.SignIn(ctx, reauth.EmailIdentity(email, ask))
	if unfinished, ok := errors.AsType[*stepup.SignInError](err); ok && len(unfinished.Fields) > 0 {
		fmt.Println("missing:", unfinished.Fields)
		err = client.UpdateProfile(ctx, map[string]string{"firstName": "Ada"})
	}
	check(err)
	fmt.Println("signed in:", must(client.Session(ctx)) != "")
	// Output:
	// missing: [firstName]
	// signed in: true
}

func ExampleConfig_logger() {
	cfg := stepup.Config{EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID")}
	cfg.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	if _, err := stepup.New(cfg); err != nil {
		fmt.Println(err)
	}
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
