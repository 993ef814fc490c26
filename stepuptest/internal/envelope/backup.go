package envelope

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"

	"golang.org/x/crypto/argon2"
)

// SealBackup encrypts a share with a password, as Dynamic's clients do for a backup.
// The version is v1, v2 or v3.
func SealBackup(version, password string, share []byte) string {
	// With these fixed sizes, none of the calls below can fail.
	salt, iv := make([]byte, 16), make([]byte, 12)
	_, _ = rand.Read(salt)
	_, _ = rand.Read(iv)
	var key []byte
	switch version {
	case "v1":
		key, _ = pbkdf2.Key(sha256.New, password, salt, 100_000, 32)
	case "v2":
		key, _ = pbkdf2.Key(sha256.New, password, salt, 1_000_000, 32)
	default:
		key = argon2.IDKey([]byte(password), salt, 3, 64<<10, 2, 32)
	}
	block, _ := aes.NewCipher(key)
	gcm, _ := cipher.NewGCM(block)
	encoded, _ := json.Marshal(struct {
		Salt    []byte `json:"salt"`
		IV      []byte `json:"iv"`
		Cipher  []byte `json:"cipher"`
		Version string `json:"version"`
	}{salt, iv, gcm.Seal(nil, iv, share, nil), version})
	return base64.StdEncoding.EncodeToString(encoded)
}
