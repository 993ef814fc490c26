package main

import (
	"context"
	"errors"
	"math/big"
	"slices"
	"sync"
	"time"

	"github.com/stepup-go/stepup/bot"
)

var (
	dailyLimit   = big.NewRat(1, 100)
	errAllowance = errors.New("it would pass the allowance of 0.01 ETH or SOL in 24 hours")
)

// allowances limits what each wallet spends in any 24 hours. A real bot keeps this in a
// database. Otherwise a restart, or a second replica, gets the whole allowance again.
type allowances struct {
	mu    sync.Mutex
	spent map[string][]spending // by wallet id, oldest first
}

type spending struct {
	at   time.Time
	cost *big.Rat
}

func newAllowances() *allowances { return &allowances{spent: map[string][]spending{}} }

// approve takes a request's cost before it is signed, so that concurrent requests
// cannot pass the limit together.
func (a *allowances) approve(_ context.Context, r bot.Request) error {
	cost, err := costOf(r.Request)
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	recent := slices.DeleteFunc(a.spent[r.WalletID], func(s spending) bool { return time.Since(s.at) > 24*time.Hour })
	a.spent[r.WalletID] = recent
	total := new(big.Rat).Set(cost)
	for _, s := range recent {
		total.Add(total, s.cost)
	}
	if total.Cmp(dailyLimit) > 0 {
		return errAllowance
	}
	a.spent[r.WalletID] = append(recent, spending{time.Now(), cost})
	return nil
}

// done gives the cost back if the call failed, since no signature was given out.
func (a *allowances) done(_ context.Context, r bot.Request, callErr error) {
	cost, err := costOf(r.Request)
	if callErr == nil || err != nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for i, s := range slices.Backward(a.spent[r.WalletID]) {
		if s.cost.Cmp(cost) == 0 {
			a.spent[r.WalletID] = slices.Delete(a.spent[r.WalletID], i, i+1)
			return
		}
	}
}
