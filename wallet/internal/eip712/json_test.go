package eip712_test

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/stepup-go/stepup/internal/rig"
	"github.com/stepup-go/stepup/wallet/internal/eip712"
)

// oneJSON is one, as JSON.
func oneJSON(typ, value string) string {
	return fmt.Sprintf(`{"domain":{"name":"Test"},"types":{"One":[{"name":"v","type":%q}]},`+
		`"primaryType":"One","message":{"v":%s}}`, typ, value)
}

// edited is a valid document with one part replaced.
func edited(old, replacement string) string {
	return strings.Replace(oneJSON("bool", "true"), old, replacement, 1)
}

func fromJSON(t *testing.T, s string) eip712.Document {
	t.Helper()
	return rig.Must(eip712.FromJSON([]byte(s)))(t)
}

func TestJSONIsReadAsJavaScriptReadsIt(t *testing.T) {
	for _, c := range []struct {
		typ      string
		want     any
		spelling []string
	}{
		{"uint16", 8453, []string{`8453`, `8453.0`, `8.453e3`, `"8453"`, `"08453"`, `" +8453 "`, `"0x2105"`, `"0o20405"`}},
		{"int64", -1<<53 + 1, []string{`-9007199254740991`, `"-9007199254740991"`}},
		{"address", bob, []string{`"` + bob + `"`, `"` + strings.ToLower(bob) + `"`}},
		{"bytes", []byte{}, []string{`""`, `"0x"`}},
		{"bytes1", []byte{10}, []string{`"0x0A"`, `"0xa"`}},
		{"string", "é😀", []string{`"é😀"`, `"\u00e9\ud83d\ude00"`}},
	} {
		want := rig.Must(eip712.FromGo(one(c.typ, c.want)))(t)
		for _, value := range c.spelling {
			if got := fromJSON(t, oneJSON(c.typ, value)); got.Digest != want.Digest || !reflect.DeepEqual(got.Data(), want.Data()) {
				t.Errorf("%s %s: got %v", c.typ, value, got)
			}
		}
	}
}

func TestWhatIsNotSignedIsLeftOutOfJSON(t *testing.T) {
	plain := oneJSON("bool", "true")
	for _, same := range []string{
		edited(`"v":true`, `"v":true,"V":false,"amount":1e30`),
		edited(`"name":"Test"`, `"name":"Test","Version":"2","salt":null`),
		edited(`"Test"},"types":{`, `"Test","chainId":1},"types":{"EIP712Domain":[{"name":"name","type":"string"}],`),
		edited(`"types":{`, `"types":{"Unused":[],`),
		edited(`"message"`, `"Message":{"v":false},"message"`),
		"\ufeff" + plain + "\r\n",
		fmt.Sprintf("%q", plain),
	} {
		if got := fromJSON(t, same); !reflect.DeepEqual(got, fromJSON(t, plain)) {
			t.Errorf("%s: got %v", same, got)
		}
	}
}

func TestARefusalOfJSONNamesTheFieldAndTheCause(t *testing.T) {
	declare := func(field string) string { return edited(`"types":{`, `"types":{"EIP712Domain":[`+field+`],`) }
	for document, says := range map[string]string{
		oneJSON("uint256", "9007199254740992"):                 "message.v: the number is a fraction, or is beyond",
		oneJSON("uint8", "1.00000000000000000001"):             "message.v: the number is a fraction",
		oneJSON("uint8[][]", "[[],[1,256]]"):                   "message.v[1][1]: the number is outside the range of uint8",
		oneJSON("uint8", `""`):                                 "message.v: this string is not a valid uint8",
		oneJSON("uint8", `"1_0"`):                              "message.v: this string",
		oneJSON("int8", `"-0x1"`):                              "message.v: this string",
		oneJSON("string", "1"):                                 "message.v: this number is not a valid string",
		oneJSON("string", "\"\xff\""):                          "not valid UTF-8",
		oneJSON("bool", `"false"`):                             "message.v: this string is not a valid bool",
		oneJSON("bytes", `"0X01"`):                             "message.v: this string is not a valid bytes: write it as 0x",
		oneJSON("address", `"0xB`+bob[3:]+`"`):                 "message.v: the address has a wrong checksum",
		oneJSON("address", `"0x`+strings.Repeat("1", 39)+`"`):  "a digit too few",
		oneJSON("bool", "null"):                                "message.v: the value is missing",
		oneJSON("bool", `true,"\u0076":false`):                 "message.v: the key is repeated",
		oneJSON("bool[]", nested(40)):                          "32 levels",
		edited(`"v":true`, `"V":true`):                         "message.v: the value is missing",
		edited(`"primaryType"`, `"primarytype"`):               "primaryType is",
		edited(`{"name":"Test"}`, `null`):                      "domain: it must be an object",
		edited(`"type":`, `"Type":`):                           "types.One[0]: a field must have",
		edited(`"types":{`, `"types":{"uint7":[],`):            `"uint7" is not a valid name`,
		edited(`"types":{`, `"types":{"A B":[],`):              `"A B" is not a valid name`,
		edited(`"name":"v"`, `"name":"v,bool w"`):              "a comma",
		declare(`{"name":"network","type":"string"}`):          `no domain field "network"`,
		declare(`{"name":"chainId","type":"string"}`):          `no domain field "chainId" of type "string"`,
		declare(`{"name":"version","type":"string"}`):          "domain.version: the value is missing",
		oneJSON("bool", "true") + "{}":                         "not valid JSON",
		`[{"type":"string","name":"message","value":"hello"}]`: "must be a JSON object",
	} {
		rig.Says(t, rig.Err(eip712.FromJSON([]byte(document))), says)
	}
}

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

// Whatever is accepted has a standard form with the same digest, which go-ethereum
// also gives if it can hash that form at all.
func FuzzFromJSON(f *testing.F) {
	f.Add([]byte(oneJSON("int8[2][]", `[[1,"-2"],["0x3",4.0]]`)))
	f.Add([]byte(oneJSON("One[]", `[{"v":[],"extra":null}]`)))
	f.Add([]byte(oneJSON("bytes2", `"0xabc"`)))
	f.Add(rig.Must(json.Marshal(permitBatch(2)))(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		doc, err := eip712.FromJSON(data)
		if err != nil || doc.Data().PrimaryType == eip712.DomainType {
			return
		}
		if again := rig.Must(eip712.FromGo(doc.Data()))(t); again.Digest != doc.Digest || !reflect.DeepEqual(again.Data(), doc.Data()) {
			t.Errorf("the standard form %v became %v", doc, again)
		}
		if digest, err := goEthereumDigest(doc.Data()); err == nil {
			rig.Equal(t, doc.Digest, digest)
		}
	})
}
