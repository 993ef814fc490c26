package wallet

import (
	"math/big"
	"slices"

	"github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/crypto"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/wallet/internal/describe"
)

// vOffset is what a message's signature adds to the recovery id, 0 or 1, to make v.
const vOffset = 27

var (
	curveOrder     = crypto.S256().Params().N
	halfCurveOrder = new(big.Int).Rsh(curveOrder, 1)
)

// evmAccount is an address on Ethereum and the chains that work like it.
type evmAccount struct {
	address common.Address
	text    string // with its checksum
}

func parseEVMAccount(s string) (evmAccount, bool) {
	address := common.HexToAddress(s)
	return evmAccount{address, address.Hex()}, common.IsHexAddress(s)
}

func (a evmAccount) String() string    { return a.text }
func (evmAccount) chain() stepup.Chain { return stepup.ChainEVM }

func (a evmAccount) messagePayload(message []byte) (payload, error) {
	digest, prefixed := accounts.TextAndHash(message)
	return payload{
		request: Request{Message: message, Description: describe.Message(a.text, message)},
		message: hexutil.Encode([]byte(prefixed)),
		context: signContext{EVMMessage: &evmMessageContext{Raw: message}}.encode(),
		input:   digest,
	}, nil
}

// verify returns the signature with a low s, as Ethereum requires (EIP-2), and
// with v as 27 or 28.
func (a evmAccount) verify(digest, signature []byte) ([]byte, bool) {
	if len(signature) != crypto.SignatureLength {
		return nil, false
	}
	r, s := new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:64])
	recoveryID := signature[64]
	if recoveryID >= vOffset {
		recoveryID -= vOffset
	}
	if !crypto.ValidateSignatureValues(recoveryID, r, s, false) {
		return nil, false
	}
	if s.Cmp(halfCurveOrder) > 0 {
		s.Sub(curveOrder, s)
		recoveryID ^= 1
	}

	normal := slices.Clone(signature)
	s.FillBytes(normal[32:64])
	normal[64] = recoveryID
	// As in types.Sender: an address is the end of the hash of its public key's x and y.
	signer, err := crypto.Ecrecover(digest, normal)
	if err != nil || common.BytesToAddress(crypto.Keccak256(signer[1:])) != a.address {
		return nil, false
	}
	normal[64] += vOffset
	return normal, true
}

func (a evmAccount) owns(key []byte) bool {
	private, err := crypto.ToECDSA(key)
	return err == nil && crypto.PubkeyToAddress(private.PublicKey) == a.address
}
