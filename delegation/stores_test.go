package delegation_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/delegation/redis"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/tokenstate"
)

// storeTest gets two handles on one empty store, as two processes would have.
type storeTest func(t *testing.T, a, b delegation.Store)

var suite = map[string]storeTest{
	"a delegation becomes a grant, and a revocation removes it":  testLifeOfADelegation,
	"every order of delivery ends in the same state":             testEveryOrder,
	"deliveries at once lose nothing":                            testDeliveriesAtOnce,
	"wallets and environments are kept apart":                    testKeptApart,
	"the stored samples open":                                    testStoredSamples,
	"a newer or damaged record is never overwritten":             testUnreadableRecords,
	"a repeat adds the share set to an earlier release's record": testShareSet,
	"Rewrap moves every share to the new key":                    testRewrap,
	"Forget ends the stored delegation, and no later one":        testForget,
	"List describes each delegated wallet":                       testList,
	"Swap compares, and an ended context stops every call":       testStoreContract,
}

func TestDir(t *testing.T) {
	for name, test := range suite {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "not", "made yet")
			test(t, delegation.Dir(path), delegation.Dir(path))
		})
	}
}

func TestRedis(t *testing.T) {
	addr := rig.StartRedis(t).Addr
	for name, test := range suite {
		t.Run(name, func(t *testing.T) {
			a, b := goredis.NewClient(&goredis.Options{Addr: addr}), goredis.NewClient(&goredis.Options{Addr: addr})
			defer a.Close()
			defer b.Close()
			rig.OK(t, a.FlushAll(t.Context()).Err())
			test(t, redis.New(a), redis.New(b))
		})
	}
}

// trips counts a client's round trips.
type trips struct {
	atomic.Int32
}

func (n *trips) Allow() error     { n.Add(1); return nil }
func (*trips) ReportResult(error) {}

func TestWalletsReadsRedisInBatches(t *testing.T) {
	ctx, n := t.Context(), new(trips)
	client := goredis.NewClient(&goredis.Options{Addr: rig.StartRedis(t).Addr, Limiter: n})
	defer client.Close()
	stored, records := string(sample(t, "delegated-v1.json")), map[string]string{}
	for i := range 2000 {
		id := fmt.Sprint("w", i)
		records[fmt.Sprintf("%s.%x", environment, sha256.Sum256([]byte(id)))] = strings.Replace(stored, wallet, id, 1)
	}
	rig.OK(t, client.HSet(ctx, "stepup:delegations", records).Err())
	n.Store(0)
	rig.Equal(t, len(rig.Must(on(t, redis.New(client)).Wallets(ctx))(t)), 2000)
	rig.Equal(t, n.Load(), 21)
}

// broken is a store that fails to read the records named in failures, and any batch.
type broken struct {
	delegation.Store
	batchFailure error
	failures     map[string]error
}

func (b broken) Load(ctx context.Context, name string) ([]byte, error) {
	if err := b.failures[name]; err != nil {
		return nil, err
	}
	return b.Store.Load(ctx, name)
}

func (b broken) LoadMany(context.Context, []string) ([][]byte, error) { return nil, b.batchFailure }

func TestListingStopsOnlyWhenTheStoreIsUnavailable(t *testing.T) {
	store, ctx := delegation.Dir(t.TempDir()), t.Context()
	const first = environment + ".0"
	rig.Must(store.Swap(ctx, first, nil, []byte("{}")))(t)
	on(t, store).deliver(created(t, wallet, noon, "a"))
	badRow, down := errors.New("a bad row"), tokenstate.ErrUnavailable
	for _, c := range []struct {
		batch, record, want error
		found               int
	}{{badRow, badRow, badRow, 1}, {badRow, down, down, 0}, {down, nil, down, 0}} {
		ids, err := on(t, broken{store, c.batch, map[string]error{first: c.record}}).Wallets(ctx)
		rig.Is(t, err, c.want)
		rig.Equal(t, len(ids), c.found)
	}
}

func TestCheckTellsAnOutageFromARevocation(t *testing.T) {
	server := rig.StartRedis(t)
	client := goredis.NewClient(&goredis.Options{Addr: server.Addr, MaxRetries: -1, DialerRetries: 1})
	defer client.Close()
	a, unknown := on(t, redis.New(client)), delegation.Grant{WalletID: "unknown"}
	rig.Is(t, a.Check(t.Context(), unknown), delegation.ErrNotDelegated)
	server.Kill()
	err := a.Check(t.Context(), unknown)
	rig.Is(t, err, tokenstate.ErrUnavailable)
	rig.Equal(t, errors.Is(err, delegation.ErrNotDelegated), false)
}

func testLifeOfADelegation(t *testing.T, a, b delegation.Store) {
	receiver, bot, ctx := on(t, a), on(t, b), t.Context()
	rig.Equal(t, bot.holds(wallet), "none")
	rig.Equal(t, len(rig.Must(bot.Wallets(ctx))(t)), 0)

	event := created(t, wallet, noon, "first")
	receiver.deliver(event)
	grant := rig.Must(bot.Grant(ctx, wallet))(t)
	rig.Equal(t, [3]string{grant.WalletID, grant.UserID, grant.Address}, [3]string{wallet, "user-1", address})
	rig.Equal(t, grant.Chain, stepup.ChainEVM)
	rig.Equal(t, bot.holds(wallet), "first")
	rig.Equal(t, fmt.Sprint(rig.Must(bot.Wallets(ctx))(t)), "["+wallet+"]")
	_, stored := onlyRecord(t, b)
	rig.Equal(t, bytes.Contains(stored, []byte("-first")), false)

	receiver.deliver(event)
	rig.OK(t, bot.Check(ctx, grant))

	receiver.deliver(revoked(wallet, later))
	rig.Is(t, bot.Check(ctx, grant), delegation.ErrNotDelegated)
	rig.Equal(t, bot.holds(wallet), "none")
	rig.Equal(t, len(rig.Must(bot.Wallets(ctx))(t)), 0)
	_, stored = onlyRecord(t, b)
	rig.Equal(t, bytes.Contains(stored, []byte(`"ct"`)), false)

	receiver.deliver(created(t, wallet, last, "second"))
	rig.Is(t, bot.Check(ctx, grant), delegation.ErrNotDelegated)
	rig.OK(t, bot.Check(ctx, rig.Must(bot.Grant(ctx, wallet))(t)))
	rig.Equal(t, bot.holds(wallet), "second")
}

func orders(events []object) [][]object {
	if len(events) == 1 {
		return [][]object{events}
	}
	var all [][]object
	for i, first := range events {
		for _, rest := range orders(slices.Delete(slices.Clone(events), i, i+1)) {
			all = append(all, append([]object{first}, rest...))
		}
	}
	return all
}

func testEveryOrder(t *testing.T, a, b delegation.Store) {
	receivers := []app{on(t, a), on(t, b)}
	grant := func(timestamp, label string) object { return created(t, "", timestamp, label) }
	revoke := func(timestamp string) object { return revoked("", timestamp) }
	for i, c := range []struct {
		name, want string // any one label will do if want is empty
		events     []object
	}{
		{"revoked", "none", []object{grant(noon, "a"), grant(later, "b"), revoke(last)}},
		{"delegated again", "b", []object{grant(noon, "a"), revoke(later), grant(last, "b")}},
		{"revoked at the same time", "none", []object{grant(noon, "a"), revoke(noon)}},
		{"delegated thrice at one time", "", []object{grant(noon, "a"), grant(noon, "b"), grant(noon, "c")}},
		{"one time in two zones", "none", []object{grant("2026-01-05T17:30:00+05:30", "a"), revoke(noon)}},
		{"a later time that sorts first", "b", []object{grant(noon, "a"), grant("2026-01-05T04:00:01-0800", "b")}},
		{"a zone of whole hours", "none", []object{grant("2026-01-05T13:00:00+01", "a"), revoke("2026-01-05t12:00:00z")}},
		{"seconds and milliseconds", "a", []object{revoke("2026-01-05T12:00:00Z"), grant("2026-01-05T12:00:00.001Z", "a")}},
		{"a nanosecond apart", "a", []object{revoke(noon), grant("2026-01-05T12:00:00.000000001Z", "a")}},
	} {
		for j, order := range orders(c.events) {
			id := fmt.Sprint("wallet-", i, "-", j)
			for k, event := range append(order, order[0]) {
				dataOf(event)["walletId"] = id
				receivers[k%2].deliver(event)
			}
			got := receivers[0].holds(id)
			if c.want == "" && got != "none" {
				c.want = got
			}
			if got != c.want {
				t.Errorf("%s, order %d: the grant is %s, want %s", c.name, j, got, c.want)
			}
		}
	}
}

func testDeliveriesAtOnce(t *testing.T, a, b delegation.Store) {
	receivers := []app{on(t, a), on(t, b)}
	const wallets, each = 4, 10
	var events []object
	for i := range wallets * each {
		second := each - 1 - i/wallets // the newest come first, so that a lost update would show
		events = append(events, created(t, fmt.Sprint("w", i%wallets), fmt.Sprintf("2026-01-05T12:00:%02dZ", second), fmt.Sprint(second)))
	}
	rig.All(len(events), func(i int) error { receivers[i/wallets%2].deliver(events[i]); return nil })
	for i := range wallets {
		rig.Equal(t, receivers[0].holds(fmt.Sprint("w", i)), fmt.Sprint(each-1))
	}
}

func testKeptApart(t *testing.T, a, b delegation.Store) {
	cfg := config(t, b)
	cfg.EnvironmentID = "other"
	ours, theirs := on(t, a), start(t, cfg)
	ids := []string{"CON", "Wallet", strings.Repeat("w", 128), "wallet"}
	for i, id := range ids {
		ours.deliver(created(t, id, noon, fmt.Sprint(i)))
	}
	event := revoked("wallet", later)
	event["environmentId"] = "other"
	theirs.deliver(event)

	for i, id := range ids {
		rig.Equal(t, ours.holds(id), fmt.Sprint(i))
		rig.Equal(t, theirs.holds(id), "none")
	}
	rig.Equal(t, fmt.Sprint(rig.Must(ours.Wallets(t.Context()))(t)), fmt.Sprint(slices.Sorted(slices.Values(ids))))
	rig.Equal(t, len(rig.Must(theirs.Wallets(t.Context()))(t)), 0)
	// Names in one case are distinct on a file system that ignores case too.
	for _, name := range rig.Must(a.List(t.Context()))(t) {
		rig.Equal(t, name, strings.ToLower(name))
	}
}

// sampleName is part of the format: the environment, a dot, and the SHA-256 of the wallet's id.
const sampleName = environment + ".a885e067d8ca98b791448b8d888c2e110b9239ff0ff11f2ed6c01f0885f429cd"

func sample(t *testing.T, file string) []byte {
	return bytes.TrimSpace(rig.Must(os.ReadFile("testdata/" + file))(t))
}

// The first record is what the release 638bd47 made of webhook.json.
func testShareSet(t *testing.T, a, b delegation.Store) {
	receiver, ctx := on(t, b), t.Context()
	rig.Must(a.Swap(ctx, sampleName, nil, sample(t, "delegated-v1-638bd47.json")))(t)
	rig.Equal(t, receiver.holds(wallet), "sample")
	grant := rig.Must(receiver.Grant(ctx, wallet))(t)
	rig.Equal(t, grant.ShareSetID, "")

	rig.Equal(t, receiver.postBytes(sample(t, "webhook.json")), http.StatusOK)
	_, stored := onlyRecord(t, a)
	rig.Equal(t, string(stored), string(sample(t, "delegated-v1-share-set.json")))
	rig.Equal(t, rig.Must(receiver.Grant(ctx, wallet))(t).ShareSetID, "set-1")
	rig.OK(t, receiver.Check(ctx, grant))
}

func testForget(t *testing.T, a, b delegation.Store) {
	receiver, bot, ctx := on(t, a), on(t, b), t.Context()
	rig.Is(t, bot.Forget(ctx, "../x"), stepup.ErrInvalidInput)
	rig.OK(t, bot.Forget(ctx, wallet))
	rig.Equal(t, len(rig.Must(a.List(ctx))(t)), 0)

	event := created(t, wallet, later, "a")
	receiver.deliver(event)
	for range 2 {
		rig.OK(t, bot.Forget(ctx, strings.ToUpper(wallet)))
		receiver.deliver(event)
		_, stored := onlyRecord(t, a)
		rig.Equal(t, string(stored), string(sample(t, "revoked-v1.json")))
	}
	receiver.deliver(created(t, wallet, "2026-01-05T12:00:01.001Z", "b"))
	rig.Equal(t, bot.holds(wallet), "b")
}

func testList(t *testing.T, a, b delegation.Store) {
	on(t, a).deliver(created(t, wallet, noon, "a"), revoked("gone", noon))
	rig.Must(a.Swap(t.Context(), environment+".0", nil, []byte("{}")))(t) // it sorts first
	var infos []delegation.Info
	var failures []error
	for info, err := range on(t, b).List(t.Context()) {
		infos, failures = append(infos, info), append(failures, err)
	}
	want := delegation.Info{WalletID: wallet, UserID: "user-1", Address: address, Chain: stepup.ChainEVM}
	rig.Equal(t, [2]delegation.Info(infos), [2]delegation.Info{{}, want})
	rig.Equal(t, len(infos), 2)
	rig.Says(t, failures[0], "damaged")
	rig.OK(t, failures[1])
	for _, err := range on(t, b).List(t.Context()) {
		rig.Says(t, err, "damaged")
		break // the runtime panics if List goes on
	}
}

func testStoredSamples(t *testing.T, a, b delegation.Store) {
	rig.Equal(t, rig.Must(a.Swap(t.Context(), sampleName, nil, sample(t, "delegated-v1.json")))(t), true)

	receiver := on(t, b)
	grant := rig.Must(receiver.Grant(t.Context(), wallet))(t)
	rig.Equal(t, [3]string{grant.UserID, grant.Address, string(grant.Chain)}, [3]string{"user-1", address, "eip155"})
	receiver.deliver(revoked(wallet, "2026-01-05T11:59:59Z"))
	rig.Equal(t, receiver.holds(wallet), "sample")

	receiver.deliver(revoked(wallet, later))
	_, stored := onlyRecord(t, a)
	rig.Equal(t, string(stored), string(sample(t, "revoked-v1.json")))
	receiver.deliver(created(t, wallet, noon, "late"))
	rig.Equal(t, receiver.holds(wallet), "none")
}

func testUnreadableRecords(t *testing.T, a, b delegation.Store) {
	receiver, ctx := on(t, a), t.Context()
	receiver.deliver(created(t, wallet, noon, "a"))
	name, good := onlyRecord(t, b)
	receiver.deliver(created(t, "other", noon, "b"))
	old := good
	for content, says := range map[string]string{
		`{"version":2,"timestamp":5}`: "upgrade this program",
		string(good[:len(good)/2]):    "damaged",
		`{}`:                          "damaged",
		strings.Replace(string(good), `"share"`, `"other"`, 1): "damaged",
		strings.Replace(string(good), wallet, "other", 1):      "damaged",
	} {
		rig.Equal(t, rig.Must(b.Swap(ctx, name, old, []byte(content)))(t), true)
		old = []byte(content)

		rig.Says(t, rig.Err(receiver.Grant(ctx, wallet)), name, says)
		rig.Equal(t, receiver.post(created(t, wallet, last, "c")), http.StatusServiceUnavailable)
		rig.Equal(t, receiver.post(revoked(wallet, last)), http.StatusServiceUnavailable)
		rig.Equal(t, string(rig.Must(b.Load(ctx, name))(t)), content)
		ids, err := receiver.Wallets(ctx)
		rig.Says(t, err, name, says)
		rig.Equal(t, fmt.Sprint(ids), "[other]")
	}
}

func testStoreContract(t *testing.T, a, b delegation.Store) {
	ctx := t.Context()
	rig.Equal(t, rig.Must(a.Load(ctx, "name"))(t) == nil, true)
	rig.Equal(t, rig.Must(a.Swap(ctx, "name", []byte("0"), []byte("1")))(t), false)
	rig.Equal(t, rig.Must(a.Swap(ctx, "name", nil, []byte("1")))(t), true)
	rig.Equal(t, rig.Must(b.Swap(ctx, "name", nil, []byte("2")))(t), false)

	// Of many who swap the same value, one wins.
	won := make([]bool, 20)
	rig.OK(t, rig.All(len(won), func(i int) (err error) {
		won[i], err = []delegation.Store{a, b}[i%2].Swap(ctx, "name", []byte("1"), fmt.Append(nil, "by ", i))
		return err
	})...)
	rig.Equal(t, strings.Count(fmt.Sprint(won), "true"), 1)
	_, stored := onlyRecord(t, b)
	rig.Equal(t, string(stored), fmt.Sprint("by ", slices.Index(won, true)))

	ended, cancel := context.WithCancel(ctx)
	cancel()
	rig.Is(t, rig.Err(a.Load(ended, "name")), context.Canceled)
	rig.Is(t, rig.Err(a.Swap(ended, "name", stored, []byte("2"))), context.Canceled)
	rig.Is(t, rig.Err(a.List(ended)), context.Canceled)
}
