// Package keyset holds the keys with which one sandbox signs its JWTs.
package keyset

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"errors"
	"math/big"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// spare holds the keys of closed sets. An RSA key is slow to make, so a later
// set takes one over under a new id. Two open sets never share a key.
var spare struct {
	sync.Mutex
	keys []*rsa.PrivateKey
}

func takeKey() *rsa.PrivateKey {
	spare.Lock()
	defer spare.Unlock()
	if last := len(spare.keys) - 1; last >= 0 {
		key := spare.keys[last]
		spare.keys = spare.keys[:last]
		return key
	}
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		panic(err) // only for a size that is too small
	}
	return key
}

type key struct {
	id      string
	private *rsa.PrivateKey
}

// Set is an environment's signing keys. It is not safe for concurrent use.
type Set struct {
	published []key // oldest first; the last one signs
	borrowed  []*rsa.PrivateKey
}

// New returns a set with one key.
func New() *Set {
	s := new(Set)
	s.Rotate()
	return s
}

// Rotate adds a key, which signs from now on.
func (s *Set) Rotate() {
	private := takeKey()
	s.published = append(s.published, key{rand.Text(), private})
	s.borrowed = append(s.borrowed, private)
}

// DropOld stops publishing and accepting every key but the one that signs.
func (s *Set) DropOld() { s.published = []key{s.current()} }

// Close lets later sets use this one's keys.
func (s *Set) Close() {
	spare.Lock()
	defer spare.Unlock()
	spare.keys, s.borrowed = append(spare.keys, s.borrowed...), nil
}

func (s *Set) current() key { return s.published[len(s.published)-1] }

// KeyID names the key that signs.
func (s *Set) KeyID() string { return s.current().id }

// Sign returns a JWT. The same claims give the same JWT until the key changes.
func (s *Set) Sign(claims jwt.Claims) string {
	token := jwt.NewWithClaims(jwt.SigningMethodRS256, claims)
	token.Header["kid"] = s.KeyID()
	signed, err := token.SignedString(s.current().private)
	if err != nil {
		panic(err) // the key and the claims are the sandbox's own
	}
	return signed
}

// Verify reports whether a published key signed token and it has not expired,
// and reads its claims.
func (s *Set) Verify(token string, into jwt.Claims, now time.Time) bool {
	_, err := jwt.ParseWithClaims(token, into, s.find, jwt.WithValidMethods([]string{"RS256"}),
		jwt.WithExpirationRequired(), jwt.WithTimeFunc(func() time.Time { return now }))
	return err == nil
}

func (s *Set) find(token *jwt.Token) (any, error) {
	for _, k := range s.published {
		if token.Header["kid"] == k.id {
			return &k.private.PublicKey, nil
		}
	}
	return nil, errors.New("the key is not published")
}

// JWKS is a JSON Web Key Set.
type JWKS struct {
	Keys []jwk `json:"keys"`
}

type jwk struct {
	ID        string `json:"kid"`
	Algorithm string `json:"alg"`
	Type      string `json:"kty"`
	Use       string `json:"use"`
	Exponent  string `json:"e"`
	Modulus   string `json:"n"`
}

// JWKS returns the public halves of the published keys.
func (s *Set) JWKS() (out JWKS) {
	encode := func(n *big.Int) string { return base64.RawURLEncoding.EncodeToString(n.Bytes()) }
	for _, k := range s.published {
		out.Keys = append(out.Keys, jwk{
			ID: k.id, Algorithm: "RS256", Type: "RSA", Use: "sig",
			Exponent: encode(big.NewInt(int64(k.private.E))), Modulus: encode(k.private.N),
		})
	}
	return out
}
