// Command webapp serves a page on which a sandbox user exports a wallet, links
// another, adds a passkey, unlinks and withdraws, each after a step-up.
//
// The parts to copy are the handlers in app.go, and static/stepup.js and
// static/passkey.js for the page, each with its types in a .d.ts file. With -redis,
// requests alternate between two replicas of the app that share nothing but Redis.
package main

import (
	"context"
	"crypto/rand"
	"embed"
	"flag"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/stepup-go/stepup/backend"
	"github.com/stepup-go/stepup/backend/redis"
	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/stepuptest"
)

//go:embed static
var files embed.FS

func main() { demo.Main(run) }

func run(context.Context) error {
	port := flag.Int("port", 0, "the loopback port to listen on; 0 picks a free one")
	redisAddr := flag.String("redis", "", "a Redis server's host:port, to run two replicas on")
	flag.Parse()

	dynamic, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		return err
	}
	defer dynamic.Close()
	listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", *port))
	if err != nil {
		return err
	}
	// A passkey belongs to a name, and cannot belong to an IP address.
	origin := fmt.Sprint("http://localhost:", listener.Addr().(*net.TCPAddr).Port)
	site, err := newSite(&sandbox{Server: dynamic, origin: origin}, *redisAddr)
	if err != nil {
		return err
	}
	fmt.Println("Open", origin)
	server := &http.Server{Handler: site, ReadHeaderTimeout: 10 * time.Second}
	return server.Serve(listener)
}

func newSite(s *sandbox, redisAddr string) (http.Handler, error) {
	stores, err := newStores(redisAddr)
	if err != nil {
		return nil, err
	}
	cfg := s.config()
	cfg.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	var replicas []http.Handler
	var b *backend.Backend
	for _, store := range stores {
		if b, err = backend.New(backend.Config{Client: cfg, Store: store}); err != nil {
			return nil, err
		}
		replicas = append(replicas, app{b, s.openWallet}.handler())
	}
	static, err := fs.Sub(files, "static")
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServerFS(static))
	mux.Handle("/api/", roundRobin(replicas))
	mux.Handle("/sandbox/", s.handler(b))
	return protect(s.origin, http.MaxBytesHandler(mux, 64<<10)), nil
}

// newStores returns a store for each replica.
func newStores(redisAddr string) ([]backend.Store, error) {
	if redisAddr == "" {
		return []backend.Store{nil}, nil // the default, which is memory
	}
	key := make([]byte, 32) // real replicas would read it from their secrets
	_, _ = rand.Read(key)   // it never fails
	var stores []backend.Store
	for range 2 {
		store, err := redis.New(redis.Config{Client: goredis.NewClient(&goredis.Options{Addr: redisAddr}), Key: key})
		if err != nil {
			return nil, err
		}
		stores = append(stores, store)
	}
	return stores, nil
}

// roundRobin plays a load balancer. The header X-Replica says who answered.
func roundRobin(replicas []http.Handler) http.Handler {
	var requests atomic.Int64
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		i := int(requests.Add(1)) % len(replicas)
		w.Header().Set("X-Replica", strconv.Itoa(i))
		replicas[i].ServeHTTP(w, r)
	})
}

func protect(origin string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if "http://"+r.Host != origin { // another site's name that resolves to this machine
			http.Error(w, "Open "+origin, http.StatusMisdirectedRequest)
			return
		}
		w.Header().Set("Content-Security-Policy", "default-src 'self'; form-action 'self'; frame-ancestors 'none'")
		w.Header().Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}
