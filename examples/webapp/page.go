package main

import (
	"errors"
	"html/template"
	"log"
	"net/http"
	"slices"

	"github.com/stepup-go/stepup"
)

var page = template.Must(template.ParseFS(files, "page.html"))

// view is all that the browser is given. It has no token.
type view struct {
	Step            string // signin, account, choose, code or passkey
	Notice, Problem string
	Reason          string
	Email           string
	Credentials     []stepup.Credential
	RecoveryCodes   []string
	InboxCode       string // what the sandbox would have emailed
	Options         string // for WebAuthn
	Enrolling       bool
}

func (a *app) show(w http.ResponseWriter, r *http.Request, v *visitor) {
	out := view{Notice: v.notice, Problem: v.problem, RecoveryCodes: v.codes}
	v.notice, v.problem, v.codes = "", "", nil
	if v.challenge != nil {
		out.Reason = v.challenge.Operation.String()
	}
	switch cred := v.pending.Credential(); {
	case cred.Kind == stepup.KindPasskey:
		out.Step, out.Options, out.Enrolling = "passkey", v.pending.Data(), v.challenge == nil
	case v.pending != nil:
		out.Step, out.Email = "code", cred.Email
		if inbox := a.sandbox.Inbox(cred.Email); len(inbox) > 0 {
			out.InboxCode = inbox[len(inbox)-1].Code
		}
	case v.challenge != nil:
		out.Step, out.Credentials = "choose", v.challenge.Credentials
	default:
		a.describeAccount(r, v, &out)
	}
	if err := page.Execute(w, out); err != nil {
		log.Print(err)
	}
}

func (a *app) describeAccount(r *http.Request, v *visitor, out *view) {
	creds, err := v.client.Credentials(r.Context())
	if errors.Is(err, stepup.ErrSessionExpired) {
		out.Step, out.Email = "signin", a.email
		return
	}
	factors, factorsErr := v.client.Factors(r.Context())
	if err = errors.Join(err, factorsErr); err != nil {
		out.Problem = err.Error()
	}
	out.Step, out.Credentials = "account", slices.Concat(creds, factors)
}
