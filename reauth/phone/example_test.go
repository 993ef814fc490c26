package phone_test

import (
	"fmt"
	"log"

	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/phone"
	"github.com/stepup-go/stepup/terminal"
)

func ExampleParse() {
	ask := terminal.Ask

	number, err := phone.Parse("07700 900123", "GB")
	if err != nil {
		log.Fatal(err)
	}
	identity := reauth.PhoneIdentity(number, ask)
	fmt.Println(identity.Credential)
	// Output: phone +44 7700900123
}
