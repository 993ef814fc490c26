package wallet

import (
	"encoding/hex"
	"math/big"

	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup/wallet/internal/describe"
	"github.com/stepup-go/stepup/wallet/internal/eip712"
)

func typedDataPayload(wallet string, doc eip712.Document) payload {
	data := doc.Data()
	context := &typedDataContext{
		Domain: declaredDomain(data), Types: data.Types,
		PrimaryType: data.PrimaryType, Message: data.Message,
	}
	return payload{
		request:  Request{TypedData: &data, Description: describe.TypedData(wallet, data)},
		message:  hex.EncodeToString(doc.Digest[:]),
		isDigest: true,
		context:  signContext{EVMTypedData: context}.encode(),
		input:    doc.Digest[:],
	}
}

// declaredDomain has the fields that the domain's type names, even those that are empty.
func declaredDomain(data apitypes.TypedData) (c domainContext) {
	for _, field := range data.Types[eip712.DomainType] {
		switch d := data.Domain; field.Name {
		case "name":
			c.Name = &d.Name
		case "version":
			c.Version = &d.Version
		case "chainId":
			c.ChainID = (*big.Int)(d.ChainId)
		case "verifyingContract":
			c.VerifyingContract = &d.VerifyingContract
		case "salt":
			c.Salt = &d.Salt
		}
	}
	return c
}
