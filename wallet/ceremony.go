package wallet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
)

// ceremonies opens one wallet's rooms, and has the Party join them. It does not
// check what the Party returns. Results are strings, which the Party cannot
// change once they have been checked.
type ceremonies struct {
	client     *stepup.Client
	party      mpc.Party
	walletID   string
	delegation *stepup.Delegation // a pointer, so that fmt never reaches its secrets
	job        mpc.Job            // what every job of this wallet starts from
}

func (c *ceremonies) delegated() bool { return *c.delegation != stepup.Delegation{} }

func (c *ceremonies) sign(ctx context.Context, p payload) (string, error) {
	room, err := c.client.OpenSigningRoom(ctx, stepup.SignRequest{
		WalletID:    c.walletID,
		Delegation:  *c.delegation,
		Message:     p.message,
		IsFormatted: p.isDigest,
		Context:     p.context,
		Description: p.request.Description,
	})
	if err != nil {
		return "", err
	}
	job := c.newJob()
	job.Message = slices.Clone(p.input)
	return c.join(ctx, room, job, c.party.Sign)
}

func (c *ceremonies) export(ctx context.Context, description string) (string, error) {
	id, err := guard.Go(ctx, "it", func() (string, error) { return c.party.ExportID(ctx, c.newJob()) })
	if err != nil {
		return "", c.partyError(ctx, err)
	}
	room, err := c.client.ExportWallet(ctx, stepup.ExportRequest{
		WalletID: c.walletID, ExportID: id, Description: description,
	})
	if err != nil {
		return "", err
	}
	job := c.newJob()
	job.ExportID = id
	return c.join(ctx, room, job, c.party.Export)
}

func (c *ceremonies) newJob() mpc.Job {
	job := c.job
	job.Path = slices.Clone(job.Path)
	return job
}

// join runs one ceremony and closes its room. An error on the room's stream
// cancels the ceremony, and is what join returns.
func (c *ceremonies) join(
	ctx context.Context, room *stepup.Room, job mpc.Job,
	run func(context.Context, mpc.Job) ([]byte, error),
) (string, error) {
	defer func() { _ = room.Close() }() // the result does not depend on it
	job.RoomID = room.ID

	ceremony, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		// The stream may end before the Party has its result, which is no failure.
		if err := room.Wait(ceremony); err != nil {
			cancel(err)
		}
	}()
	result, err := guard.Go(ceremony, "it", func() (string, error) {
		result, err := run(ceremony, job)
		return string(result), err
	})
	switch {
	case err == nil:
		return result, nil
	case ctx.Err() == nil && ceremony.Err() != nil:
		return "", context.Cause(ceremony)
	}
	return "", c.partyError(ctx, err)
}

// partyError reports the Party's failure, without the share if it quotes that.
func (c *ceremonies) partyError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return fmt.Errorf("wallet: the ceremony was stopped: %w", ctx.Err())
	}
	if share := string(c.job.Share.Bytes()); strings.Contains(err.Error(), share) {
		err = errors.New(text.Scrub(err.Error(), share))
	}
	return fmt.Errorf("wallet: the ceremony failed: %w", err)
}
