package input_test

import (
	"net/url"
	"testing"

	"github.com/stepup-go/stepup/internal/input"
)

func TestParamIsFoundInsideAFiltersURL(t *testing.T) {
	const link = "https://app.example/?a=1&token=T0k.e_n-x%2By&b=2"
	wrap := func(inner string) string { return "https://filter.example/?url=" + url.QueryEscape(inner) + "&data=05" }
	for name, wrapped := range map[string]string{
		"bare":           link,
		"in brackets":    "<https://app.example/?token=T0k.e_n-x%2By>",
		"in a parameter": wrap(link),
		"twice":          wrap(wrap(link)),
		"in the path":    "https://filter.example/L0/" + url.QueryEscape("https://app.example/?token=T0k.e_n-x%2By") + "/1/0100",
		"with dashes":    "https://filter.example/v2/url?u=https-3A__app.example_-3Ftoken-3DT0k.e-5Fn-2Dx-252By-26b-3D2&d=Dw",
		"in underscores": "https://filter.example/v3/__https://app.example/?token=T0k.e_n-x%2By__;!!AbC$",
	} {
		if got := input.LinkParam(wrapped, "token"); got != "T0k.e_n-x+y" {
			t.Errorf("%s: got %q", name, got)
		}
	}
	for _, opaque := range []string{"https://filter.example/s/AbCd", "https://app.example/?token", "https://app.example/?token=%zz"} {
		if got := input.LinkParam(opaque, "token"); got != "" {
			t.Errorf("%s: got %q", opaque, got)
		}
	}
}
