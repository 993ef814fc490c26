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
