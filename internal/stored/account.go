package stored

import (
	"errors"
	"net/url"
	"strings"

	"github.com/stepup-go/stepup/internal/text"
)

const maxName = 256

// AccountName returns "environment:account", each part escaped as in a URL's query, so
// that no two accounts share a name and none has a brace, a slash or a space.
func AccountName(environmentID, account string) (string, error) {
	environmentID = strings.ToLower(text.Trim(environmentID))
	name := url.QueryEscape(environmentID) + ":" + url.QueryEscape(account)
	switch {
	case environmentID == "" || text.Trim(account) == "":
		return "", errors.New("set both Config.EnvironmentID and Config.Account")
	case len(name) > maxName:
		return "", errors.New("Config.Account is too long: with the environment id it may take 256 bytes, escaped")
	}
	return name, nil
}
