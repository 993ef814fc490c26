package wire

import "encoding/json"

// Export is the body of the export route.
type Export struct {
	ExportID    string `json:"exportId"`
	AddressType string `json:"addressType,omitempty"`
	ShareSetID  string `json:"shareSetId,omitempty"`
}

// Sign is the body of both signMessage routes.
type Sign struct {
	Message       string          `json:"message"`
	IsFormatted   bool            `json:"isFormatted"`
	RoomID        string          `json:"roomId,omitempty"`
	Context       json.RawMessage `json:"context,omitempty"`
	BitcoinConfig json.RawMessage `json:"bitcoinConfig,omitempty"`
	ShareSetID    string          `json:"shareSetId,omitempty"`
}

// Room is the data of a room_created event, or the same as a plain reply.
type Room struct {
	RoomID          string   `json:"roomId"`
	ServerKeygenIDs []string `json:"serverKeygenIds"`
}

// DelegatedWallet is the reply to GET waas/{id}, which takes an API token.
type DelegatedWallet struct {
	Wallet struct {
		Address        string `json:"accountAddress"`
		Chain          string `json:"chainName"`
		DerivationPath string `json:"derivationPath"`
	} `json:"wallet"`
}

// ParsePath reads a derivation path, which is a JSON object such as
// {"0":44,"1":60}. Empty text means that the key is not derived.
func ParsePath(text string) (path []uint32, ok bool) {
	var steps map[int]uint32
	if text != "" && json.Unmarshal([]byte(text), &steps) != nil {
		return nil, false
	}
	for i := range len(steps) {
		step, ok := steps[i]
		if !ok {
			return nil, false
		}
		path = append(path, step)
	}
	return path, true
}
