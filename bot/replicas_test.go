package bot_test

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/bot"
	"github.com/stepup-go/stepup/delegation"
	delegationredis "github.com/stepup-go/stepup/delegation/redis"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/stepuptest"
)

type replica struct {
	*bot.Bot
	receiver *delegation.Receiver
}

func TestTwoReplicasOnRedisLoseNoShare(t *testing.T) {
	ctx, addr, f := t.Context(), rig.StartRedis(t).Addr, newFixture(rig.New(t))
	var duringProof atomic.Pointer[func()]
	f.enforce(func() {
		if run := duringProof.Swap(nil); run != nil {
			(*run)()
		}
	})
	start := func(cfg delegation.Config) replica {
		client := redis.NewClient(&redis.Options{Addr: addr})
		t.Cleanup(func() { _ = client.Close() })
		cfg.EnvironmentID, cfg.Store = f.EnvironmentID, delegationredis.New(client)
		f.cfg.Receiver = rig.Must(delegation.New(cfg))(t)
		return replica{f.bot(), f.cfg.Receiver}
	}
	delegate := func(w *stepuptest.Wallet, secret string, key *rsa.PrivateKey, to replica) {
		rig.OK(t, rig.Must(w.Delegate(secret, &key.PublicKey))(t).Deliver(ctx, to.receiver))
	}
	var wallets []*stepuptest.Wallet
	for _, chain := range []stepup.Chain{stepup.ChainEVM, stepup.ChainSolana, stepup.ChainEVM, stepup.ChainSolana} {
		wallets = append(wallets, rig.Must(f.User.AddWallet(chain))(t))
	}
	allSign := func(replicas ...replica) {
		t.Helper()
		for _, r := range replicas {
			rig.OK(t, r.Ready(ctx))
			rig.OK(t, rig.All(len(wallets), func(i int) error { return sign(ctx, r.Bot, wallets[i].ID) })...)
		}
	}

	oldKey, newKey := rsaKey(), rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)
	a, b := start(delegation.Config{Secret: "old", Key: oldKey}), start(delegation.Config{Secret: "old", Key: oldKey})
	for i, w := range wallets {
		delegate(w, "old", oldKey, []replica{a, b}[i%2])
	}
	allSign(a, b)

	// One replica takes a new delegation, and the other follows it.
	delegate(wallets[0], "old", oldKey, a)
	allSign(b, a)

	// One replica takes a revocation while the other waits for its proof.
	rooms := len(f.Requests(signRoute))
	duringProof.Store(new(func() { rig.OK(t, wallets[1].Revoke("old").Deliver(ctx, a.receiver)) }))
	rig.Is(t, sign(ctx, b.Bot, wallets[1].ID), delegation.ErrNotDelegated)
	f.Count(signRoute, rooms)
	delegate(wallets[1], "old", oldKey, b)

	// The replicas learn the new secret and key, one at a time, before any uses them.
	learning := delegation.Config{Secret: "old", Key: oldKey, OldSecrets: []string{"new"}, OldKeys: []crypto.Decrypter{newKey}}
	a = start(learning)
	allSign(a, b)
	b = start(learning)
	changing := delegation.Config{Secret: "new", Key: newKey, OldSecrets: []string{"old"}, OldKeys: []crypto.Decrypter{oldKey}}
	a = start(changing)
	delegate(wallets[2], "new", newKey, b)
	delegate(wallets[3], "old", oldKey, a) // Dynamic sent it before the change
	allSign(a, b)
	b = start(changing)

	// Both rewrap while a webhook arrives.
	rig.OK(t, rig.All(3, func(i int) error {
		if i == 2 {
			return rig.Must(wallets[0].Delegate("new", &newKey.PublicKey))(t).Deliver(ctx, b.receiver)
		}
		return rig.Err([]replica{a, b}[i].receiver.Rewrap(ctx))
	})...)
	rig.Equal(t, rig.Must(a.receiver.Rewrap(ctx))(t), 0)
	allSign(a, b)
	allSign(start(delegation.Config{Secret: "new", Key: newKey}), start(delegation.Config{Secret: "new", Key: newKey}))
}
