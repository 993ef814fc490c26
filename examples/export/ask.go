package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/term"

	"github.com/stepup-go/stepup"
)

// chooseWallet returns the embedded wallet with this address, or else the one that the
// person picks.
func chooseWallet(ctx context.Context, client *stepup.Client, address string) (stepup.Credential, error) {
	wallets, err := client.Credentials(ctx)
	if err != nil {
		return stepup.Credential{}, err
	}
	wallets = slices.DeleteFunc(wallets, func(c stepup.Credential) bool {
		return !c.Embedded || address != "" && !strings.EqualFold(c.Address, address)
	})
	switch {
	case len(wallets) == 0:
		return stepup.Credential{}, errors.New("this user has no such embedded wallet: check -email and -wallet")
	case len(wallets) == 1:
		return wallets[0], nil
	}
	fmt.Println("\nYour wallets:")
	for i, w := range wallets {
		fmt.Printf("  %d. %s\n", i+1, w)
	}
	if !term.IsTerminal(stdin()) {
		fmt.Println("  There is no terminal, so the example takes the first. -wallet names another.")
		return wallets[0], nil
	}
	for {
		line, err := readLine(ctx, "Wallet [1]: ")
		if err != nil || line == "" {
			return wallets[0], err
		}
		if n, err := strconv.Atoi(line); err == nil && n >= 1 && n <= len(wallets) {
			return wallets[n-1], nil
		}
		fmt.Printf("Type a number from 1 to %d.\n", len(wallets))
	}
}

func stdin() int { return int(os.Stdin.Fd()) }

func readLine(ctx context.Context, label string) (string, error) {
	return await(ctx, label, func() (string, error) {
		line, err := bufio.NewReader(os.Stdin).ReadString('\n')
		return strings.TrimSpace(line), err
	})
}

func readHidden(ctx context.Context, label string) (string, error) {
	before, err := term.GetState(stdin())
	if err != nil {
		return "", errors.New("a password needs a terminal")
	}
	defer func() { _ = term.Restore(stdin(), before) }() // after Ctrl-C, read has not done so
	defer fmt.Println()
	return await(ctx, label, func() (string, error) {
		password, err := term.ReadPassword(stdin())
		return string(password), err
	})
}

// await shows label and returns what read does, unless Ctrl-C ends ctx first.
func await(ctx context.Context, label string, read func() (string, error)) (string, error) {
	fmt.Print(label)
	var answer string
	done := make(chan error, 1)
	go func() {
		var err error
		answer, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return answer, err
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
}
