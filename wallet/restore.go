package wallet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/spelling"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/wallet/internal/backup"
)

const (
	passwordTries = 3
	maxPassword   = 64 << 10
)

var (
	// ErrNoBackup says that Dynamic keeps no share of the wallet. The text of the error
	// that wraps it says where the wallet's backups are, if anywhere.
	ErrNoBackup = errs.ErrNoBackup
	// ErrPassword says that the backup has a password, and that Config.Password is nil
	// or was wrong three times.
	ErrPassword = errors.New("the wallet's backup needs the password that its owner chose")
)

// restore fetches the backup of the user's own share, and decrypts it.
func restore(ctx context.Context, cfg Config, w stepup.EmbeddedWallet) (mpc.Share, error) {
	header, err := backupHeader(ctx, cfg.Party)
	if err != nil {
		return mpc.Share{}, fmt.Errorf("wallet: reading the backup host's headers from the Party: %w", err)
	}
	fetched, err := cfg.Client.WalletBackup(ctx, w, header)
	if err != nil {
		return mpc.Share{}, err
	}
	envelope, err := backup.Parse(fetched.Envelope())
	if err != nil {
		return mpc.Share{}, unreadable(err)
	}
	var share []byte
	if fetched.HasPassword {
		share, err = openWithPassword(ctx, envelope, cfg.Password)
	} else if share, err = envelope.Open(ctx, fetched.EnvironmentID, ""); errors.Is(err, backup.ErrKey) {
		err = unreadable(errors.New("it is damaged, or has a password that Dynamic does not know of"))
	}
	if err != nil {
		return mpc.Share{}, err
	}
	if !json.Valid(share) {
		return mpc.Share{}, unreadable(errors.New("it holds no share"))
	}
	return readShare(mpc.NewShare(share))
}

func backupHeader(ctx context.Context, party mpc.Party) (http.Header, error) {
	source, ok := party.(interface {
		BackupHeader(context.Context) (http.Header, error)
	})
	if !ok {
		return nil, nil
	}
	return guard.Go(ctx, "it", func() (http.Header, error) { return source.BackupHeader(ctx) })
}

func openWithPassword(
	ctx context.Context, envelope *backup.Envelope, ask func(context.Context, int) (string, error),
) ([]byte, error) {
	if ask == nil {
		return nil, fmt.Errorf("wallet: %w: set Config.Password, such as to terminal.Password", ErrPassword)
	}
	for triesLeft := passwordTries; triesLeft > 0; triesLeft-- {
		password, err := guard.Go(ctx, "it", func() (string, error) { return ask(ctx, triesLeft) })
		switch {
		case err != nil:
			return nil, fmt.Errorf("wallet: asking for the backup's password: %w", err)
		case len(password) > maxPassword:
			return nil, errs.Invalid("wallet: the password is over the limit of 64 KiB")
		}
		if share, err := envelope.Open(ctx, spelling.Passwords(password)...); !errors.Is(err, backup.ErrKey) {
			return share, err
		}
	}
	return nil, fmt.Errorf("wallet: %w: it was wrong three times, and Dynamic cannot reset it", ErrPassword)
}

func unreadable(cause error) error {
	return fmt.Errorf("wallet: the backup cannot be read: %w. "+
		"Use the wallet on a device that has its share, or set Config.Share", cause)
}
