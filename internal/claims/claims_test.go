package claims_test

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/rig"
)

func token(alg, payload string) string {
	encode := base64.RawURLEncoding.EncodeToString
	return encode([]byte(`{"alg":"`+alg+`"}`)) + "." + encode([]byte(payload)) + "."
}

func TestTokenLimit(t *testing.T) {
	jwt := token("RS256", `{"sub":"use"}`)
	for len(jwt)%4 != 0 { // the signature must stay valid base64
		jwt += "A"
	}
	jwt += strings.Repeat("A", 16<<10-len(jwt))
	rig.Equal(t, rig.Must(claims.Parse(jwt))(t).Subject, "use")
	rig.Says(t, rig.Err(claims.Parse(jwt+"A")), "16 KiB")
}

func TestUnknownAlgorithmAndClaimsAreTheServersBusiness(t *testing.T) {
	read := rig.Must(claims.Parse(token("ML-DSA-99", `{"scope":" a  b ","new":{},"exp":1.5}`)))(t)
	rig.Equal(t, strings.Join(read.Scopes(), ","), "a,b")
}

func FuzzTokens(f *testing.F) {
	f.Add(`{"scope":"a","exp":1e99,"singleUse":true}`, "")
	f.Add(`{"aud":["a"],"refreshExp":"5"}`, "\r\nX: 1")
	f.Fuzz(func(t *testing.T, payload, tail string) {
		jwt := token("RS256", payload) + tail
		read, err := claims.Parse(jwt)
		if err != nil {
			rig.Equal(t, strings.Contains(err.Error(), "eyJ"), false)
			return
		}
		rig.Equal(t, read != nil && !strings.ContainsAny(jwt, "\r\n\x00 "), true)
	})
}
