package wire

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
)

// ProfileUpdate is the body of PUT users for profile fields. An environment
// chooses its fields, so they have no struct.
type ProfileUpdate map[string]json.RawMessage

// The fields that the route has. An environment's own go under "metadata".
var (
	textFields = []string{
		"email", "alias", "firstName", "lastName", "jobTitle", "phoneNumber", "tShirtSize", "team", "country", "username",
		"captchaToken", "btcWallet", "kdaWallet", "ltcWallet", "ckbWallet", "kasWallet", "dogeWallet",
	}
	boolFields = []string{"policiesConsent", "emailNotification", "discordNotification", "newsletterNotification"}
)

// NewProfileUpdate puts each field where Dynamic expects it.
func NewProfileUpdate(fields map[string]string) (ProfileUpdate, error) {
	if len(fields) == 0 {
		return nil, errors.New("there are no fields to update")
	}
	update, metadata := ProfileUpdate{}, map[string]json.RawMessage{}
	for name, value := range fields {
		switch {
		case name == "":
			return nil, errors.New("a field has no name")
		case slices.Contains(textFields, name):
			update[name], _ = json.Marshal(value) // a string always marshals
		case slices.Contains(boolFields, name):
			yes, err := strconv.ParseBool(value)
			if err != nil {
				return nil, fmt.Errorf("the field %s must be true or false", name)
			}
			update[name] = strconv.AppendBool(nil, yes)
		default:
			metadata[name], _ = json.Marshal(value)
		}
	}
	if len(metadata) > 0 {
		update["metadata"], _ = json.Marshal(metadata)
	}
	return update, nil
}

// Metadata is the part of GET users that holds an environment's own fields.
type Metadata struct {
	Fields map[string]json.RawMessage `json:"metadata"`
}

// HasMetadata reports whether the update sets any of an environment's own fields.
func (u ProfileUpdate) HasMetadata() bool { return u["metadata"] != nil }

// KeepMetadata adds the user's other custom fields, since Dynamic replaces them all.
func (u ProfileUpdate) KeepMetadata(old Metadata) {
	_ = json.Unmarshal(u["metadata"], &old.Fields) // NewProfileUpdate wrote it, and it goes over the old
	u["metadata"], _ = json.Marshal(old.Fields)
}
