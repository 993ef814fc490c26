package phone_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"testing"

	"github.com/nyaruka/phonenumbers"

	"github.com/stepup-go/stepup/internal/rig"
)

var update = flag.Bool("update", false, "rewrite reauth/internal/dialing/plans.json")

// plan is one line of plans.json. The package dialing explains the fields.
type plan struct {
	Trunk         []string `json:"trunk,omitempty"`
	Zero          bool     `json:"zero,omitempty"`
	Lengths       []int32  `json:"lengths"`
	Mobile        string   `json:"mobile"`
	MobileLengths []int32  `json:"mobileLengths"`
	LikeCode      []int32  `json:"likeCode,omitempty"`
}

func TestTableOfNumberingPlansMatchesTheLibrary(t *testing.T) {
	plans := map[int32]plan{}
	for _, region := range rig.Must(phonenumbers.MetadataCollection())(t).GetMetadata() {
		plans[region.GetCountryCode()] = plans[region.GetCountryCode()].with(t, region)
	}
	var lines []string
	for _, code := range slices.Sorted(maps.Keys(plans)) {
		if len(plans[code].Lengths) > 0 { // some codes have only services, such as +800
			lines = append(lines, fmt.Sprintf(`"%d": %s`, code, rig.Must(json.Marshal(plans[code]))(t)))
		}
	}
	const path = "../internal/dialing/plans.json"
	want := "{\n" + strings.Join(lines, ",\n") + "\n}\n"
	if *update {
		rig.OK(t, os.WriteFile(path, []byte(want), 0o600))
	}
	if got := string(rig.Must(os.ReadFile(path))(t)); strings.ReplaceAll(got, "\r", "") != want {
		t.Error("plans.json is out of date: run go test ./reauth/phone -run Table -update")
	}
}

// with adds a region to the plan of its calling code.
func (p plan) with(t *testing.T, region *phonenumbers.PhoneMetadata) plan {
	trunk := regexp.MustCompile("^(?:" + region.GetNationalPrefixForParsing() + ")$")
	for _, prefix := range []string{region.GetNationalPrefix(), "0", "8", "80"} {
		if prefix != "" && trunk.MatchString(prefix) {
			p.Trunk = union(p.Trunk, prefix)
		}
	}
	for _, kind := range []*phonenumbers.PhoneNumberDesc{region.GetMobile(), region.GetFixedLine()} {
		if kind.GetNationalNumberPattern() == "" || slices.Contains(kind.GetPossibleLength(), -1) {
			continue // the region has no such numbers
		}
		pattern := rig.Must(syntax.Compile(rig.Must(syntax.Parse(kind.GetNationalNumberPattern(), syntax.Perl))(t).Simplify()))(t)
		p.Zero, p.Lengths = p.Zero || len(lengthsAfter(pattern, "0")) > 0, union(p.Lengths, lengthsAfter(pattern, "")...)
		if kind != region.GetMobile() {
			continue
		}
		p.MobileLengths = union(p.MobileLengths, lengthsAfter(pattern, "")...)
		p.LikeCode = union(p.LikeCode, lengthsAfter(pattern, fmt.Sprint(region.GetCountryCode()))...)
		for _, digit := range "0123456789" {
			if len(lengthsAfter(pattern, string(digit))) > 0 {
				p.Mobile = string(union([]rune(p.Mobile), digit))
			}
		}
	}
	return p
}

func union[T string | int32](set []T, more ...T) []T {
	return slices.Compact(slices.Sorted(slices.Values(append(set, more...))))
}

// lengthsAfter returns the lengths of the matches of pattern that begin with prefix.
func lengthsAfter(pattern *syntax.Prog, prefix string) (lengths []int32) {
	type position struct {
		step   uint32
		length int
	}
	seen := map[position]bool{}
	for next := []position{{uint32(pattern.Start), 0}}; len(next) > 0; next = next[1:] {
		at := next[0]
		if seen[at] {
			continue
		}
		seen[at] = true
		switch step := pattern.Inst[at.step]; step.Op {
		case syntax.InstAlt:
			next = append(next, position{step.Out, at.length}, position{step.Arg, at.length})
		case syntax.InstNop, syntax.InstCapture:
			next = append(next, position{step.Out, at.length})
		case syntax.InstRune, syntax.InstRune1:
			if at.length >= len(prefix) || step.MatchRune(rune(prefix[at.length])) {
				next = append(next, position{step.Out, at.length + 1})
			}
		case syntax.InstMatch:
			lengths = append(lengths, int32(at.length))
		}
	}
	return lengths
}
