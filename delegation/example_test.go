package delegation_test

import (
	"log"
	"log/slog"
	"net/http"
	"os"

	"github.com/stepup-go/stepup/delegation"
)

func ExampleNew() {
	key, err := delegation.ParseKey([]byte(os.Getenv("DYNAMIC_DELEGATION_PRIVATE_KEY")))
	if err != nil {
		log.Fatal(err)
	}
	receiver, err := delegation.New(delegation.Config{
		EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID"),
		Secret:        os.Getenv("DYNAMIC_WEBHOOK_SECRET"),
		Key:           key,
		Store:         delegation.Dir("/var/lib/bot/delegations"),
		Logger:        slog.Default(),
	})
	if err != nil {
		log.Fatal(err)
	}
	http.Handle("/webhooks/dynamic", receiver)
}
