package wallet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
)

const (
	// maxChanges is how often one signature starts again with a new delegation.
	maxChanges = 2
	// streamGrace is how long a stream may go on after its ceremony. Over HTTP/1.1,
	// closing it before its end would cost the connection.
	streamGrace = time.Second
)

var errChanged = errors.New("wallet: the delegation changed during the call: sign again")

// ceremonies opens one wallet's rooms, and has the Party join them. It does not
// check what the Party returns. Results are strings, which the Party cannot
// change once they have been checked.
type ceremonies struct {
	client   *stepup.Client
	party    mpc.Party
	walletID string
	wallet   stepup.EmbeddedWallet
	current  accessFunc // nil unless the wallet's access can change
}

// sign signs p. held is the wallet's access from before the call was approved.
func (c *ceremonies) sign(ctx context.Context, held access, p payload) (string, error) {
	for changes := 0; ; changes++ {
		request := stepup.SignRequest{
			WalletID: c.walletID, Delegation: held.delegation, ShareSetID: c.wallet.ShareSetID,
			Message: p.message, IsFormatted: p.isDigest, Context: p.context,
			Description: p.request.Description,
		}
		if c.current != nil {
			request.BeforeSend = func(ctx context.Context) (err error) {
				if held, err = c.current(ctx); err == nil && held.delegation != request.Delegation {
					return errChanged
				}
				return err
			}
		}
		room, err := c.client.OpenSigningRoom(ctx, request)
		if errors.Is(err, errChanged) && changes < maxChanges {
			continue
		} else if err != nil {
			return "", err
		}
		job := c.newJob(held)
		job.Message = slices.Clone(p.input)
		return join(ctx, room, job, c.party.Sign)
	}
}

func (c *ceremonies) export(ctx context.Context, held access, description string) (string, error) {
	job := c.newJob(held)
	id, err := guard.Go(ctx, "it", func() (string, error) { return c.party.ExportID(ctx, c.newJob(held)) })
	if err != nil {
		return "", partyError(ctx, job, err)
	}
	room, err := c.client.ExportWallet(ctx, stepup.ExportRequest{
		WalletID: c.walletID, ExportID: id, ShareSetID: c.wallet.ShareSetID, Description: description,
	})
	if err != nil {
		return "", err
	}
	job.ExportID = id
	return join(ctx, room, job, c.party.Export)
}

func (c *ceremonies) newJob(held access) mpc.Job {
	return mpc.Job{Chain: c.wallet.Chain, Share: held.share, Path: slices.Clone(c.wallet.Path)}
}

// join runs one ceremony and closes its room. An error event on the room's stream
// cancels the ceremony, and is what join returns.
func join(
	ctx context.Context, room *stepup.Room, job mpc.Job,
	run func(context.Context, mpc.Job) ([]byte, error),
) (string, error) {
	job.RoomID = room.ID
	ceremony, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		// The ceremony does not use the stream, so one that ends or breaks is no failure.
		if err := room.Wait(ceremony); err != nil && !errors.Is(err, stepup.ErrOutcomeUnknown) {
			cancel(err)
		}
	}()
	result, err := guard.Go(ceremony, "it", func() (string, error) {
		result, err := run(ceremony, job)
		return string(result), err
	})
	if err == nil {
		go closeAtEnd(context.WithoutCancel(ctx), room)
		return result, nil
	}
	_ = room.Close()
	if ctx.Err() == nil && ceremony.Err() != nil {
		return "", context.Cause(ceremony)
	}
	return "", partyError(ctx, job, err)
}

func closeAtEnd(ctx context.Context, room *stepup.Room) {
	ctx, cancel := context.WithTimeout(ctx, streamGrace)
	defer cancel()
	_ = room.Wait(ctx)
	_ = room.Close()
}

// partyError reports the Party's failure, without the share if it quotes that.
func partyError(ctx context.Context, job mpc.Job, err error) error {
	if ctx.Err() != nil {
		return fmt.Errorf("wallet: the ceremony was stopped: %w", ctx.Err())
	}
	if share := string(job.Share.Bytes()); strings.Contains(err.Error(), share) {
		err = errors.New(text.Scrub(err.Error(), share))
	}
	return fmt.Errorf("wallet: the ceremony failed: %w", err)
}
