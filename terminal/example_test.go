package terminal_test

import (
	"log"
	"os"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/terminal"
)

func ExamplePrompt() {
	cfg := stepup.Config{EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID")}

	cfg.Prompt = terminal.Prompt(reauth.Social(reauth.SocialConfig{Open: terminal.ShowURL}))
	cfg.Identity = reauth.EmailIdentity("ada@example.com", terminal.Ask)
	if _, err := stepup.New(cfg); err != nil {
		log.Fatal(err)
	}
}
