// Package phone reads phone numbers as people write them.
//
// It uses the Go port of Google's libphonenumber, which adds about 6 MB to a
// program. That is why it is not part of the package reauth.
package phone

import (
	"strconv"

	"github.com/nyaruka/phonenumbers"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/internal/dialing"
)

// Parse reads a number in a national or an international form, such as
// "07400 123456" or "+44 7400 123456", for [reauth.PhoneIdentity].
//
// The region is the two-letter code of the country where the person would dial
// it, such as "GB". It may be empty if the number starts with a plus sign.
//
// The error matches [github.com/stepup-go/stepup.ErrInvalidInput] if the text
// is over 256 bytes, has letters or an extension in it, or has the wrong number
// of digits for its country. Parse does not check that the number is in service.
func Parse(text, region string) (reauth.Phone, error) {
	// The library would skip stray letters, such as an O typed for a zero.
	digits, plus, ok := dialing.Digits(text)
	if !ok {
		return reauth.Phone{}, errs.Invalid("phone: a number has only digits and punctuation, in at most 256 bytes")
	}
	region = dialing.Region(region)
	if plus {
		digits = "+" + digits
	} else if phonenumbers.GetCountryCodeForRegion(region) == 0 {
		return reauth.Phone{}, errs.Invalid("phone: start the number with a plus sign and its calling code, or give a region such as US")
	}
	number, err := phonenumbers.Parse(digits, region)
	if err != nil {
		return reauth.Phone{}, errs.Invalid("phone: %w", err)
	}
	code := strconv.Itoa(int(number.GetCountryCode()))
	possible := phonenumbers.IsPossibleNumberWithReason(number) == phonenumbers.IS_POSSIBLE
	if !possible && !phonenumbers.IsValidNumber(number) {
		return reauth.Phone{}, errs.Invalid("phone: the number has too few or too many digits for +%s: check it, and include the area code", code)
	}
	national := phonenumbers.GetNationalSignificantNumber(number)
	if !dialing.IsClear(code, national) {
		// Its first digits look like a prefix. Written this way, they cannot be one.
		if _, read, _ := dialing.Read(code, "+"+code+national); read == national {
			national = "+" + code + national
		}
	}
	return reauth.Phone{Country: countryOf(number, region), CallingCode: code, Number: national}, nil
}

// countryOf chooses among the countries that share a calling code. It returns
// nothing for a number that has no country, such as a satellite phone's.
func countryOf(number *phonenumbers.PhoneNumber, region string) string {
	code := int(number.GetCountryCode())
	for _, country := range []string{
		phonenumbers.GetRegionCodeForNumber(number), region, phonenumbers.GetRegionCodeForCountryCode(code),
	} {
		if phonenumbers.GetCountryCodeForRegion(country) == code {
			return country
		}
	}
	return ""
}
