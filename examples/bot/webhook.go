package main

import (
	"context"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
)

// webhook serves the endpoint to which Dynamic posts delegations and revocations.
type webhook struct {
	url      string
	receiver *delegation.Receiver
	server   *http.Server
	changed  chan struct{} // holds a value if an event has come since it was last read
}

func startWebhook(address string, cfg delegation.Config) (_ *webhook, err error) {
	h := &webhook{changed: make(chan struct{}, 1)}
	cfg.OnChange = func(string) {
		select {
		case h.changed <- struct{}{}:
		default:
		}
	}
	if h.receiver, err = delegation.New(cfg); err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	h.url = "http://" + listener.Addr().String()
	h.server = &http.Server{Handler: h.receiver, ReadTimeout: 10 * time.Second}
	go func() { _ = h.server.Serve(listener) }()
	return h, nil
}

// close lets a delivery that is under way get its answer.
func (h *webhook) close() { _ = h.server.Shutdown(context.Background()) }

// waitForGrant returns the first delegated EVM wallet. The store may already have
// one from an earlier run.
func (h *webhook) waitForGrant(ctx context.Context) (delegation.Grant, error) {
	for {
		ids, err := h.receiver.Wallets(ctx)
		if err != nil {
			return delegation.Grant{}, err
		}
		for _, id := range ids {
			if grant, err := h.receiver.Grant(ctx, id); err != nil || grant.Chain == stepup.ChainEVM {
				return grant, err
			}
		}
		<-h.changed
	}
}

// waitForEnd returns once grant has been revoked or replaced.
func (h *webhook) waitForEnd(ctx context.Context, grant delegation.Grant) {
	for !errors.Is(h.receiver.Check(ctx, grant), delegation.ErrNotDelegated) {
		<-h.changed
	}
}
