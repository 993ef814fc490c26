package wallet

import (
	"encoding/hex"
	"math/big"

	"github.com/ethereum/go-ethereum/signer/core/apitypes"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/wallet/internal/eip712"
)

func typedDataPayload(wallet string, given apitypes.TypedData) (payload, error) {
	data, digest, err := eip712.Normalize(given, maxSize)
	if err != nil {
		return payload{}, errs.Invalid("wallet: the typed data cannot be signed: %s",
			text.Scrub(err.Error()))
	}
	context := &typedDataContext{
		Types: data.Types, PrimaryType: data.PrimaryType, Message: data.Message,
		Domain: domainContext{
			Name:              data.Domain.Name,
			Version:           data.Domain.Version,
			ChainID:           (*big.Int)(data.Domain.ChainId),
			VerifyingContract: data.Domain.VerifyingContract,
			Salt:              data.Domain.Salt,
		},
	}
	return payload{
		request:  Request{TypedData: &data, Description: describeTypedData(wallet, data)},
		message:  hex.EncodeToString(digest),
		isDigest: true,
		context:  signContext{EVMTypedData: context}.encode(),
		input:    digest,
	}, nil
}
