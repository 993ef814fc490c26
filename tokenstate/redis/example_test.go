package redis_test

import (
	"encoding/hex"
	"log"
	"os"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/tokenstate/redis"
)

func ExampleNew() {
	cfg := stepup.Config{EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID")}
	key, err := hex.DecodeString(os.Getenv("STORE_KEY")) // from: openssl rand -hex 32
	if err != nil {
		log.Fatal(err)
	}

	cfg.Store, err = redis.New(redis.Config{
		Client:        goredis.NewClient(&goredis.Options{Addr: "localhost:6379"}),
		EnvironmentID: cfg.EnvironmentID,
		Account:       "trading-bot",
		Key:           key, // 32 random bytes, the same on every replica
	})
	if err != nil {
		log.Fatal(err)
	}
}
