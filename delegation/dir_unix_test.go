//go:build linux || darwin

package delegation_test

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"syscall"
	"testing"
	"time"

	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
)

// Opening a named pipe blocks, as opening a file does on a disk that has stopped answering.
func TestDirReturnsByItsDeadlineWhenTheDiskHangs(t *testing.T) {
	path := t.TempDir()
	store, file := delegation.Dir(path), filepath.Join(path, "name.json")
	rig.OK(t, syscall.Mkfifo(file, 0o600))
	defer func() { rig.OK(t, rig.Must(os.OpenFile(file, os.O_RDWR, 0))(t).Close()) }()
	for _, call := range []func(context.Context) error{
		func(ctx context.Context) error { return rig.Err(store.Load(ctx, "name")) },
		func(ctx context.Context) error { return rig.Err(store.Swap(ctx, "name", []byte("0"), []byte("1"))) },
	} {
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		select {
		case err := <-rig.Go(func() error { return call(ctx) }):
			rig.Is(t, err, context.DeadlineExceeded)
		case <-time.After(10 * time.Second):
			t.Error("the call outlasted its deadline")
		}
		cancel()
	}
}

func TestADiskThatHangsHoldsFewThreads(t *testing.T) {
	path := t.TempDir()
	a, file := on(t, delegation.Dir(path)), filepath.Join(path, sampleName+".json")
	rig.OK(t, syscall.Mkfifo(file, 0o600))
	defer func() { rig.OK(t, rig.Must(os.OpenFile(file, os.O_RDWR, 0))(t).Close()) }()
	threads := pprof.Lookup("threadcreate")
	before := threads.Count()
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	for _, err := range rig.All(500, func(int) error { return a.Check(ctx, delegation.Grant{WalletID: wallet}) }) {
		rig.Is(t, err, context.DeadlineExceeded)
	}
	if grown := threads.Count() - before; grown > 32+runtime.GOMAXPROCS(0) {
		t.Errorf("500 calls started %d threads", grown)
	}
}
