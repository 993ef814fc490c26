package keyring_test

import (
	"context"
	"log"
	"os"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/tokenstate/keyring"
)

func ExampleNew() {
	ctx, cfg := context.Background(), stepup.Config{EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID")}

	store, err := keyring.New(keyring.Config{EnvironmentID: cfg.EnvironmentID, Account: "default"})
	if err != nil {
		log.Fatal(err)
	}
	cfg.Store = store
	cfg.DeviceKey, err = store.DeviceKey(ctx) // only for device registration
	if err != nil {
		log.Fatal(err)
	}
}
