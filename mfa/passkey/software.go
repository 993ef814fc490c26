package passkey

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/protocol/webauthncbor"
	"github.com/go-webauthn/webauthn/protocol/webauthncose"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
)

// Software is an Authenticator in memory, for bots and tests. Its zero value
// holds no passkey, and it is safe for concurrent use.
//
// It tells Dynamic that the user is present and verified, without asking anyone.
// Whoever has its saved bytes can use its passkeys. Like a synced passkey it keeps
// no counter, so a copy saved once stays good, on any number of machines.
type Software struct {
	mu   sync.Mutex
	keys []*softKey
}

type softKey struct {
	id     []byte
	rpID   string
	handle []byte
	key    *ecdsa.PrivateKey
}

const (
	softFlags = protocol.FlagUserPresent | protocol.FlagUserVerified | protocol.FlagBackupEligible
	idLength  = 32
)

// Create implements Authenticator, with an ES256 key and no attestation.
func (s *Software) Create(_ context.Context, o protocol.PublicKeyCredentialCreationOptions) (*protocol.CredentialCreationResponse, error) {
	rpID, clientData, err := collect(protocol.CreateCeremony, o.Origin, o.RelyingParty.ID, o.Challenge)
	if err != nil {
		return nil, err
	}
	isES256 := func(p protocol.CredentialParameter) bool { return p.Algorithm == webauthncose.AlgES256 }
	if len(o.Parameters) > 0 && !slices.ContainsFunc(o.Parameters, isES256) {
		return nil, errors.New("passkey: the server does not accept ES256, the only algorithm of the software authenticator")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(o.CredentialExcludeList) > 0 && s.find(rpID, o.CredentialExcludeList) != nil {
		return nil, errors.New("passkey: this authenticator is already registered for the user")
	}
	k := &softKey{id: make([]byte, idLength), rpID: rpID, handle: userHandle(o.User)}
	_, _ = rand.Read(k.id) // never fails
	if k.key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader); err != nil {
		return nil, fmt.Errorf("passkey: %w", err)
	}
	object, err := k.attestation()
	if err != nil {
		return nil, fmt.Errorf("passkey: %w", err)
	}
	s.keys = append(s.keys, k)
	return &protocol.CredentialCreationResponse{
		PublicKeyCredential: k.credential(),
		AttestationResponse: protocol.AuthenticatorAttestationResponse{AuthenticatorResponse: clientData, AttestationObject: object},
	}, nil
}

var errNotHeld = errs.Mark(
	errs.Mark(errors.New("passkey: the software authenticator holds none of the user's passkeys"), stepup.ErrNoMethod),
	stepup.ErrAnotherMethod)

// Get implements Authenticator. If it holds none of the user's passkeys, its
// error matches stepup.ErrNoMethod, and stepup.ErrAnotherMethod so that Auto moves on.
func (s *Software) Get(_ context.Context, o protocol.PublicKeyCredentialRequestOptions) (*protocol.CredentialAssertionResponse, error) {
	rpID, clientData, err := collect(protocol.AssertCeremony, o.Origin, o.RelyingPartyID, o.Challenge)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	k := s.find(rpID, o.AllowedCredentials)
	s.mu.Unlock()
	if k == nil {
		return nil, errNotHeld
	}
	authData, clientHash := k.authData(softFlags), sha256.Sum256(clientData.ClientDataJSON)
	digest := sha256.Sum256(slices.Concat(authData, clientHash[:]))
	signature, err := ecdsa.SignASN1(rand.Reader, k.key, digest[:])
	if err != nil {
		return nil, fmt.Errorf("passkey: %w", err)
	}
	return &protocol.CredentialAssertionResponse{
		PublicKeyCredential: k.credential(),
		AssertionResponse: protocol.AuthenticatorAssertionResponse{
			AuthenticatorResponse: clientData, AuthenticatorData: authData, Signature: signature, UserHandle: k.handle,
		},
	}, nil
}

// find returns a key for rpID that is among these, or any if there are none.
func (s *Software) find(rpID string, among []protocol.CredentialDescriptor) *softKey {
	for _, k := range s.keys {
		named := func(d protocol.CredentialDescriptor) bool { return bytes.Equal(d.CredentialID, k.id) }
		if k.rpID == rpID && (len(among) == 0 || slices.ContainsFunc(among, named)) {
			return k
		}
	}
	return nil
}

var errNoOrigin = errs.Invalid("passkey: the software authenticator needs Config.Origin")

// collect does a browser's part: it holds the relying party to the origin, and
// writes the client data.
func collect(ceremony protocol.CeremonyType, origin, rpID string, challenge protocol.URLEncodedBase64) (string, protocol.AuthenticatorResponse, error) {
	var none protocol.AuthenticatorResponse
	u, err := url.Parse(origin)
	if err != nil || u.Hostname() == "" {
		return "", none, errNoOrigin
	}
	if rpID == "" {
		rpID = u.Hostname()
	}
	if !strings.HasSuffix("."+u.Hostname(), "."+rpID) {
		return "", none, errs.Invalid("passkey: Config.Origin is not within the relying party %s", text.Scrub(rpID))
	}
	data, err := json.Marshal(protocol.CollectedClientData{Type: ceremony, Challenge: challenge.String(), Origin: origin})
	return rpID, protocol.AuthenticatorResponse{ClientDataJSON: data}, err
}

// userHandle reads the user's id, which go-webauthn leaves untyped.
func userHandle(user protocol.UserEntity) []byte {
	var handle protocol.URLEncodedBase64
	if encoded, err := json.Marshal(user.ID); err != nil || json.Unmarshal(encoded, &handle) != nil {
		return nil // an assertion may leave it out
	}
	return handle
}

func (k *softKey) credential() protocol.PublicKeyCredential {
	id := protocol.URLEncodedBase64(k.id)
	return protocol.PublicKeyCredential{
		Credential: protocol.Credential{ID: id.String(), Type: string(protocol.PublicKeyCredentialType)}, RawID: id,
	}
}

// authData is the hash of the relying party, the flags, and a counter of zero.
func (k *softKey) authData(flags protocol.AuthenticatorFlags) []byte {
	hash := sha256.Sum256([]byte(k.rpID))
	return append(hash[:], byte(flags), 0, 0, 0, 0)
}

func (k *softKey) attestation() ([]byte, error) {
	point, err := k.key.PublicKey.Bytes() // 04, x, y
	if err != nil {
		return nil, err
	}
	publicKey, err := webauthncbor.Marshal(webauthncose.EC2PublicKeyData{
		PublicKeyData: webauthncose.PublicKeyData{KeyType: int64(webauthncose.EllipticKey), Algorithm: int64(webauthncose.AlgES256)},
		Curve:         int64(webauthncose.P256), XCoord: point[1:33], YCoord: point[33:],
	})
	if err != nil {
		return nil, err
	}
	var noModel [16]byte // the AAGUID
	authData := slices.Concat(k.authData(softFlags|protocol.FlagAttestedCredentialData), noModel[:], []byte{0, idLength}, k.id, publicKey)
	return webauthncbor.Marshal(struct {
		Format    string   `cbor:"fmt"`
		Statement struct{} `cbor:"attStmt"`
		AuthData  []byte   `cbor:"authData"`
	}{Format: "none", AuthData: authData})
}

// Format prints the authenticator without its keys.
func (s *Software) Format(f fmt.State, _ rune) { fmt.Fprint(f, "passkey.Software") }
