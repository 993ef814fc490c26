package integration

import (
	"bytes"
	"context"
	"crypto"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	ethcrypto "github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/bot"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/stepuptest"
)

// recordMap is a delegation.Store in memory.
type recordMap struct{ records sync.Map }

func (m *recordMap) Load(_ context.Context, name string) ([]byte, error) {
	value, _ := m.records.Load(name)
	record, _ := value.([]byte)
	return record, nil
}

func (m *recordMap) Swap(_ context.Context, name string, _, next []byte) (bool, error) {
	m.records.Store(name, next)
	return true, nil
}

func (*recordMap) List(context.Context) ([]string, error) { return nil, nil }

// rememberingKey does each RSA operation once, so that thousands of wallets are set up quickly.
type rememberingKey struct {
	*rsa.PrivateKey
	results sync.Map
}

func (k *rememberingKey) Decrypt(r io.Reader, text []byte, opts crypto.DecrypterOpts) ([]byte, error) {
	if plain, ok := k.results.Load(string(text)); ok {
		return bytes.Clone(plain.([]byte)), nil
	}
	plain, err := k.PrivateKey.Decrypt(r, text, opts)
	k.results.Store(string(text), bytes.Clone(plain))
	return plain, err
}

// manyWallets is a bot's configuration with delegated wallets that all have one key, and a
// stand-in for Dynamic that opens a room for any request.
type manyWallets struct {
	cfg     bot.Config
	ids     []string
	details string
	// onRoom, if it is set, runs when a room is asked for, and afterRoom before its stream ends.
	onRoom, afterRoom func()
	server            *httptest.Server
}

func newManyWallets(t testing.TB, count int) *manyWallets {
	r, key := rig.New(t), rig.Must(ethcrypto.GenerateKey())(t)
	rsaKey := &rememberingKey{PrivateKey: rig.Must(rsa.GenerateKey(rand.Reader, 2048))(t)}
	m := &manyWallets{
		details: fmt.Sprintf(`{"wallet":{"accountAddress":"%s","chainName":"EVM"}}`, ethcrypto.PubkeyToAddress(key.PublicKey)),
		cfg: bot.Config{
			Client: stepup.Config{EnvironmentID: r.EnvironmentID, BaseURL: r.BaseURL}, APIToken: "dyn_token",
			Party: localParty{key: key}, Approve: func(context.Context, bot.Request) error { return nil },
			Receiver: rig.Must(delegation.New(delegation.Config{
				EnvironmentID: r.EnvironmentID, Secret: "secret", Key: rsaKey, Store: new(recordMap),
			}))(t),
		},
	}
	m.cfg.Client.Base = rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) {
		reply := httptest.NewRecorder()
		m.ServeHTTP(reply, req)
		return reply.Result(), nil
	})
	template := rig.Must(r.User.Wallet().Delegate("secret", &rsaKey.PublicKey))(t)
	for i := range count {
		id := fmt.Sprintf("00000000-0000-4000-8000-%012d", i)
		body := strings.NewReplacer(r.User.WalletID, id, r.User.ID, "user-"+id).Replace(string(template.Body))
		mac := hmac.New(sha256.New, []byte("secret"))
		mac.Write([]byte(body))
		event := stepuptest.Event{Body: []byte(body), Signature: fmt.Sprintf("sha256=%x", mac.Sum(nil))}
		rig.OK(t, event.Deliver(t.Context(), m.cfg.Receiver))
		m.ids = append(m.ids, id)
	}
	return m
}

func (m *manyWallets) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if req.Method != http.MethodPost {
		_, _ = io.WriteString(w, m.details)
		return
	}
	if m.onRoom != nil {
		m.onRoom()
	}
	_, _ = io.Copy(io.Discard, req.Body)
	w.Header().Set("Content-Type", "text/event-stream")
	_, _ = io.WriteString(w, "event: room_created\ndata: {\"roomId\":\"room\"}\n\n")
	if m.afterRoom != nil {
		_ = http.NewResponseController(w).Flush()
		m.afterRoom()
	}
	_, _ = io.WriteString(w, "event: ceremony_complete\ndata: {}\n\n")
}

// overTLS serves m over TLS to a new default pool, and returns its count of connections.
func (m *manyWallets) overTLS(t testing.TB, http2 bool) *atomic.Int32 {
	server, connections := httptest.NewUnstartedServer(m), new(atomic.Int32)
	server.EnableHTTP2, server.Config.ErrorLog = http2, log.New(io.Discard, "", 0)
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	server.StartTLS()
	t.Cleanup(server.Close)
	m.server = server
	pool := api.NewPool()
	roots := server.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs
	pool.Transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	t.Cleanup(pool.Transport.CloseIdleConnections)
	m.cfg.Client.BaseURL, m.cfg.Client.Base = server.URL+"/api/v0", pool
	return connections
}

func signWith(ctx context.Context, b *bot.Bot, walletID string) error {
	w, err := b.Wallet(ctx, walletID)
	if err != nil {
		return err
	}
	return rig.Err(w.SignMessage(ctx, []byte("hello")))
}

// BenchmarkBot signs with each wallet in turn. Each has an owner, and a client, of its own.
// Past 10,000 wallets, every signature must open its wallet again.
func BenchmarkBot(b *testing.B) {
	counts := []int{1000, 10_000, 30_000}
	if testing.Short() {
		counts = []int{100}
	}
	for _, count := range counts {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			m := newManyWallets(b, count)
			m.cfg.Owner = func(context.Context, string, *stepup.Config) error { return nil }
			before, signer := heapInUse(), rig.Must(bot.New(m.cfg))(b)
			for _, id := range m.ids {
				rig.Must(signer.Wallet(b.Context(), id))(b)
			}
			held := heapInUse() - before
			for i := 0; b.Loop(); i++ {
				rig.OK(b, signWith(b.Context(), signer, m.ids[i%count]))
			}
			b.ReportMetric(float64(held)/(1<<20), "MiB")
			runtime.KeepAlive(m)
		})
	}
}

// BenchmarkBotConnections counts the connections of 1,000 signatures. Each stream ends 5 ms
// after its room has opened, which is just after the local Party has signed.
func BenchmarkBotConnections(b *testing.B) {
	for name, workers := range map[string]int{"HTTP1-4-workers": 4, "HTTP2-at-once": 1000} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				m := newManyWallets(b, 1)
				m.afterRoom = func() { time.Sleep(5 * time.Millisecond) }
				connections, signer := m.overTLS(b, workers == 1000), rig.Must(bot.New(m.cfg))(b)
				rig.OK(b, rig.All(workers, func(int) (err error) {
					for i := 0; i < 1000/workers && err == nil; i++ {
						err = signWith(b.Context(), signer, m.ids[0])
					}
					return err
				})...)
				b.ReportMetric(float64(connections.Load()), "connections")
			}
		})
	}
}

func TestNoCeremonyWaitsForAnothersConnection(t *testing.T) {
	const count = 600
	for http2, most := range map[bool]int32{false: count + 1, true: 10} {
		m := newManyWallets(t, 1)
		var open sync.WaitGroup
		open.Add(count)
		m.cfg.Party = waitingParty{m.cfg.Party, &open}
		m.afterRoom = open.Wait
		connections, signer := m.overTLS(t, http2), rig.Must(bot.New(m.cfg))(t)
		rig.OK(t, rig.All(count, func(int) error { return signWith(t.Context(), signer, m.ids[0]) })...)
		if got := connections.Load(); got > most {
			t.Errorf("with HTTP/2 %v, %d connections, want at most %d", http2, got, most)
		}
	}
}

// waitingParty ends no ceremony until all have begun.
type waitingParty struct {
	mpc.Party
	open *sync.WaitGroup
}

func (p waitingParty) Sign(ctx context.Context, job mpc.Job) ([]byte, error) {
	p.open.Done()
	p.open.Wait()
	return p.Party.Sign(ctx, job)
}

func TestAStreamThatEndsAfterItsCeremonyKeepsItsConnection(t *testing.T) {
	m, signed, idle := newManyWallets(t, 1), make(chan struct{}), make(chan struct{}, 1)
	m.afterRoom = func() { <-signed }
	connections, signer := m.overTLS(t, false), rig.Must(bot.New(m.cfg))(t)
	w := rig.Must(signer.Wallet(t.Context(), m.ids[0]))(t)
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{PutIdleConn: func(error) { idle <- struct{}{} }})
	for range 5 {
		rig.Must(w.SignMessage(ctx, []byte("hello")))(t)
		signed <- struct{}{}
		select {
		case <-idle:
		case <-time.After(time.Minute):
			t.Fatal("the connection did not return to the pool")
		}
	}
	rig.Equal(t, connections.Load(), 1)
}

func TestARevocationDuringAHandshakeStopsTheRequest(t *testing.T) {
	for _, http2 := range []bool{false, true} {
		m := newManyWallets(t, 1)
		var rooms atomic.Int32
		m.onRoom = func() { rooms.Add(1) }
		m.overTLS(t, http2)
		pool, signer := m.cfg.Client.Base.(*api.Pool), rig.Must(bot.New(m.cfg))(t)
		w := rig.Must(signer.Wallet(t.Context(), m.ids[0]))(t)
		pool.Transport.CloseIdleConnections()
		ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{TLSHandshakeStart: func() {
			rig.OK(t, m.cfg.Receiver.Forget(t.Context(), m.ids[0]))
		}})
		_, err := w.SignMessage(ctx, []byte("hello"))
		rig.Is(t, err, delegation.ErrNotDelegated)
		rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), false)
		m.server.Close() // it waits for any request that has come
		rig.Equal(t, rooms.Load(), 0)
	}
}

func TestAWriteThatGivesUpWaitingForAConnectionWasNotSent(t *testing.T) {
	m := newManyWallets(t, 1)
	m.overTLS(t, true)
	client := rig.Must(stepup.New(m.cfg.Client))(t)
	revoke := func(ctx context.Context) error { return client.RevokeDelegation(ctx, m.ids[0], "dyn_token") }
	dialing, release := make(chan struct{}), make(chan struct{})
	first := rig.Go(func() error {
		return revoke(httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{TLSHandshakeStart: func() {
			close(dialing)
			<-release
		}}))
	})
	<-dialing
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	err := revoke(ctx)
	rig.Is(t, err, context.DeadlineExceeded)
	rig.Equal(t, errors.Is(err, stepup.ErrOutcomeUnknown), false)
	close(release)
	rig.OK(t, <-first)
}
