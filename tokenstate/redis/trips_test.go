//go:build unix

package redis_test

import (
	"crypto/ed25519"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
)

// signatures are the calls whose round trips to Redis are counted.
var signatures = []struct {
	name      string
	singleUse bool
	maxTrips  int64
}{
	{"token held", false, 1},
	{"single-use with a wallet proof", true, 8},
}

// walletBot returns a call by a bot that proves with its wallet. The call has
// been made before, so that connections are open and scripts are loaded.
func walletBot(t testing.TB, singleUse bool) (f fleet, sign func(), n *trips) {
	f = newFleet(t, singleUse)
	signer := rig.Must(reauth.SolanaSigner(ed25519.NewKeyFromSeed(key)))(t)
	f.User.Add(stepup.Credential{Kind: stepup.KindWallet, Chain: signer.Chain(), Address: signer.Address()})
	f.Cfg.Store, n = f.redis.counted(t)
	f.Cfg.Prompt = stepup.Auto(reauth.Wallet(signer))
	c := f.Client()
	sign = func() { rig.OK(t, f.Sign(t.Context(), c)) }
	sign()
	f.redis.settle(t)
	return f, sign, n
}

func TestCallsTakeFewRoundTrips(t *testing.T) {
	const calls = 10
	for _, call := range signatures {
		t.Run(call.name, func(t *testing.T) {
			f, sign, n := walletBot(t, call.singleUse)
			for range calls {
				if got := n.during(func() { sign(); f.redis.settle(t) }); got < 1 || got > call.maxTrips {
					t.Errorf("a call took %d round trips, want 1 to %d", got, call.maxTrips)
				}
			}
			if call.singleUse {
				f.Prompted(1 + calls)
			} else {
				f.Prompted(1)
			}
		})
	}
}

func BenchmarkRoundTrips(b *testing.B) {
	for _, call := range signatures {
		b.Run(call.name, func(b *testing.B) {
			f, sign, n := walletBot(b, call.singleUse)
			b.ResetTimer()
			total := n.during(func() {
				for range b.N {
					sign()
				}
				f.redis.settle(b)
			})
			b.ReportMetric(float64(total)/float64(b.N), "trips/op")
		})
	}
}
