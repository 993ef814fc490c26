package wallet

import (
	"encoding/json"

	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup/internal/errs"
)

// Request is what Config.Approve is asked to allow. Exactly one of Tx, TypedData,
// Authorization, Message, SolanaTx and Export is set. Refuse every kind that you do
// not expect, because each of them can move funds.
//
// A Request is a copy. Nothing that Approve or the caller changes afterwards
// alters what is signed.
type Request struct {
	// Tx is an unsigned EVM transaction, without its blobs. Its ChainId method
	// gives the chain that it will be signed for.
	Tx *types.Transaction
	// TypedData is EIP-712 data. However the caller wrote its message, integers
	// are decimal strings, addresses have their checksum, bytes are 0x and hex,
	// arrays are []any, and structs are map[string]any. It has only the values and
	// types that are signed, and always has the type EIP712Domain.
	TypedData *apitypes.TypedData
	// Authorization is an unsigned EIP-7702 authorization. It gives the code at its
	// Address full control of the wallet, on every chain if its ChainID is 0.
	Authorization *types.SetCodeAuthorization
	// Message is a message to sign, with no prefix. It is not nil even if the message
	// is empty.
	Message []byte
	// SolanaTx is the serialized message of a Solana transaction for Cluster.
	SolanaTx []byte
	Cluster  Cluster
	// Export is true for an export of the private key.
	Export bool

	// Description is what a person is shown if the call needs a proof. It
	// completes the phrase "Confirm that you want to …".
	//
	// It has at most 4 KiB, and counts what it leaves out. It shows 2,000 bytes of a
	// message. In typed data it shortens long texts first, and then long lists. On Solana
	// it drops the smallest transfers first, and gives a total only if every step is a
	// transfer of SOL.
	Description string
}

// Cluster is Dynamic's id for a Solana network. For a network that is not listed
// here, use the id that Dynamic's dashboard gives it.
type Cluster string

// Solana's public networks.
const (
	SolanaMainnet Cluster = "101"
	SolanaTestnet Cluster = "102"
	SolanaDevnet  Cluster = "103"
)

// payload is one thing to sign, in the forms that its three readers need. The
// forms share no memory with each other or with the caller's arguments.
type payload struct {
	// For Approve.
	request Request

	// For Dynamic, which signs message, and whose policies judge context.
	message  string
	isDigest bool
	context  json.RawMessage

	// For the Party: a digest for EVM, and the bytes themselves for Solana.
	input []byte
}

// maxSize bounds what is signed. Dynamic takes 204,800 hex digits at most.
const maxSize = 100_000

func tooLarge(what string) error {
	return errs.Invalid("wallet: %s is too large to sign: the limit is %d bytes", what, maxSize)
}
