package phone_test

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/nyaruka/phonenumbers"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/reauth"
	"github.com/stepup-go/stepup/reauth/phone"
)

// example is one of libphonenumber's example numbers.
type example struct {
	*phonenumbers.PhoneNumber
	region string
	kind   phonenumbers.PhoneNumberType
}

func examples() (all []example) {
	for _, region := range slices.Sorted(maps.Keys(phonenumbers.GetSupportedRegions())) {
		for kind := phonenumbers.FIXED_LINE; kind < phonenumbers.UNKNOWN; kind++ {
			if number := phonenumbers.GetExampleNumberForType(region, kind); number != nil && kind != phonenumbers.FIXED_LINE_OR_MOBILE {
				all = append(all, example{number, region, kind})
			}
		}
	}
	return all
}

func (e example) code() string     { return strconv.Itoa(int(e.GetCountryCode())) }
func (e example) national() string { return phonenumbers.GetNationalSignificantNumber(e.PhoneNumber) }

func (e example) as(format phonenumbers.PhoneNumberFormat) string {
	return phonenumbers.Format(e.PhoneNumber, format)
}

func (e example) forms() []string {
	// The library's Go port formats this one wrongly, with the 9 in place of the area code.
	national := strings.Replace(e.as(phonenumbers.NATIONAL), "09 15-2345-6789", "011 15-2345-6789", 1)
	return []string{national, e.as(phonenumbers.INTERNATIONAL), e.as(phonenumbers.E164), e.as(phonenumbers.RFC3966)}
}

// destinations returns a function that says where a phone's code is sent. It is
// called thousands of times, so a canned reply stands in for the sandbox.
func destinations(t *testing.T) func(reauth.Phone) (string, error) {
	c := rig.Must(stepup.New(stepup.Config{
		EnvironmentID: "e", BaseURL: "http://127.0.0.1",
		Base: rig.RoundTripFunc(func(req *http.Request) (*http.Response, error) {
			sent := io.NopCloser(strings.NewReader(`{"verificationUUID":"u"}`))
			return &http.Response{StatusCode: http.StatusOK, Body: sent}, req.Body.Close()
		}),
	}))(t)
	return func(p reauth.Phone) (string, error) {
		pending, err := c.BeginSignIn(t.Context(), reauth.PhoneIdentity(p, nil))
		return "+" + pending.Credential().CallingCode + pending.Credential().Phone, err
	}
}

func TestEveryExampleNumberIsParsed(t *testing.T) {
	destination := destinations(t)
	for _, e := range examples() {
		want := reauth.Phone{Country: phonenumbers.GetRegionCodeForNumber(e.PhoneNumber), CallingCode: e.code(), Number: e.national()}
		for _, form := range e.forms() {
			got, err := phone.Parse(form, e.region)
			if e.kind != phonenumbers.MOBILE {
				got.Number = strings.TrimPrefix(got.Number, "+"+e.code())
			}
			if err != nil || got != want {
				t.Errorf("%s in %s is %v, with the error %v; want %v", form, e.region, got, err, want)
			}
		}
		for _, from := range []string{"US", "GB", "RU", "JP", "AU"} {
			if e.kind != phonenumbers.MOBILE {
				break
			}
			form := phonenumbers.FormatOutOfCountryCallingNumber(e.PhoneNumber, from)
			if got, err := phone.Parse(form, from); got != want {
				t.Errorf("%s from %s is %v, with the error %v; want %v", form, from, got, err, want)
			}
		}
		to, err := destination(rig.Must(phone.Parse(e.as(phonenumbers.E164), ""))(t))
		if mayRefuse := e.kind > phonenumbers.MOBILE; to != e.as(phonenumbers.E164) && (err == nil || !mayRefuse) {
			t.Errorf("the parsed %s went to %s, with the error %v", e.as(phonenumbers.E164), to, err)
		}
	}
}

func TestNoExampleNumberGoesAstrayWithoutTheLibrary(t *testing.T) {
	destination := destinations(t)
	var tried int
	var refusedMobiles []string
	for _, e := range examples() {
		whole := e.code() + e.national()
		forms := append(e.forms(), e.national())
		if e.kind <= phonenumbers.MOBILE { // without its plus sign, a service number can be another valid number
			forms = append(forms, whole, "00"+whole, "011"+whole)
		}
		for i, form := range forms {
			tried++
			switch to, err := destination(reauth.Phone{Country: e.region, CallingCode: e.code(), Number: form}); {
			case err == nil && to != "+"+whole, err != nil && !errors.Is(err, stepup.ErrInvalidInput):
				t.Errorf("%s in %s went to %s, with the error %v; want +%s", form, e.region, to, err, whole)
			case err != nil && e.kind == phonenumbers.MOBILE && i <= len(e.forms()):
				refusedMobiles = append(refusedMobiles, e.region+" "+form)
			}
		}
	}
	// Within Argentina, a mobile number has other digits in its middle than from abroad.
	rig.Equal(t, fmt.Sprint(refusedMobiles), "[AR 011 15-2345-6789]")
	t.Logf("%d numbers in %d forms", len(examples()), tried)
}

// The examples seldom begin with digits that look like a prefix, so these are made to.
func TestCleanMobileNumberIsNeverAlteredOrRefused(t *testing.T) {
	random, tried := rand.New(rand.NewPCG(1, 2)), 0
	destination := destinations(t)
	for _, e := range examples() {
		for _, start := range []string{e.code(), "0", "1", "8", "06", "119", "810"} {
			for i := 0; i < 5 && e.kind == phonenumbers.MOBILE; i++ {
				national := (start + fmt.Sprintf("%015d", random.Int64N(1e15)))[:len(e.national())]
				number, err := phonenumbers.Parse("+"+e.code()+national, "")
				if err != nil || (example{PhoneNumber: number}).national() != national || !receivesTexts(number) {
					continue
				}
				tried++
				if to, err := destination(reauth.Phone{Country: e.region, CallingCode: e.code(), Number: national}); to != "+"+e.code()+national {
					t.Errorf("%s in %s went to %s, with the error %v", national, e.region, to, err)
				}
			}
		}
	}
	rig.Equal(t, tried > 100, true)
}

func receivesTexts(number *phonenumbers.PhoneNumber) bool {
	kind := phonenumbers.GetNumberType(number)
	return kind == phonenumbers.MOBILE || kind == phonenumbers.FIXED_LINE_OR_MOBILE
}

func TestNumberIsParsedAsPeopleTypeIt(t *testing.T) {
	for _, typed := range []string{"07700 900123", "+44 (0)7700 900123", "٠٧٧٠٠ ٩٠٠١٢٣", "＋４４７７００９００１２３", "\u202a'+44 7700\u00a0900123'\u202c\r\n"} {
		rig.Equal(t, rig.Must(phone.Parse(typed, " uk"))(t), reauth.Phone{Country: "GB", CallingCode: "44", Number: "7700900123"})
	}
	for _, bad := range [][2]string{
		{"", "GB"}, {"07700 900123", ""}, {"07700 900123", "England"}, {"0151 23456O89", "DE"}, {"07700 900123 ext. 4", "GB"},
		{"555 0123", "US"}, {"07700 9001234", "GB"}, {"+999 1234567", ""}, {"07700900123" + strings.Repeat(" ", 246), "GB"},
	} {
		rig.Is(t, rig.Err(phone.Parse(bad[0], bad[1])), stepup.ErrInvalidInput)
	}
}
