package wallet

import (
	"encoding/json"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/signer/core/apitypes"
)

// signContext tells Dynamic's policies what is being signed. It is
// SignMessageContext in Dynamic's API. One field is set.
type signContext struct {
	EVMMessage     *evmMessageContext    `json:"evmMessage,omitempty"`
	EVMTransaction *evmTxContext         `json:"evmTransaction,omitempty"`
	EVMTypedData   *typedDataContext     `json:"evmTypedData,omitempty"`
	EIP7702Auth    *authorizationContext `json:"eip7702Auth,omitempty"`
	SVMMessage     string                `json:"svmMessage,omitempty"`
	SVMTransaction *solanaTxContext      `json:"svmTransaction,omitempty"`
}

type evmMessageContext struct {
	Raw hexutil.Bytes `json:"raw"`
}

// evmTxContext has no access list, blobs or authorizations, because Dynamic's has none.
type evmTxContext struct {
	To                   *common.Address `json:"to,omitempty"`
	ChainID              *big.Int        `json:"chainId"`
	Nonce                uint64          `json:"nonce"`
	Value                *hexutil.Big    `json:"value"`
	Data                 hexutil.Bytes   `json:"data"`
	Gas                  hexutil.Uint64  `json:"gas"`
	GasPrice             *hexutil.Big    `json:"gasPrice,omitempty"`
	MaxFeePerGas         *hexutil.Big    `json:"maxFeePerGas,omitempty"`
	MaxPriorityFeePerGas *hexutil.Big    `json:"maxPriorityFeePerGas,omitempty"`
}

type typedDataContext struct {
	Domain      domainContext             `json:"domain"`
	Types       apitypes.Types            `json:"types"`
	PrimaryType string                    `json:"primaryType"`
	Message     apitypes.TypedDataMessage `json:"message"`
}

// domainContext differs from go-ethereum's domain in that the chain id is a number,
// and a field that is missing differs from one that is empty.
type domainContext struct {
	Name              *string  `json:"name,omitempty"`
	Version           *string  `json:"version,omitempty"`
	ChainID           *big.Int `json:"chainId,omitempty"`
	VerifyingContract *string  `json:"verifyingContract,omitempty"`
	Salt              *string  `json:"salt,omitempty"`
}

type authorizationContext struct {
	Address common.Address `json:"address"`
	ChainID uint64         `json:"chainId"`
	Nonce   uint64         `json:"nonce"`
}

type solanaTxContext struct {
	ChainID                string   `json:"chainId"`
	Method                 string   `json:"method"`
	SerializedTransactions []string `json:"serializedTransactions"`
}

// encode gives the same bytes for the same context, which a repeated call needs
// in order to use the approval that the first one asked for.
func (c signContext) encode() json.RawMessage {
	encoded, _ := json.Marshal(c) // only numbers, strings, and lists and maps of them
	return encoded
}
