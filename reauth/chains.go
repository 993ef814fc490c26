package reauth

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/mr-tron/base58"
	"golang.org/x/crypto/sha3"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/text"
)

// chain is how one family of blockchains spells a wallet proof.
type chain struct {
	name     string // in the message
	wireName string // in the request
	format
	defaultNetwork string
	noChainID      bool // the message has no Chain ID line, whatever the network
}

// format is how a chain writes addresses and signatures.
type format struct {
	// address returns an address in its usual spelling, if it is one.
	address func(string) (string, bool)
	// network does the same for a network's id.
	network func(string) (string, bool)
	// encode writes what a Signer returned as a page would get it from a wallet.
	encode func(signature []byte) string
	// signature returns what a wallet gave as Dynamic wants it.
	signature func(string) (string, error)
}

var (
	evmFormat     = format{checksummed, evmNetwork, encodeEVM, evmSignature}
	solanaFormat  = format{solanaAddress, anyNetwork, base64.StdEncoding.EncodeToString, solanaSignature}
	bitcoinFormat = format{anyAddress, anyNetwork, encodeBitcoin, anySignature}
	// opaque leaves it to Dynamic to judge addresses and signatures.
	opaque = format{anyAddress, anyNetwork, func(signature []byte) string { return string(signature) }, anySignature}
)

// chains lacks Starknet, whose wallets sign JSON instead of a message.
var chains = map[stepup.Chain]chain{
	stepup.ChainEVM:    {name: "Ethereum", wireName: "EVM", format: evmFormat, defaultNetwork: "1"},
	stepup.ChainSolana: {name: "Solana", wireName: "SOL", format: solanaFormat, noChainID: true},
	"bip122":           {name: "Bitcoin", wireName: "BTC", format: bitcoinFormat, noChainID: true},
	"sui":              {name: "Sui", wireName: "SUI", format: opaque, noChainID: true},
	"aleo":             {name: "Aleo", wireName: "ALEO", format: opaque},
	"algorand":         {name: "Algorand", wireName: "ALGO", format: opaque},
	"aptos":            {name: "Aptos", wireName: "APTOS", format: opaque},
	"cosmos":           {name: "Cosmos", wireName: "COSMOS", format: opaque},
	"eclipse":          {name: "Eclipse", wireName: "ECLIPSE", format: opaque},
	"flow":             {name: "Flow", wireName: "FLOW", format: opaque},
	"midnight":         {name: "Midnight", wireName: "MIDNIGHT", format: opaque},
	"spark":            {name: "Spark", wireName: "SPARK", format: opaque},
	"stellar":          {name: "Stellar", wireName: "STELLAR", format: opaque},
	"tempo":            {name: "Tempo", wireName: "TEMPO", format: opaque},
	"ton":              {name: "TON", wireName: "TON", format: opaque},
	"tron":             {name: "Tron", wireName: "TRON", format: opaque},
}

// sameAddress ignores case only in hex, since base58 depends on it.
func sameAddress(a, b string) bool {
	a, b = text.Unquote(a), text.Unquote(b)
	return a == b || hexAddressPattern.MatchString(a) && bareHex(a) == bareHex(b)
}

var hexAddressPattern = regexp.MustCompile(`^(?i)(0x[0-9a-f]+|[0-9a-f]{40})$`)

// bareHex returns s in lower case and without its 0x.
func bareHex(s string) string { return strings.TrimPrefix(strings.ToLower(s), "0x") }

// checksummed returns an address in the mixed case of EIP-55. go-ethereum has
// this too, but a program that only sends email codes should not link it.
func checksummed(address string) (string, bool) {
	digits := []byte(bareHex(address))
	if raw, err := hex.DecodeString(string(digits)); err != nil || len(raw) != 20 {
		return "", false
	}
	keccak := sha3.NewLegacyKeccak256()
	keccak.Write(digits)
	hash := hex.EncodeToString(keccak.Sum(nil))
	for i, digit := range digits {
		if digit >= 'a' && hash[i] >= '8' {
			digits[i] -= 'a' - 'A'
		}
	}
	return "0x" + string(digits), true
}

// evmNetwork returns a chain id in decimal. A page's wallet reports it in hex.
func evmNetwork(network string) (string, bool) {
	id, err := strconv.ParseUint(network, 10, 64)
	if digits, isHex := strings.CutPrefix(network, "0x"); isHex {
		id, err = strconv.ParseUint(digits, 16, 64)
	}
	return strconv.FormatUint(id, 10), err == nil && id > 0
}

func encodeEVM(signature []byte) string { return "0x" + hex.EncodeToString(signature) }

// evmSignature takes any length, since a smart-contract wallet has a format of
// its own. That includes a bare 0x, from one that approved the message on chain.
func evmSignature(answer string) (string, error) {
	signature, err := hex.DecodeString(bareHex(answer))
	if err != nil {
		return "", errors.New("an Ethereum signature is whole bytes in hex, such as 0x1b2c")
	}
	if len(signature) == 65 && signature[64] < 2 {
		signature[64] += 27 // v, as wallets give it
	}
	return encodeEVM(signature), nil
}

func solanaAddress(address string) (string, bool) {
	key, err := base58.Decode(address)
	return address, err == nil && len(key) == ed25519.PublicKeySize
}

// solanaSignature takes base64, base58 and hex. Only one length, 86 characters,
// can be read two ways: as unpadded base64, or as an unusually short base58.
// Base64 seldom lacks all six characters that base58 leaves out, so base58 wins.
func solanaSignature(answer string) (string, error) {
	const longest = len("0x") + 2*ed25519.SignatureSize // base58 takes quadratic time
	fromHex := func(s string) ([]byte, error) { return hex.DecodeString(bareHex(s)) }
	if len(answer) <= longest {
		for _, decode := range []func(string) ([]byte, error){base58.Decode, text.Base64, fromHex} {
			if signature, err := decode(answer); err == nil && len(signature) == ed25519.SignatureSize {
				return base64.StdEncoding.EncodeToString(signature), nil
			}
		}
	}
	return "", errors.New("a Solana signature is 64 bytes, in base64, base58 or hex")
}

// encodeBitcoin takes a signature's bytes, or the base64 that wallets give.
func encodeBitcoin(signature []byte) string {
	if _, err := base64.StdEncoding.DecodeString(string(signature)); err == nil {
		return string(signature)
	}
	return base64.StdEncoding.EncodeToString(signature)
}

// An address or a network is one word, so that it cannot add lines to what is signed.
var (
	addressPattern = regexp.MustCompile(`^[\w:+/=.-]+$`)
	networkPattern = regexp.MustCompile(`^[\w:.-]{0,128}$`)
)

func anyAddress(address string) (string, bool) { return address, addressPattern.MatchString(address) }

func anyNetwork(network string) (string, bool) { return network, networkPattern.MatchString(network) }

func anySignature(answer string) (string, error) {
	binary := func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }
	if !utf8.ValidString(answer) || strings.ContainsFunc(answer, binary) {
		return "", errors.New("on this chain the signature must be the text that a wallet returns, not raw bytes")
	}
	return answer, nil
}
