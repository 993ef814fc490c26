package dialing

import (
	_ "embed" // for plans.json
	"encoding/json"
	"slices"
	"strings"
	"sync"
)

// plan is how the numbers under one calling code look.
type plan struct {
	// Trunk has the prefixes that are dialled before a number within the country.
	Trunk []string
	// Zero is whether a number may itself begin with a zero, as in Italy.
	Zero bool
	// Lengths has the lengths of mobile and fixed-line numbers.
	Lengths []int
	// Mobile has the digits that a mobile number can begin with, and
	// MobileLengths the lengths that it can have.
	Mobile        string
	MobileLengths []int
	// LikeCode has the lengths of the mobile numbers that begin with the same
	// digits as the calling code, such as 91234 56789 in India.
	LikeCode []int
}

// plansJSON is derived from the metadata of Google's libphonenumber. A test in
// reauth/phone keeps it up to date.
//
//go:embed plans.json
var plansJSON []byte

// plans is keyed by calling code.
var plans = sync.OnceValue(func() (all map[string]plan) {
	if err := json.Unmarshal(plansJSON, &all); err != nil {
		panic("dialing: plans.json is damaged: " + err.Error())
	}
	return all
})

// readings returns each national number that one of starts can stand for, with
// or without a trunk prefix.
func (p plan) readings(starts []string) []string {
	var found []string
	for _, start := range starts {
		for _, trunk := range append([]string{""}, p.Trunk...) {
			if n, ok := strings.CutPrefix(start, trunk); ok && !slices.Contains(found, n) {
				found = append(found, n)
			}
		}
	}
	return found
}

// choose returns the one reading that can be right, if there is just one.
func (p plan) choose(code string, readings []string) (string, bool) {
	// With no prefix in sight, a short number is left for Dynamic to judge.
	plain := len(readings) == 1
	readings = slices.DeleteFunc(readings, func(n string) bool {
		fits := slices.Contains(p.Lengths, len(n)) || plain && p.isShort(n)
		return !fits || n[0] == '0' && !p.Zero
	})
	if len(readings) > 1 { // a text message goes to a mobile phone
		readings = slices.DeleteFunc(readings, func(n string) bool { return !p.isMobile(code, n) })
	}
	if len(readings) != 1 {
		return "", false
	}
	return readings[0], true
}

func (p plan) isShort(national string) bool {
	const shortest = 4 // in any country
	return len(national) >= shortest && len(national) < slices.Max(p.Lengths)
}

func (p plan) isMobile(code, national string) bool {
	if strings.HasPrefix(national, code) {
		return slices.Contains(p.LikeCode, len(national))
	}
	return strings.Contains(p.Mobile, national[:1]) && slices.Contains(p.MobileLengths, len(national))
}
