package wallet_test

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mpc"
	"github.com/stepup-go/stepup/stepuptest"
	"github.com/stepup-go/stepup/wallet"
)

type next = func() ([]byte, error)

func (f *fixture) everyRoomIsClosed() {
	f.T.Helper()
	synctest.Wait()
	rooms := f.Rooms()
	rig.Equal(f.T, len(rooms) > 0 && !slices.ContainsFunc(rooms, func(r stepuptest.Room) bool { return r.Open }), true)
}

func TestAWrongResultIsNeverReturned(t *testing.T) {
	onBothChains(t, func(t *testing.T, f *fixture) {
		for _, spoil := range []func([]byte) []byte{
			func([]byte) []byte { return nil },
			func(b []byte) []byte { return b[1:] },
			func(b []byte) []byte { return append(b, 0) },
			func(b []byte) []byte { return make([]byte, len(b)) },
			func(b []byte) []byte { return slices.Repeat([]byte{0xff}, len(b)) },
			func(b []byte) []byte { b[5] ^= 1; return b },
			func(b []byte) []byte { b[len(b)-1] ^= 7; return b }, // v goes from 27 to 28, or back
			func(b []byte) []byte { b[len(b)-1] += 4; return b },
		} {
			w := f.openAround(func(_ context.Context, _ mpc.Job, next next) ([]byte, error) {
				result, err := next()
				return spoil(result), err
			})
			for _, call := range everyCall(t.Context(), w) {
				rig.Says(t, call(), "does not match "+w.Address())
			}
			for _, ceremony := range ceremonies(w) {
				result, _ := ceremony(t.Context())
				rig.Equal(t, len(result), 0)
			}
		}
	})
}

func TestAPartyCannotSwapTheMessageOrChangeLaterJobs(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		key := rig.Must(crypto.ToECDSA(rig.Must(f.open().Export(t.Context()))(t).Bytes()))(t)
		w := f.openAround(func(_ context.Context, job mpc.Job, _ next) ([]byte, error) {
			rig.Equal(t, fmt.Sprint(job.Path), "[44 60 0 0 0]")
			job.Path[0]++
			job.Message[0]++
			return crypto.Sign(job.Message, key)
		})
		for range 2 {
			rig.Says(t, rig.Err(w.SignMessage(t.Context(), nil)), "does not match")
		}
	})
}

func TestSignaturesAreNormalised(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		for _, highS := range []bool{false, true} {
			for _, offset := range []byte{0, 27} {
				w := f.openAround(func(_ context.Context, _ mpc.Job, next next) ([]byte, error) {
					signature, err := next()
					recoveryID := signature[64] - 27
					if s := new(big.Int).SetBytes(signature[32:64]); highS {
						s.Sub(crypto.S256().Params().N, s).FillBytes(signature[32:64])
						recoveryID ^= 1
					}
					signature[64] = recoveryID + offset
					return signature, err
				})
				rig.Equal(t, signer(t, accounts.TextHash(nil), rig.Must(w.SignMessage(t.Context(), nil))(t)), w.Address())
				rig.Equal(t, sender(t, rig.Must(w.SignTx(t.Context(), transfer(1), base))(t)), w.Address())
			}
		}
	})
}

func TestAnErrorOnTheStreamEndsTheCeremonyAtOnce(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		w := f.openAround(func(ctx context.Context, job mpc.Job, _ next) ([]byte, error) {
			f.EndRoom(job.RoomID, "a policy denied it")
			<-ctx.Done()
			return nil, ctx.Err()
		})
		for _, ceremony := range ceremonies(w) {
			start := time.Now()
			err := rig.Err(ceremony(t.Context()))
			rig.Says(t, err, "a policy denied it")
			rig.Equal(t, errors.As(err, new(*stepup.APIError)), true)
			rig.Equal(t, time.Since(start), 0)
		}
	})
}

func TestAStreamThatEndsWellLetsTheCeremonyFinish(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		w := f.openAround(func(ctx context.Context, _ mpc.Job, next next) ([]byte, error) {
			result, err := next()
			synctest.Wait()
			return result, errors.Join(err, ctx.Err())
		})
		for _, ceremony := range ceremonies(w) {
			rig.Must(ceremony(t.Context()))(t)
		}
	})
}

func TestAFailingPartyIsAnErrorWithoutTheShareAndItsRoomIsClosed(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		share := string(f.cfg.Share.Bytes())
		for says, fail := range map[string]func(mpc.Job) error{
			"relay is down":        func(mpc.Job) error { return errors.New("the relay is down") },
			"bad share [redacted]": func(mpc.Job) error { return errors.New("bad share " + share) },
			"panicked with":        func(mpc.Job) error { panic(share) },
			"index out of range":   func(job mpc.Job) error { return fmt.Errorf("%d", job.Path[9]) },
			"without returning":    func(mpc.Job) error { runtime.Goexit(); return nil },
		} {
			w := f.openAround(func(_ context.Context, job mpc.Job, _ next) ([]byte, error) { return nil, fail(job) })
			for _, ceremony := range ceremonies(w) {
				err := rig.Err(ceremony(t.Context()))
				rig.Says(t, err, says)
				rig.Equal(t, strings.Contains(fmt.Sprint(err), share), false)
			}
		}
		f.everyRoomIsClosed()
	})
}

func TestAPartyThatHasNoExportIDCostsNoProof(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		f.cfg.Party = partyFunc{} // its ExportID panics
		rig.Says(t, rig.Err(f.open().Export(t.Context())), "panicked")
		f.Prompted(0)
	})
}

func TestACallReturnsByItsDeadlineWhateverThePartyOrApproveDoes(t *testing.T) {
	on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
		release := make(chan error)
		defer close(release)
		stuckParty := f.openAround(func(context.Context, mpc.Job, next) ([]byte, error) { return nil, <-release })
		f.cfg.Approve = func(context.Context, wallet.Request) error { return <-release }
		for _, ceremony := range slices.Concat(ceremonies(stuckParty), ceremonies(f.open())) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			start := time.Now()
			rig.Is(t, rig.Err(ceremony(ctx)), context.DeadlineExceeded)
			rig.Equal(t, time.Since(start), time.Second)
			cancel()
		}
		f.everyRoomIsClosed()
	})
}

// signingModes runs test for each way in which a signature needs no new proof.
func signingModes(t *testing.T, test func(*testing.T, *fixture)) {
	for name, setUp := range map[string]func(*fixture){
		"own":        func(*fixture) {},
		"delegated":  (*fixture).delegate,
		"token held": func(f *fixture) { f.SetPolicy(stepup.ScopeWalletSign, stepuptest.Policy{Enforced: true}) },
	} {
		t.Run(name, func(t *testing.T) {
			on(t, stepup.ChainEVM, func(t *testing.T, f *fixture) {
				setUp(f)
				test(t, f)
			})
		})
	}
}

func TestASignatureCostsOneRequest(t *testing.T) {
	signingModes(t, func(t *testing.T, f *fixture) {
		w := f.open()
		rig.Must(w.SignTx(t.Context(), transfer(0), base))(t) // it learns whether step-up is required
		before := len(f.Requests(""))
		for range 10 {
			rig.Must(w.SignTx(t.Context(), transfer(1), base))(t)
		}
		f.Count("", before+10)
	})
}

// No ceremony ends until all have begun, so a call that waited for another would deadlock.
func TestAHundredSignaturesDoNotWaitForEachOther(t *testing.T) {
	signingModes(t, func(t *testing.T, f *fixture) {
		var begun sync.WaitGroup
		begun.Add(100)
		w := f.openAround(func(_ context.Context, _ mpc.Job, next next) ([]byte, error) {
			begun.Done()
			begun.Wait()
			return next()
		})
		start := time.Now()
		rig.OK(t, rig.All(100, func(i int) error { return rig.Err(w.SignTx(t.Context(), transfer(int64(i)), base)) })...)
		rig.Equal(t, time.Since(start), 0)
		f.everyRoomIsClosed()
	})
}
