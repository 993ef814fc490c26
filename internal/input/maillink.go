package input

import (
	"net/url"
	"regexp"
	"strings"
)

// maxWraps is how many filters may have wrapped a link, one inside the other.
const maxWraps = 5

var (
	percentEscape = regexp.MustCompile(`%[0-9A-Fa-f]{2}`)
	// Proofpoint's second format writes -3D for %3D, and _ for a slash.
	dashEscape = regexp.MustCompile(`-([0-9A-F]{2})`)
)

// LinkParam returns a query parameter of link, or of the link that a filter has put
// inside its own URL. It returns an empty string if there is none.
func LinkParam(link, name string) string {
	link = strings.Trim(link, "<>")
	for range maxWraps {
		if _, rest, found := strings.Cut(link, name+"="); found {
			return valueAt(rest)
		}
		link = unwrap(link, name)
	}
	return ""
}

// unwrap cuts out the part of link that holds the inner link, and undoes one level
// of escaping. Filters put that link in a parameter or in a segment of the path.
func unwrap(link, name string) string {
	at := strings.Index(link, name)
	if at < 0 {
		return ""
	}
	inner := link[at:]
	if end := strings.IndexAny(inner, "&/#"); end >= 0 {
		inner = inner[:end]
	}
	if strings.HasPrefix(inner, name+"-") {
		inner = dashEscape.ReplaceAllString(strings.ReplaceAll(inner, "_", "/"), "%$1")
	}
	return percentEscape.ReplaceAllStringFunc(inner, func(escape string) string {
		plain, _ := url.PathUnescape(escape) // the pattern matches only valid escapes
		return plain
	})
}

func valueAt(rest string) string {
	rest, _, _ = strings.Cut(rest, "__;") // the end of a link in Proofpoint's third format
	if end := strings.IndexAny(rest, "&#"); end >= 0 {
		rest = rest[:end]
	}
	value, _ := url.QueryUnescape(rest) // a malformed value counts as none
	return value
}
