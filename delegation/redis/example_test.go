package redis_test

import (
	"log"
	"net/http"
	"os"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/delegation/redis"
)

func ExampleNew() {
	key, err := delegation.ParseKey([]byte(os.Getenv("DYNAMIC_DELEGATION_KEY")))
	if err != nil {
		log.Fatal(err)
	}
	receiver, err := delegation.New(delegation.Config{
		EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID"),
		Secret:        os.Getenv("DYNAMIC_WEBHOOK_SECRET"),
		Key:           key,
		Store:         redis.New(goredis.NewClient(&goredis.Options{Addr: "localhost:6379"})),
	})
	if err != nil {
		log.Fatal(err)
	}
	http.Handle("/webhooks/dynamic", receiver)
}

// A webhook is answered only once Redis's one replica has it, so a failover loses none.
func ExampleNewReplicated() {
	client := goredis.NewFailoverClient(&goredis.FailoverOptions{
		MasterName:    "delegations",
		SentinelAddrs: []string{"localhost:26379"},
	})
	store := redis.NewReplicated(client, 1)

	key, err := delegation.ParseKey([]byte(os.Getenv("DYNAMIC_DELEGATION_KEY")))
	if err != nil {
		log.Fatal(err)
	}
	receiver, err := delegation.New(delegation.Config{
		EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID"),
		Secret:        os.Getenv("DYNAMIC_WEBHOOK_SECRET"),
		Key:           key,
		Store:         store,
	})
	if err != nil {
		log.Fatal(err)
	}
	http.Handle("/webhooks/dynamic", receiver)
}
