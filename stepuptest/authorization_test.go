package stepuptest_test

import (
	"testing"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/holiman/uint256"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/rig"
)

func TestPartySignsOnlyTheAuthorizationInTheContext(t *testing.T) {
	r := rig.New(t)
	auth := types.SetCodeAuthorization{ChainID: *uint256.NewInt(1), Address: common.Address{1}, Nonce: 2}
	digest := auth.SigHash()
	sign := func(numbers string) error {
		context := `{"eip7702Auth":{"address":"` + auth.Address.Hex() + `",` + numbers + `}}`
		request := stepup.SignRequest{Message: digest.Hex()[2:], IsFormatted: true, Context: []byte(context)}
		return rig.Err(r.Party().Sign(t.Context(), signingJob(r, r.User.Wallet(), request, digest[:])))
	}
	rig.OK(t, sign(`"chainId":1,"nonce":2`))
	rig.Says(t, sign(`"chainId":2,"nonce":1`), "not the hash")
	rig.Says(t, sign(`"chainId":1,"nonce":"0x2"`), "as numbers")
}
