package stepuptest

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/stepup-go/stepup/mpc"
)

// Party returns a test double for Dynamic's MPC library. It runs no ceremony,
// and uses the wallet's whole key instead.
//
// It works only in a room that is open, with a share of that room's wallet, and
// it signs only what the request for the room described. If the request's context
// has an EIP-7702 authorization, that must be what is signed. A room serves once,
// and its stream then ends with the event ceremony_complete.
func (s *Server) Party() mpc.Party { return party{s} }

type party struct{ server *Server }

// Format prints none of the sandbox's secrets.
func (party) Format(f fmt.State, _ rune) { fmt.Fprint(f, "stepuptest.Party") }

func errParty(why string) error { return errors.New("stepuptest: " + why) }

// holding is the wallet that a job's share belongs to.
type holding struct {
	*Wallet
	delegated bool
}

func (p party) checkShare(ctx context.Context, job mpc.Job) (h holding, err error) {
	if err := ctx.Err(); err != nil {
		return h, err
	}
	var share shareJSON
	_ = json.Unmarshal(job.Share.Bytes(), &share) // a malformed share names no wallet
	p.server.locked(func() { h.Wallet = p.server.wallets[share.WalletID] })
	if h.Wallet == nil {
		return h, errParty("the share is not one of this sandbox's")
	}
	g := h.latestGrant()
	h.delegated = !g.revoked && sameSecret(share.Secret, g.secret)
	switch {
	case !h.delegated && !sameSecret(share.Secret, h.secret):
		return h, errParty("the share is wrong, or its delegation was revoked or replaced")
	case job.Chain != h.Chain:
		return h, errParty("the job's chain is not the wallet's")
	}
	return h, nil
}

func (p party) checkOwnShare(ctx context.Context, job mpc.Job) (holding, error) {
	h, err := p.checkShare(ctx, job)
	if err == nil && h.delegated {
		err = errParty("a delegated share cannot export")
	}
	return h, err
}

// join uses up the job's room, if it is the wallet's and was opened for this work.
func (p party) join(h holding, job mpc.Job, checkWork func(Room) error) error {
	return p.server.rooms.complete(job.RoomID, func(r Room) error {
		switch {
		case r.WalletID != h.ID:
			return errParty("the room is another wallet's")
		case h.delegated && !r.Delegated:
			return errParty("a delegated share signs only in a room opened with the delegation")
		case !slices.Equal(job.Path, h.key.Path()):
			return errParty("the job's derivation path is not the wallet's")
		}
		return checkWork(r)
	})
}

func (p party) Sign(ctx context.Context, job mpc.Job) ([]byte, error) {
	h, err := p.checkShare(ctx, job)
	if err != nil {
		return nil, err
	}
	err = p.join(h, job, func(r Room) error {
		switch described, err := h.key.Payload(r.Message, r.IsFormatted); {
		case r.ExportID != "":
			return errParty("the room was opened for an export")
		case err != nil:
			return fmt.Errorf("stepuptest: %w", err)
		case !bytes.Equal(described, job.Message):
			return errParty("the room was opened for another message")
		}
		return checkAuthorization(r.Context, job.Message)
	})
	if err != nil {
		return nil, err
	}
	return h.key.Sign(job.Message)
}

func (p party) ExportID(ctx context.Context, job mpc.Job) (string, error) {
	h, err := p.checkOwnShare(ctx, job)
	if err != nil {
		return "", err
	}
	return h.ID + "-" + rand.Text(), nil
}

func (p party) Export(ctx context.Context, job mpc.Job) ([]byte, error) {
	h, err := p.checkOwnShare(ctx, job)
	if err != nil {
		return nil, err
	}
	err = p.join(h, job, func(r Room) error {
		if r.ExportID != job.ExportID || !strings.HasPrefix(r.ExportID, h.ID+"-") {
			return errParty("the room was not opened with this share's export id")
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return h.key.Bytes(), nil
}
