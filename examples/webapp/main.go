// Command webapp serves a page on which a sandbox user signs in, enrols a
// passkey and exports a wallet. No handler waits for the person: each proof is
// begun in one request and finished in the next. Tokens stay on the server.
package main

import (
	"context"
	"flag"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/stepup-go/stepup/examples/internal/demo"
	"github.com/stepup-go/stepup/stepuptest"
)

func main() { demo.Main(run) }

func run(context.Context) error {
	port := flag.Int("port", 0, "the loopback port to listen on; 0 picks a free one")
	flag.Parse()

	sandbox, err := stepuptest.Start("127.0.0.1:0")
	if err != nil {
		return err
	}
	defer sandbox.Close()
	listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", *port))
	if err != nil {
		return err
	}
	// A passkey belongs to a name, and cannot belong to an IP address.
	host := fmt.Sprint("localhost:", listener.Addr().(*net.TCPAddr).Port)
	fmt.Println("Open http://" + host)
	server := &http.Server{Handler: newApp(sandbox, host).handler(), ReadHeaderTimeout: 10 * time.Second}
	return server.Serve(listener)
}
