package control

import (
	"cmp"
	"errors"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/stepuptest"
)

// environment serves what all of a sandbox's users share.
type environment struct {
	server   *stepuptest.Server
	defaults stepuptest.Settings
}

type messageJSON struct {
	Code string `json:"code"`
	Link string `json:"link"`
}

func (e environment) inbox(req *http.Request, _ empty) ([]messageJSON, error) {
	// No recipient has a space, so one is a plus sign that was not escaped.
	to := strings.ReplaceAll(req.URL.Query().Get("to"), " ", "+")
	if to == "" {
		return nil, errors.New("name the email address or the phone number, as in /inbox?to=ada@example.com")
	}
	messages := []messageJSON{}
	for _, m := range e.server.Inbox(to) {
		messages = append(messages, messageJSON{m.Code, m.Link})
	}
	return messages, nil
}

type clockJSON struct {
	Now time.Time `json:"now"`
}

func (e environment) now(*http.Request, empty) (clockJSON, error) {
	return clockJSON{e.server.Now().UTC()}, nil
}

func (e environment) advance(req *http.Request, in struct{ Seconds *seconds }) (clockJSON, error) {
	if in.Seconds == nil {
		return clockJSON{}, errors.New(`say how far to move the clock, as in {"seconds": 60}`)
	}
	by := time.Duration(*in.Seconds)
	if time.Until(e.server.Now().Add(by)).Abs() > maxSpan {
		return clockJSON{}, errors.New("the clock must stay within 100 years of the real time")
	}
	e.server.Advance(by)
	return e.now(req, empty{})
}

// settingsJSON is stepuptest.Settings, in which the fields that JSON cannot hold
// are replaced.
type settingsJSON struct {
	stepuptest.Settings
	OTP                       *string
	RateLimits                *bool
	SessionLife, RefreshLimit seconds
	// VerifyWallet lists the proofs to accept. A field that is left out matches any.
	VerifyWallet []stepuptest.WalletProof
}

func (e environment) configure(_ *http.Request, in settingsJSON) (empty, error) {
	if in.SessionLife < 0 || in.RefreshLimit < 0 {
		return empty{}, errors.New("sessionLife and refreshLimit cannot be negative")
	}
	if !slices.Contains([]string{"", "v1", "v2", "v3"}, in.BackupVersion) {
		return empty{}, errors.New("backupVersion must be v1, v2 or v3")
	}
	s := in.Settings
	s.OTP, s.RateLimits = *cmp.Or(in.OTP, &e.defaults.OTP), *cmp.Or(in.RateLimits, &e.defaults.RateLimits)
	s.SessionLife, s.RefreshLimit = time.Duration(in.SessionLife), time.Duration(in.RefreshLimit)
	s.VerifyWallet = func(got stepuptest.WalletProof) bool {
		return slices.ContainsFunc(in.VerifyWallet, func(want stepuptest.WalletProof) bool {
			return got == stepuptest.WalletProof{
				Chain: cmp.Or(want.Chain, got.Chain), Address: cmp.Or(want.Address, got.Address),
				Network: cmp.Or(want.Network, got.Network), Message: cmp.Or(want.Message, got.Message),
				Signature: cmp.Or(want.Signature, got.Signature),
			}
		})
	}
	e.server.Configure(s)
	return empty{}, nil
}

type policyJSON struct {
	Scope               stepup.Scope
	Enforced, SingleUse bool
	Life                seconds
}

func (e environment) setPolicy(_ *http.Request, in policyJSON) (empty, error) {
	if in.Scope == "" || in.Life < 0 {
		return empty{}, errors.New("a policy needs a scope, and its life cannot be negative")
	}
	policy := stepuptest.Policy{Enforced: in.Enforced, SingleUse: in.SingleUse, Life: time.Duration(in.Life)}
	e.server.SetPolicy(in.Scope, policy)
	return empty{}, nil
}

type faultJSON struct {
	Route, Body   string
	Times, Status int
	After         bool
	Headers       map[string]string
}

func checkPattern(route string) error {
	if _, err := path.Match(route, ""); err != nil {
		return errors.New(`route must be a pattern such as "POST waas/*/signMessage"`)
	}
	return nil
}

func (e environment) inject(_ *http.Request, in faultJSON) (empty, error) {
	if in.Status != 0 && (in.Status < 200 || in.Status > 599) {
		return empty{}, errors.New("status must be from 200 to 599, or left out to drop the connection")
	}
	if err := checkPattern(in.Route); err != nil {
		return empty{}, err
	}
	header := http.Header{}
	for name, value := range in.Headers {
		header.Set(name, value)
	}
	e.server.Inject(stepuptest.Fault{
		Route: in.Route, Times: in.Times, After: in.After, Status: in.Status, Header: header, Body: in.Body,
	})
	return empty{}, nil
}

type requestJSON struct {
	Route   string `json:"route"`
	Status  int    `json:"status"`
	TokenID string `json:"tokenId"`
}

func (e environment) requests(req *http.Request, _ empty) ([]requestJSON, error) {
	pattern := req.URL.Query().Get("route")
	requests := []requestJSON{}
	for _, r := range e.server.Requests(pattern) {
		requests = append(requests, requestJSON(r))
	}
	return requests, checkPattern(pattern)
}

type nextJSON struct {
	Next string `json:"next"`
}

func (e environment) authorize(_ *http.Request, in struct{ URL, Username string }) (nextJSON, error) {
	next, err := e.server.Authorize(in.URL, in.Username)
	return nextJSON{next}, err
}

func (e environment) trust(_ *http.Request, in struct{ KeyID, Issuer, PublicKey string }) (empty, error) {
	key, err := parsePublicKey(in.PublicKey)
	if err == nil {
		e.server.Trust(in.KeyID, in.Issuer, key)
	}
	return empty{}, err
}
