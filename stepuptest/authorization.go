package stepuptest

import (
	"bytes"
	"encoding/json"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/rlp"
)

// checkAuthorization refuses a digest that is not the hash of the EIP-7702
// authorization in a request's context, if that has one.
func checkAuthorization(context json.RawMessage, digest []byte) error {
	var outer struct{ EIP7702Auth json.RawMessage }
	if json.Unmarshal(context, &outer) != nil || outer.EIP7702Auth == nil {
		return nil
	}
	var auth struct { // in the order in which they are hashed
		ChainID *big.Int
		Address common.Address
		Nonce   uint64
	}
	if json.Unmarshal(outer.EIP7702Auth, &auth) != nil {
		return errParty("eip7702Auth must have an address, and chainId and nonce as numbers")
	}
	const magic = 0x05
	encoded, err := rlp.EncodeToBytes(auth)
	if err != nil || !bytes.Equal(crypto.Keccak256([]byte{magic}, encoded), digest) {
		return errParty("the message is not the hash of the context's eip7702Auth")
	}
	return nil
}
