package delegation

import (
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/guard"
	"github.com/stepup-go/stepup/internal/text"
)

const (
	maxKeyFile = 64 << 10
	minKeyBits = 2048
)

var (
	// encoding/pem needs each line in its place, which a pasted key seldom has.
	privateKeyBlock = regexp.MustCompile(`(?s)-----BEGIN (?:RSA )?PRIVATE KEY-----(.*?)-----END`)
	// An env file or a JSON string escapes line ends, sometimes twice.
	escapes = regexp.MustCompile(`\\+[rn]?`)
)

// otherFiles names what people give in place of the key, by a word that it holds.
var otherFiles = []struct{ word, advice string }{
	{"ENCRYPTED", "has a password: remove it with `openssl pkey -in KEY -out NEW`"},
	{"OPENSSH PRIVATE KEY", "is in OpenSSH's format: convert a copy with `ssh-keygen -p -m PEM -f COPY`"},
	{"EC PRIVATE KEY", "is not an RSA key"},
	{"PRIVATE KEY", "is cut short: in an env file, put it in quotes or write its line ends as \\n"},
	{"PUBLIC KEY", "is the public half: give the private key"},
	{"CERTIFICATE", "is a certificate: give the private key"},
}

// ParseKey reads an RSA private key of at least 2,048 bits, for Config.Key. It
// takes the text of a PKCS #1 or PKCS #8 PEM file, of at most 64 KiB. The text may
// have any line ends, or have them escaped as \n, and may be in quotes or in base64,
// as an environment variable often is. For anything else, such as a public key or a
// key with a password, the error says what it is and what to do.
//
// Printing the key that ParseKey returns shows no secret.
func ParseKey(pem []byte) (crypto.Decrypter, error) {
	key, err := parseKey(pem)
	if err == nil {
		err = checkKey(key)
	}
	if err != nil {
		return nil, errs.Invalid("delegation: the key %w", err)
	}
	return hide(key), nil
}

// parseKey's errors, like checkKey's, finish a sentence that names the key.
func parseKey(file []byte) (*rsa.PrivateKey, error) {
	if len(file) > maxKeyFile {
		return nil, errors.New("is larger than 64 KiB: give only its PEM text")
	}
	content := text.Decode(file)
	if decoded, err := decodePasted(text.Unquote(content)); err == nil {
		if inner := text.Decode(decoded); strings.Contains(inner, "-----BEGIN") {
			content = inner
		}
	}
	blocks := privateKeyBlock.FindAllStringSubmatch(content, 2)
	if len(blocks) > 1 {
		return nil, errors.New("is followed by another private key: give only one")
	}
	if len(blocks) == 0 || strings.Contains(blocks[0][1], "Proc-Type") {
		return nil, explainNoKey(content)
	}

	damaged := errors.New("is damaged: copy it again, whole")
	der, err := decodePasted(blocks[0][1])
	if err != nil {
		return nil, damaged
	}
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key, nil
	}
	parsed, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		return nil, damaged
	}
	key, ok := parsed.(*rsa.PrivateKey)
	if !ok {
		return nil, errors.New("is not an RSA key")
	}
	return key, nil
}

// decodePasted decodes base64 whose lines are broken or escaped in any way.
func decodePasted(s string) ([]byte, error) {
	return text.Base64(text.Ungroup(escapes.ReplaceAllString(s, "")))
}

func explainNoKey(content string) error {
	if text.Unquote(content) == "" {
		return errors.New("is empty")
	}
	for _, other := range otherFiles {
		if strings.Contains(content, other.word) {
			return errors.New(other.advice)
		}
	}
	return errors.New("is not PEM text: give the contents of the file, from its BEGIN line to its END line")
}

func checkKey(key crypto.Decrypter) error {
	if guard.IsNil(key) {
		return errors.New("is nil: read the RSA private key with ParseKey")
	}
	public, ok := key.Public().(*rsa.PublicKey)
	if !ok || public.N == nil {
		return errors.New("is not an RSA key")
	}
	if bits := public.N.BitLen(); bits < minKeyBits {
		return fmt.Errorf("has %d bits, and needs at least %d", bits, minKeyBits)
	}
	return nil
}

// hiddenKey keeps a private key in a function, where fmt cannot reach it.
type hiddenKey struct {
	public  crypto.PublicKey
	decrypt func(io.Reader, []byte, crypto.DecrypterOpts) ([]byte, error)
}

func hide(key crypto.Decrypter) crypto.Decrypter {
	return &hiddenKey{public: key.Public(), decrypt: key.Decrypt}
}

func (k *hiddenKey) Public() crypto.PublicKey { return k.public }

func (k *hiddenKey) Decrypt(rand io.Reader, msg []byte, opts crypto.DecrypterOpts) ([]byte, error) {
	return k.decrypt(rand, msg, opts)
}
