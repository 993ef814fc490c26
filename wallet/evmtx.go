package wallet

import (
	"fmt"
	"math/big"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/ethereum/go-ethereum/rlp"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/wallet/internal/describe"
)

// evmTx is our own copy of a transaction that is to be signed.
type evmTx struct {
	tx      *types.Transaction // with its chain id set, and no blobs
	encoded []byte             // the same, as it would be sent
	signer  types.Signer
	sidecar *types.BlobTxSidecar // the blobs, which a signature does not cover
}

func copyChainID(id *big.Int) (*big.Int, error) {
	if id == nil || id.Sign() <= 0 || !id.IsInt64() {
		return nil, errs.Invalid("wallet: the chain id must be a positive 64-bit number, " +
			"such as 1 for Ethereum")
	}
	return new(big.Int).Set(id), nil
}

func newEVMTx(tx *types.Transaction, chainID *big.Int) (t evmTx, err error) {
	defer func() {
		if recover() != nil { // go-ethereum offers no other test for a nil or zero Transaction
			err = errs.Invalid("wallet: the transaction is empty: make one with types.NewTx")
		}
	}()
	if chainID, err = copyChainID(chainID); err != nil {
		return evmTx{}, err
	}
	if err := checkTx(tx, chainID); err != nil {
		return evmTx{}, err
	}
	// A blank signature replaces any old one, and records the chain id in every
	// type of transaction. It is refused if the transaction names another chain.
	signer := types.LatestSignerForChainID(chainID)
	blank, err := tx.WithoutBlobTxSidecar().WithSignature(signer, make([]byte, crypto.SignatureLength))
	t = evmTx{signer: signer, sidecar: tx.BlobTxSidecar()}
	if err == nil {
		t.encoded, err = blank.MarshalBinary()
	}
	if err == nil {
		t.tx, err = t.decode()
	}
	if err != nil {
		return evmTx{}, errs.Invalid("wallet: the transaction cannot be signed: %w", err)
	}
	return t, nil
}

// checkTx refuses, before anything is copied, what go-ethereum would let through.
func checkTx(tx *types.Transaction, chainID *big.Int) error {
	list := tx.AccessList()
	addresses := len(list) + len(tx.SetCodeAuthorizations())
	hashes := list.StorageKeys() + len(tx.BlobHashes())
	if len(tx.Data())+addresses*common.AddressLength+hashes*common.HashLength > maxSize {
		return tooLarge("the transaction")
	}
	for _, amount := range []*big.Int{tx.Value(), tx.GasFeeCap(), tx.GasTipCap()} {
		if amount.BitLen() > 256 {
			return errs.Invalid("wallet: the transaction's value or fee does not fit in 256 bits")
		}
	}
	if tx.Type() == types.LegacyTxType && !legacyTxAllows(tx, chainID) {
		return errs.Invalid("wallet: the transaction's v is that of another chain id than %d", chainID)
	}
	return nil
}

// legacyTxAllows reports whether a legacy transaction names no chain, or names chainID.
// It has no field for that, and names its chain in the v of its signature (EIP-155).
func legacyTxAllows(tx *types.Transaction, chainID *big.Int) bool {
	v, r, s := tx.RawSignatureValues()
	isUnsignedForm := r.Sign() == 0 && s.Sign() == 0 // in which v is the chain id itself
	switch {
	case isUnsignedForm && v.Cmp(chainID) == 0:
		return true
	case isUnsignedForm && v.Cmp(common.Big1) == 0:
		return false // Protected takes it for a recovery id
	}
	return !tx.Protected() || tx.ChainId().Cmp(chainID) == 0
}

// decode returns a deep copy of the transaction. go-ethereum's own copies share
// storage keys.
func (t evmTx) decode() (*types.Transaction, error) {
	tx := new(types.Transaction)
	return tx, tx.UnmarshalBinary(t.encoded)
}

// payload leaves Request.Tx unset.
func (t evmTx) payload(wallet string) (payload, error) {
	unsigned, err := t.encodeUnsigned()
	if err != nil {
		return payload{}, err
	}
	if len(unsigned) > maxSize {
		return payload{}, tooLarge("the transaction")
	}
	digest := crypto.Keccak256Hash(unsigned)
	if digest != t.signer.Hash(t.tx) {
		return payload{}, errs.Invalid("wallet: transactions of type %d are not supported", t.tx.Type())
	}
	return payload{
		request: Request{Description: describe.EVMTx(wallet, t.tx)},
		message: hexutil.Encode(unsigned),
		context: signContext{EVMTransaction: t.context()}.encode(),
		input:   digest[:],
	}, nil
}

// encodeUnsigned returns the bytes whose hash is signed, which Dynamic wants and
// go-ethereum does not export. They are the transaction's usual encoding without
// its last three fields, v, r and s.
func (t evmTx) encodeUnsigned() ([]byte, error) {
	prefix, list := []byte{t.tx.Type()}, t.encoded[1:]
	if t.tx.Type() == types.LegacyTxType {
		prefix, list = nil, t.encoded
	}
	fields, err := rlp.SplitListValues(list)
	if err != nil {
		return nil, fmt.Errorf("wallet: encoding the transaction: %w", err)
	}
	fields = fields[:len(fields)-3]
	if t.tx.Type() == types.LegacyTxType { // EIP-155 puts the chain id and two zeros in their place
		chainID := rlp.AppendUint64(nil, t.signer.ChainID().Uint64())
		fields = append(fields, chainID, rlp.EmptyString, rlp.EmptyString)
	}
	list, err = rlp.MergeListValues(fields)
	return append(prefix, list...), err
}

func (t evmTx) context() *evmTxContext {
	c := &evmTxContext{
		To:      t.tx.To(),
		ChainID: t.signer.ChainID(),
		Nonce:   t.tx.Nonce(),
		Value:   (*hexutil.Big)(t.tx.Value()),
		Data:    t.tx.Data(),
		Gas:     hexutil.Uint64(t.tx.Gas()),
	}
	switch t.tx.Type() {
	case types.LegacyTxType, types.AccessListTxType:
		c.GasPrice = (*hexutil.Big)(t.tx.GasPrice())
	default:
		c.MaxFeePerGas = (*hexutil.Big)(t.tx.GasFeeCap())
		c.MaxPriorityFeePerGas = (*hexutil.Big)(t.tx.GasTipCap())
	}
	return c
}

// withSignature takes a signature whose v is 27 or 28.
func (t evmTx) withSignature(signature []byte) (*types.Transaction, error) {
	signature[crypto.RecoveryIDOffset] -= vOffset
	signed, err := t.tx.WithSignature(t.signer, signature)
	if err != nil || t.sidecar == nil {
		return signed, err
	}
	return signed.WithBlobTxSidecar(t.sidecar), nil
}
