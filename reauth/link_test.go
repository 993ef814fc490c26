package reauth_test

import (
	"errors"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/mfa/passkey"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/stepuptest"
)

func TestHopelessLinkIsRefusedBeforeAnyPrompt(t *testing.T) {
	r := rig.New(t)
	ids := hopeless(t, r.User.Answer)
	ids["no authenticator"] = passkey.Identity(nil)
	for name, id := range ids {
		t.Run(name, func(t *testing.T) { rig.Is(t, rig.Err(r.Client().Link(t.Context(), id)), stepup.ErrInvalidInput) })
	}
	rig.Is(t, rig.Err(r.Client().BeginLink(t.Context(), reauth.EmailIdentity("not-an-email", nil))), stepup.ErrInvalidInput)
	r.Prompted(0)
	r.Count("", 0)
}

func TestNumberThatDynamicRefusesIsInvalidInput(t *testing.T) {
	r := rig.New(t)
	r.Inject(stepuptest.Fault{Route: "PUT users", Status: 422, Body: `{"error":"Invalid phone number","code":"invalid_sms_verification"}`})
	_, err := r.Client().Link(t.Context(), reauth.PhoneIdentity(reauth.Phone{CallingCode: "1", Number: "555 0123"}, r.User.Answer))
	rig.Is(t, err, stepup.ErrInvalidInput)
	rig.Equal(t, errors.Is(err, stepup.ErrProofExpired), false)
}

func TestLinkedPhoneIsFoundHoweverItWasWritten(t *testing.T) {
	r := rig.New(t)
	byHand := stepup.Credential{Kind: stepup.KindPhone, CallingCode: "+44", Phone: "07700 900123"}
	linked := rig.Must(r.Client().Link(t.Context(), stepup.Identity{Credential: byHand, Method: reauth.SMS(r.User.Answer)}))(t)
	rig.Equal(t, linked.ID != "", true)
	rig.Equal(t, linked.String(), "phone +44 7700900123")
}
