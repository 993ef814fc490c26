package wallet

import (
	"crypto/ed25519"
	"encoding/hex"
	"regexp"
	"slices"
	"unicode/utf8"

	"github.com/mr-tron/base58"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/wallet/internal/describe"
	"github.com/stepup-go/stepup/wallet/internal/solanatx"
)

var clusterPattern = regexp.MustCompile(`^[0-9]{1,20}$`)

// solanaAccount is an address on Solana, which is a public key.
type solanaAccount struct {
	key  ed25519.PublicKey
	text string
}

func parseSolanaAccount(s string) (solanaAccount, bool) {
	const maxAddress = 44
	if len(s) > maxAddress {
		return solanaAccount{}, false
	}
	key, err := base58.Decode(s)
	return solanaAccount{key, s}, err == nil && len(key) == ed25519.PublicKeySize
}

func (a solanaAccount) String() string    { return a.text }
func (solanaAccount) chain() stepup.Chain { return stepup.ChainSolana }

func (a solanaAccount) messagePayload(message []byte) (payload, error) {
	switch {
	case len(message) == 0:
		return payload{}, errs.Invalid("wallet: a Solana wallet cannot sign an empty message")
	case solanatx.CouldAuthorize(message, a.key):
		return payload{}, errs.Invalid("wallet: the message could be a Solana transaction: " +
			"if it is meant as one, sign it with SignSolanaTx")
	}
	encoded := hex.EncodeToString(message)
	context := signContext{SVMMessage: encoded}
	if utf8.Valid(message) {
		context.SVMMessage = string(message)
	}
	return payload{
		request: Request{Message: message, Description: describe.Message(a.text, message)},
		message: encoded,
		context: context.encode(),
		input:   slices.Clone(message),
	}, nil
}

func (a solanaAccount) txPayload(message []byte, cluster Cluster) (payload, error) {
	if !clusterPattern.MatchString(string(cluster)) {
		return payload{}, errs.Invalid("wallet: the cluster must be Dynamic's number for " +
			"a Solana network, such as wallet.SolanaMainnet")
	}
	parsed, err := solanatx.Parse(message)
	if err != nil {
		return payload{}, errs.Invalid("wallet: the Solana transaction cannot be signed: %w", err)
	}
	if !parsed.HasSigner(a.key) {
		return payload{}, errs.Invalid("wallet: %s is not one of the transaction's signers", a.text)
	}
	return payload{
		request: Request{
			SolanaTx:    slices.Clone(message),
			Cluster:     cluster,
			Description: describe.SolanaTx(a.text, parsed, string(cluster)),
		},
		message: hex.EncodeToString(message),
		context: signContext{SVMTransaction: &solanaTxContext{
			ChainID:                string(cluster),
			Method:                 "signAndSendTransaction",
			SerializedTransactions: []string{base58.Encode(parsed.Unsigned())},
		}}.encode(),
		input: slices.Clone(message),
	}, nil
}

func (a solanaAccount) verify(message, signature []byte) ([]byte, bool) {
	return signature, ed25519.Verify(a.key, message, signature)
}

func (a solanaAccount) owns(seed []byte) bool {
	return len(seed) == ed25519.SeedSize && a.key.Equal(ed25519.NewKeyFromSeed(seed).Public())
}
