package backend_test

import (
	"context"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/backend/redis"
	"github.com/stepup-go/stepup/internal/rig"
)

// onRedis returns a store that connects with these options, and its client.
func onRedis(t *testing.T, options goredis.Options) (backend.Store, *goredis.Client) {
	client := goredis.NewClient(&options)
	t.Cleanup(func() { _ = client.Close() })
	return rig.Must(redis.New(redis.Config{Client: client, Key: make([]byte, 32)}))(t), client
}

func TestRedisThatIsFullOrFrozenStopsNoReadOrSignOut(t *testing.T) {
	for _, command := range [][]any{{"CONFIG", "SET", "maxmemory", 1}, {"CLIENT", "PAUSE", 60_000}} {
		store, client := onRedis(t, goredis.Options{Addr: rig.StartRedis(t).Addr})
		a := newApp(rig.New(t), withStore(store))
		a.handleWithin(4 * time.Second)
		p := a.signIn()
		p.prove(p.post("/withdraw/5"), stepup.KindEmail)
		rig.OK(t, client.Do(t.Context(), command...).Err())
		p.post("/timed/credentials").is(200)
		p.post("/timed/signout").is(200)
		p.on(newApp(a.Rig)).post("/credentials").is(401)
	}
}

// The reply to the write of an approval is lost. Before go-redis sends that write again,
// another replica spends the approval, and Redis evicts keys.
func TestApprovalWhoseWriteIsResentPaysOnce(t *testing.T) {
	addr := rig.StartRedis(t).Addr
	for _, evicted := range []string{"none", "*receipt*", "*tokens:*", "*"} {
		r, network := rig.New(t), new(rig.LossyNetwork)
		lossy, _ := onRedis(t, goredis.Options{Addr: addr, Dialer: network.Dial})
		store, admin := onRedis(t, goredis.Options{Addr: addr})
		p, paid := newApp(r, withStore(store), withPageConfirms).signIn(), 0
		withdraw := func() {
			if p.post("/withdraw/5").status == 200 {
				paid++
			}
		}
		ch := p.post("/withdraw/5")
		token := p.ownToken(userUpdate)
		meanwhile := func() {
			withdraw()
			rig.Equal(t, paid, 1)
			for _, key := range admin.Keys(t.Context(), evicted).Val() {
				admin.Del(t.Context(), key)
			}
		}
		writes := 0
		lossy = &faultyStore{Store: lossy, onUpdate: func(context.Context) error {
			if writes++; writes == 3 { // after the challenge is closed, and the token spent
				network.LoseNextReply(meanwhile)
			}
			return nil
		}}
		p.on(newApp(r, withStore(lossy), withPageConfirms)).giveToken(ch, token)
		p.giveToken(ch, token)
		withdraw()
		rig.Equal(t, paid, 1)
	}
}
