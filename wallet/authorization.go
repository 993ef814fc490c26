package wallet

import (
	"encoding/hex"
	"math"

	"github.com/ethereum/go-ethereum/core/types"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/wallet/internal/describe"
)

func authorizationPayload(wallet string, given types.SetCodeAuthorization) (payload, error) {
	switch {
	case given.ChainID.GtUint64(math.MaxInt64):
		return payload{}, errs.Invalid("wallet: the authorization's ChainID must be a 64-bit number, " +
			"such as 1 for Ethereum, or 0 for every chain")
	case given.Nonce == math.MaxUint64:
		return payload{}, errs.Invalid("wallet: the authorization's Nonce must be below 2^64 - 1")
	}
	auth := types.SetCodeAuthorization{ // without any old signature
		ChainID: given.ChainID, Address: given.Address, Nonce: given.Nonce,
	}
	digest := auth.SigHash()
	context := &authorizationContext{auth.Address, auth.ChainID.Uint64(), auth.Nonce}
	return payload{
		request:  Request{Authorization: &auth, Description: describe.Authorization(wallet, auth)},
		message:  hex.EncodeToString(digest[:]),
		isDigest: true,
		context:  signContext{EIP7702Auth: context}.encode(),
		input:    digest[:],
	}, nil
}
