// Package mpc describes what Dynamic's MPC library does for a wallet.
//
// Dynamic splits each embedded wallet's key into shares, and keeps some on its
// servers. To sign or to export, both sides join a short session called a room
// and run a multi-party computation (MPC) there, called a ceremony. A [Party] is
// our side of that ceremony.
//
// The package node has the real Party, and stepuptest has a stand-in for tests.
// The package wallet opens the rooms and checks the results.
package mpc

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/stepup-go/stepup"
)

// Share is a client key share: the JSON that Dynamic's library made. It is a
// secret, so fmt, slog and encoding/json show none of it.
type Share struct {
	json *string // fmt shows only the address, even inside another package's struct
}

// NewShare returns a share that holds a copy of json.
func NewShare(json []byte) Share {
	if len(json) == 0 {
		return Share{}
	}
	return Share{new(string(json))}
}

// Bytes returns a copy of the share's JSON, or nil for the zero Share.
func (s Share) Bytes() []byte {
	if s.json == nil {
		return nil
	}
	return []byte(*s.json)
}

// Format prints nothing.
func (Share) Format(fmt.State, rune) {}

// LogValue logs nothing.
func (Share) LogValue() slog.Value { return slog.StringValue("") }

// Job is one piece of work for a Party.
type Job struct {
	Chain stepup.Chain
	Share Share
	// Path is the wallet's derivation path. It is empty if the key is not derived.
	Path []uint32
	// RoomID is the room to join. Party.ExportID does not use it.
	RoomID string
	// Message is what Party.Sign signs: a 32-byte digest for EVM, and the bytes
	// themselves for Solana.
	Message []byte
	// ExportID is what Party.ExportID returned. Only Party.Export uses it.
	ExportID string
}

// Party joins a room with a share. It never sees a session or a token. Its
// methods must be safe for concurrent use, and must return when their context ends.
type Party interface {
	// Sign returns r, s and v in 65 bytes for EVM, and 64 bytes for Solana.
	Sign(context.Context, Job) ([]byte, error)
	// ExportID returns the id with which an export's room is requested.
	ExportID(context.Context, Job) (string, error)
	// Export returns the wallet's 32-byte private key.
	Export(context.Context, Job) ([]byte, error)
}
