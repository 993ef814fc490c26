package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"strings"

	"github.com/stepup-go/stepup/internal/loopback"
)

const tokenVariable = "STEPUP_SANDBOX_TOKEN" //nolint:gosec // a variable's name

var (
	otpPattern   = regexp.MustCompile(`^\d{6}$`)
	tokenPattern = regexp.MustCompile(`^[!-~]{16,256}$`)
)

type options struct {
	addr, url, otp, token                string
	allowRemote, enforceSign, rateLimits bool
}

func parseFlags(args []string) (o options, err error) {
	flags := flag.NewFlagSet("stepup-sandbox", flag.ExitOnError)
	flags.StringVar(&o.addr, "addr", "127.0.0.1:0", "the `address` to listen on; port 0 picks a free one")
	flags.StringVar(&o.url, "url", "", "the `URL` at which clients reach the sandbox, if that is not -addr")
	flags.StringVar(&o.otp, "otp", "042917", "the six-digit `code` of every email and text message")
	flags.StringVar(&o.token, "control-token", "", "the bearer `token` that the control routes demand (default $"+tokenVariable+")")
	flags.BoolVar(&o.allowRemote, "allow-remote", false, "let -addr be beyond loopback; needs a control token")
	flags.BoolVar(&o.enforceSign, "enforce-sign", false, "ask for step-up before each signature")
	flags.BoolVar(&o.rateLimits, "rate-limits", false, "apply Dynamic's rate limits")
	_ = flags.Parse(args) // exits on an error
	if flags.NArg() > 0 {
		return o, fmt.Errorf("unexpected argument %q; see -help", flags.Arg(0))
	}
	o.token, o.url = cmp.Or(o.token, os.Getenv(tokenVariable)), strings.TrimSuffix(o.url, "/")
	return o, o.check()
}

func (o options) check() error {
	host, _, err := net.SplitHostPort(o.addr)
	switch {
	case err != nil:
		return errors.New("-addr must be a host and a port, such as the loopback address 127.0.0.1:0")
	case !loopback.Is(host) && !o.allowRemote:
		return fmt.Errorf("%q is not a loopback address; to listen there, add -allow-remote and a control token", o.addr)
	case o.allowRemote && o.token == "":
		return errors.New("-allow-remote needs a control token: set " + tokenVariable + " or -control-token")
	case o.token != "" && !tokenPattern.MatchString(o.token):
		return errors.New("the control token must have 16 to 256 ASCII characters, and no spaces")
	case !otpPattern.MatchString(o.otp):
		return errors.New("-otp must be six digits")
	case o.url != "" && !isOrigin(o.url):
		return errors.New("-url must be a scheme and a host, such as http://sandbox:8080")
	}
	return nil
}

func isOrigin(text string) bool {
	u, err := url.Parse(text)
	return err == nil && u.Host != "" && (text == "http://"+u.Host || text == "https://"+u.Host)
}

// rootURL is where clients reach a sandbox that listens on addr.
func (o options) rootURL(addr net.TCPAddr) string {
	if addr.IP.IsUnspecified() {
		addr.IP = net.IPv4(127, 0, 0, 1)
	}
	return cmp.Or(o.url, "http://"+addr.String())
}
