package stepup

import (
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

// Operation is the call that asked for a step-up, so that a person can be told
// why. It is zero for Elevate, Check and Token.
type Operation struct {
	Action string // such as "export the private key of wallet"
	Target string // the id or the name of what it acts on, if any
}

// String returns a phrase that completes "Confirm that you want to …". It has
// no control characters.
func (o Operation) String() string {
	switch {
	case o == Operation{}:
		return "allow sensitive actions"
	case o.Action == "" || o.Target == "":
		return text.Plain(o.Action + o.Target)
	}
	return text.Plain(o.Action + " " + o.Target)
}

func (o Operation) validate() error {
	if text.Trim(o.Action+o.Target) == "" {
		return errs.Invalid("stepup: the Operation is empty, so the person could not be told what they approve")
	}
	return checkShown("the Operation", o.Action+o.Target)
}

// maxShown bounds the words that a person is shown, so that they fit in a Pending.
const maxShown = 4 << 10

func checkShown(name, words string) error {
	if len(words) > maxShown {
		return errs.Invalid("stepup: %s is over the limit of 4 KiB", name)
	}
	return nil
}

// subject is what a step-up is about. It is zero for Elevate, Check and Token.
type subject struct {
	op Operation
	// description is the app's own words, which are shown in place of op.
	description string
	// binding names the call, so that a single-use token which is approved for it
	// serves no other. See the package binding.
	binding string
}

func (s subject) shown() Operation {
	if s.description != "" {
		return Operation{Action: s.description}
	}
	return s.op
}
