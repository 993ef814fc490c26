package delegation_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/delegation"
	"github.com/stepup-go/stepup/internal/rig"
)

func sampleRSAKey(t *testing.T) *rsa.PrivateKey {
	block, _ := pem.Decode(rig.Must(os.ReadFile("testdata/sample-key.pem"))(t))
	return rig.Must(x509.ParsePKCS8PrivateKey(block.Bytes))(t).(*rsa.PrivateKey)
}

func pemOf(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func pkcs8(t *testing.T, key any) string {
	return pemOf("PRIVATE KEY", rig.Must(x509.MarshalPKCS8PrivateKey(key))(t))
}

func TestTheKeyIsReadAsUsersHaveIt(t *testing.T) {
	key := sampleRSAKey(t)
	public := pemOf("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&key.PublicKey))
	for _, file := range []string{pkcs8(t, key), pemOf("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(key))} {
		lines := func(end string) string { return strings.ReplaceAll(file, "\n", end) }
		for name, form := range map[string]string{
			"as it is":          file,
			"Windows line ends": "\ufeff" + lines("\r\n"),
			"escaped":           lines(`\n`),
			"escaped, quoted":   `"` + lines(`\r\n`) + `"`,
			"escaped twice":     lines(`\\n`),
			"a JSON string":     strings.ReplaceAll(lines(`\n`), "/", `\/`),
			"an env file":       "KEY='" + lines(`\n`) + "'\n",
			"one line":          lines(" "),
			"indented":          lines("\n    "),
			"after the public":  public + file,
			"base64":            base64.StdEncoding.EncodeToString([]byte(file)),
			"base64, in lines":  regexp.MustCompile(".{76}").ReplaceAllString(base64.StdEncoding.EncodeToString([]byte(file)), "$0\n"),
			"base64, quoted":    `"` + base64.RawStdEncoding.EncodeToString([]byte(lines(`\n`))) + "\"\n",
			"UTF-16":            "\xff\xfe" + strings.Join(strings.Split(file, ""), "\x00") + "\x00",
		} {
			if got, err := delegation.ParseKey([]byte(form)); err != nil || !key.PublicKey.Equal(got.Public()) {
				t.Errorf("%s: another key, or the error %v", name, err)
			}
		}
	}
}

func TestWhatIsNotTheKeyGetsAnErrorThatSaysWhy(t *testing.T) {
	key := sampleRSAKey(t)
	file := pkcs8(t, key)
	lines := strings.SplitAfter(file, "\n")
	oldStyle := pem.Block{Type: "RSA PRIVATE KEY", Headers: map[string]string{"Proc-Type": "4,ENCRYPTED"}, Bytes: []byte("x")}
	for _, c := range []struct{ input, says string }{
		{"", "is empty"},
		{"/etc/app/key.pem", "contents of the file"},
		{lines[0], "cut short"},
		{strings.Replace(file, lines[3], "", 1), "damaged"},
		{strings.Replace(file, lines[3], "!"+lines[3][1:], 1), "damaged"},
		{file + file, "only one"},
		{file + strings.Repeat(" ", 64<<10), "64 KiB"},
		{pemOf("PUBLIC KEY", []byte("x")), "public half"},
		{base64.StdEncoding.EncodeToString([]byte(pemOf("PUBLIC KEY", []byte("x")))), "public half"},
		{pemOf("CERTIFICATE", []byte("x")), "certificate"},
		{pemOf("ENCRYPTED PRIVATE KEY", []byte("x")), "password"},
		{string(pem.EncodeToMemory(&oldStyle)), "password"},
		{pemOf("OPENSSH PRIVATE KEY", []byte("x")), "ssh-keygen"},
		{pemOf("EC PRIVATE KEY", []byte("x")), "not an RSA key"},
		{pkcs8(t, ed25519.NewKeyFromSeed(make([]byte, 32))), "not an RSA key"},
		{pkcs8(t, rig.Must(rsa.GenerateKey(rand.Reader, 1024))(t)), "1024 bits"},
	} {
		got, err := delegation.ParseKey([]byte(c.input))
		rig.Is(t, err, stepup.ErrInvalidInput)
		rig.Says(t, err, c.says)
		rig.Equal(t, got == nil && !strings.Contains(err.Error(), lines[5][:16]), true)
	}
}
