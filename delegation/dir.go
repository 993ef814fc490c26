package delegation

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/stepup-go/stepup/internal/guard"
)

const (
	recordSuffix = ".json"
	draftSuffix  = ".tmp"
	lockName     = "lock"
	lockPoll     = 5 * time.Millisecond
	maxReaders   = 16
)

// Dir returns a Store that keeps each wallet in a file, in the folder at path.
// The first write creates the folder, for its owner alone. Until then a Receiver
// logs a warning, in case the path is mistyped.
//
// A record has mode 0600. It is written to NAME.tmp, which is synced and renamed, and then
// the folder is synced, so a crash leaves the old record or the new one. Windows cannot
// sync a folder, so a power cut there may undo the last write.
//
// The processes of one machine may share the folder. Writers take turns through the file
// named lock, which the system frees if its holder dies. Several machines need the
// package delegation/redis.
func Dir(path string) Store {
	return &dir{
		path:     path,
		readers:  make(chan struct{}, maxReaders),
		writer:   make(chan struct{}, 1),
		onAbsent: func() {},
	}
}

// dir opens its files through os.Root, which keeps every name inside the folder,
// and on Windows lets a file be replaced while it is being read.
type dir struct {
	path            string
	readers, writer chan struct{} // semaphores for onDisk
	onAbsent        func()        // called when a read finds no folder
}

// loggingTo returns the same store, which warns once if its folder does not exist.
func (d *dir) loggingTo(log *slog.Logger) *dir {
	logging := *d
	logging.onAbsent = sync.OnceFunc(func() {
		path, _ := filepath.Abs(d.path)
		log.Warn("delegation folder is new", "path", cmp.Or(path, d.path))
	})
	return &logging
}

// onDisk runs f where the caller can stop waiting for it, because a disk can hang.
// Each call that hangs keeps a thread, so f first waits for room in semaphore.
func onDisk[T any](ctx context.Context, semaphore chan struct{}, f func() (T, error)) (T, error) {
	return guard.Go(ctx, "the disk", func() (none T, _ error) {
		select {
		case semaphore <- struct{}{}:
			defer func() { <-semaphore }()
			return f()
		case <-ctx.Done():
			return none, ctx.Err()
		}
	})
}

func (d *dir) Load(ctx context.Context, name string) ([]byte, error) {
	return onDisk(ctx, d.readers, func() ([]byte, error) { return d.load(name) })
}

// Swap may go on to write after ctx has ended. It keeps the lock until then, so
// it never writes over a later record.
func (d *dir) Swap(ctx context.Context, name string, old, next []byte) (bool, error) {
	return onDisk(ctx, d.writer, func() (bool, error) { return d.swap(ctx, name, old, next) })
}

func (d *dir) List(ctx context.Context) ([]string, error) { return onDisk(ctx, d.readers, d.list) }

func (d *dir) load(name string) ([]byte, error) {
	root, err := os.OpenRoot(d.path)
	if errors.Is(err, fs.ErrNotExist) {
		d.onAbsent()
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = root.Close() }()
	file, err := root.Open(name + recordSuffix)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return io.ReadAll(io.LimitReader(file, maxRecord+1))
}

func (d *dir) swap(ctx context.Context, name string, old, next []byte) (bool, error) {
	unlock, err := d.lock(ctx)
	if err != nil {
		return false, err
	}
	defer unlock()
	if stored, err := d.load(name); err != nil || !bytes.Equal(stored, old) {
		return false, err
	}
	err = d.replace(name, next)
	return err == nil, err
}

func (d *dir) list() ([]string, error) {
	entries, err := os.ReadDir(d.path)
	if errors.Is(err, fs.ErrNotExist) {
		d.onAbsent()
		return nil, nil
	}
	var names []string
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), recordSuffix); ok {
			names = append(names, name)
		}
	}
	return names, err
}

// lock shuts out other processes' writers. The operating system frees it if its holder dies.
func (d *dir) lock(ctx context.Context) (unlock func(), err error) {
	if err := makeFolder(filepath.Clean(d.path)); err != nil {
		return nil, err
	}
	file := flock.New(filepath.Join(d.path, lockName))
	if _, err := file.TryLockContext(ctx, lockPoll); err != nil {
		return nil, err
	}
	return func() { _ = file.Unlock() }, nil
}

// replace writes a draft and renames it over the record. A wallet's draft always
// has the same name, so one that a crash left goes with the wallet's next write,
// and no share outlasts its revocation.
func (d *dir) replace(name string, data []byte) error {
	root, err := os.OpenRoot(d.path)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	draft, err := root.OpenFile(name+draftSuffix, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = draft.Write(data)
	if err := errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := root.Rename(name+draftSuffix, name+recordSuffix); err != nil {
		return err
	}
	return syncFolder(d.path)
}

// makeFolder is os.MkdirAll, but the folders that it makes survive a power cut.
func makeFolder(path string) error {
	parent := filepath.Dir(path)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || parent == path {
		return err
	}
	if err := makeFolder(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncFolder(parent)
}

// syncFolder puts a folder's list of names on the disk. Windows has no such call.
func syncFolder(path string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	folder, err := os.Open(path) //nolint:gosec // the app chose this folder
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
