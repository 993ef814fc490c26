package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
	"unicode"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/wallet"
)

// output is where the key goes. All that can fail about it does so before the proof.
type output struct {
	show, keystore bool
	path           string

	file     *os.File // nil with no path, and once the key is in it
	password string   // the keystore's
}

func (o *output) register() {
	flag.BoolVar(&o.show, "show", false, "print the private key")
	flag.StringVar(&o.path, "out", "", "write the private key to a new `file` that only you can read")
	flag.BoolVar(&o.keystore, "keystore", false, "with -out, encrypt an Ethereum key with a password")
}

// open creates the file, and never replaces one.
func (o *output) open() (err error) {
	switch {
	case o.path != "":
		o.file, err = os.OpenFile(o.path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	case o.keystore:
		err = errors.New("-keystore needs -out")
	}
	return err
}

// close removes the file if no key reached it.
func (o *output) close() {
	if o.file != nil {
		_ = o.file.Close()
		_ = os.Remove(o.path)
	}
}

// prepare asks for the keystore's password, if there is to be one.
func (o *output) prepare(ctx context.Context, chain stepup.Chain) (err error) {
	if !o.keystore {
		return nil
	}
	if chain != stepup.ChainEVM {
		return errors.New("only an Ethereum key can be saved as a keystore: leave -keystore out")
	}
	for {
		if o.password, err = readHidden(ctx, "New password for the keystore: "); err != nil {
			return err
		}
		again, err := readHidden(ctx, "The same again: ")
		if err != nil {
			return err
		}
		if again == o.password && again != "" {
			break
		}
		fmt.Println("The two differ, or are empty.")
	}
	if strings.ContainsFunc(o.password, func(r rune) bool { return r > unicode.MaxASCII }) {
		fmt.Println("Warning: wallets disagree on passwords that are not plain ASCII. " +
			"geth will open this file, but ethers and some others may not.")
	}
	return nil
}

func (o *output) write(key wallet.Key) (err error) {
	if o.show {
		fmt.Println("The private key:           ", key.Text())
	}
	if o.file == nil {
		if !o.show {
			fmt.Println("The key was not kept. To get it, add -show or -out FILE.")
		}
		return nil
	}
	content := []byte(key.Text() + "\n")
	if o.keystore {
		if content, err = key.Keystore(o.password); err != nil {
			return err
		}
	}
	_, err = o.file.Write(content)
	if err := errors.Join(err, o.file.Sync(), o.file.Close()); err != nil {
		return err
	}
	o.file = nil
	fmt.Printf("The key is in %q.\n", o.path)
	return nil
}
