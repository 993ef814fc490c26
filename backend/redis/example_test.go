package redis_test

import (
	"encoding/hex"
	"log"
	"os"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/backend/redis"
)

func ExampleNew() {
	cfg := backend.Config{Client: stepup.Config{EnvironmentID: "your-environment-id", Origin: "https://app.example.com"}}

	key, err := hex.DecodeString(os.Getenv("STEPUP_KEY")) // from: openssl rand -hex 32
	if err != nil {
		log.Fatal(err)
	}
	cfg.Store, err = redis.New(redis.Config{
		Client: goredis.NewClient(&goredis.Options{Addr: "localhost:6379"}),
		Key:    key,
	})
	if err != nil {
		log.Fatal(err)
	}

	if _, err := backend.New(cfg); err != nil {
		log.Fatal(err)
	}
}
