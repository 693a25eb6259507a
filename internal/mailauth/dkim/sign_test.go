package dkim

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	msgauth "github.com/emersion/go-msgauth/dkim"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/testkit/authtest"
	"github.com/postern/postern/internal/testkit/dnstest"
)

func pkcs1PEM(k *Key) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(k.private.(*rsa.PrivateKey))})
}

func TestWeVerifyDkimsign(t *testing.T) {
	t.Parallel()
	r, e := signer(t, "example.net", RSA), signer(t, "example.net", Ed25519)
	server := dnstest.Start(t, r.ZoneLine(), e.ZoneLine())
	client := server.Client(time.Minute)
	files := map[KeyType]string{
		RSA:     authtest.File(t, pkcs1PEM(r.key)),
		Ed25519: authtest.File(t, []byte(base64.StdEncoding.EncodeToString(e.key.private.(ed25519.PrivateKey).Seed()))),
	}
	for _, c := range []struct {
		kind         KeyType
		header, body string
	}{{RSA, "simple", "relaxed"}, {RSA, "relaxed", "simple"}, {Ed25519, "simple", "simple"}, {Ed25519, "relaxed", "relaxed"}} {
		text := authtest.Python(t, server.Addr(), letter, "dkimsign",
			"--hcanon", c.header, "--bcanon", c.body, "--signalg", c.kind.Algorithm(), string(c.kind), "example.net", files[c.kind])
		respaced := map[string]string{"simple": "fail", "relaxed": "pass"}
		for _, edit := range [][3]string{
			{"", "Received: by mx\r\n", "pass"},
			{"Lunch", "Dinner", "fail"},
			{"Shall", "Must", "fail"},
			{"Subject:Lunch  ", "SUBJECT: Lunch\r\n\t", respaced[c.header]},
			{"Shall  we? ", "Shall\twe?", respaced[c.body]},
		} {
			if got := results(t, client, strings.Replace(text, edit[0], edit[1], 1)); got != edit[2] {
				t.Errorf("%v, %q: got %s", c, edit, got)
			}
		}
	}
}

func TestOthersVerifyOurs(t *testing.T) {
	t.Parallel()
	r, e := signer(t, "example.net", RSA), signer(t, "example.net", Ed25519)
	server := dnstest.Start(t, r.ZoneLine(), e.ZoneLine())
	text := authtest.Text(t, sign(t, authtest.Message(t, strings.Repeat("Cc: a@example.org\r\n", 40)+letter), r, e))
	for line := range strings.Lines(text) {
		if len(line) > 78 {
			t.Errorf("long line %q", line)
		}
	}
	for _, c := range [][3]string{{"0", text, "ok"}, {"1", text, "ok"}, {"0", "From: b@example.net\r\n" + text, "failed"}} {
		if got := authtest.Python(t, server.Addr(), c[1], "dkimverify", "--index", c[0]); !strings.Contains(got, c[2]) {
			t.Errorf("dkimverify of signature %s: %s, want %s", c[0], got, c[2])
		}
	}
	lookup := func(name string) ([]string, error) {
		return resolver.TXT(t.Context(), server.Client(time.Minute), name)
	}
	got, err := msgauth.VerifyWithOptions(strings.NewReader(text), &msgauth.VerifyOptions{LookupTXT: lookup})
	if err != nil || len(got) != 2 {
		t.Fatalf("go-msgauth: %v, %v", got, err)
	}
	if err := errors.Join(got[0].Err, got[1].Err); err != nil {
		t.Errorf("go-msgauth: %v", err)
	}
}

func TestSignRefuses(t *testing.T) {
	s := signer(t, "example.net", Ed25519)
	for _, text := range []string{"To: a@example.org\n\n", "From: b@example.net\n" + letter} {
		if _, err := Sign(authtest.Message(t, text), []Signer{s}, now); !errors.Is(err, ErrFrom) {
			t.Errorf("%q: got %v", text, err)
		}
	}
	for _, name := range [][2]string{{"example.net; l=0", "s"}, {"example.net", "a;b"}, {"example.net", ""}} {
		if _, err := NewSigner(name[0], name[1], s.key); err == nil {
			t.Errorf("%q was taken", name)
		}
	}
}

func TestKeyFiles(t *testing.T) {
	r, e := signer(t, "example.net", RSA).key, signer(t, "example.net", Ed25519).key
	pkcs8 := func(k *Key) string {
		data, err := k.PEM()
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	curve, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	block := func(kind string) string { return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: []byte{1}})) }
	for data, want := range map[string]string{
		"\ufeff" + pkcs8(e): e.Record(),
		pkcs8(r):            r.Record(),
		string(pkcs1PEM(r)): r.Record(),
		block("PUBLIC KEY") + strings.ReplaceAll(pkcs8(e), "\n", "\r\n"): e.Record(),
		pkcs8(&Key{private: curve}):                                      "only RSA and Ed25519",
		block("ENCRYPTED PRIVATE KEY"):                                   "passphrase",
		block("PRIVATE KEY"):                                             "damaged",
		block("PUBLIC KEY"):                                              "no private key",
	} {
		key, err := ParseKey([]byte(data))
		if err == nil && key.Record() != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %.40s", data, err, want)
		}
	}
	if _, err := GenerateKey(RSA, 512); err == nil {
		t.Error("a weak key was made")
	}
}

func largeMessage(t testing.TB, megabytes int) *message.Message {
	m := authtest.Message(t, letter)
	line := []byte(strings.Repeat("0123456789abcde ", 1<<16)) // one line, the worst case
	for range megabytes {
		if _, err := m.Body.Write(line); err != nil {
			t.Fatal(err)
		}
	}
	return m
}

func TestMemoryIsFlat(t *testing.T) {
	s := signer(t, "example.net", Ed25519)
	m, zone := largeMessage(t, 200), dnstest.Zone(t, s.ZoneLine())
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	got := Verify(t.Context(), zone, sign(t, m, s), now)
	runtime.ReadMemStats(&after)
	wantOutcome(t, "200 MB", got, "pass")
	if used := after.TotalAlloc - before.TotalAlloc; used > 1<<20 {
		t.Errorf("signing and verifying allocated %d bytes", used)
	}
}

func BenchmarkVerify(b *testing.B) {
	for _, kind := range []KeyType{RSA, Ed25519} {
		for _, size := range []int{10 << 10, 10 << 20} {
			b.Run(fmt.Sprint(kind, "/", size>>10, "KB"), func(b *testing.B) {
				const line = "The quick brown fox jumps over the lazy dog, and then over it again.\r\n"
				s := signer(b, "example.net", kind)
				m, zone := sign(b, authtest.Message(b, letter+strings.Repeat(line, size/len(line))), s), dnstest.Zone(b, s.ZoneLine())
				b.ReportAllocs()
				for b.Loop() {
					if got := Verify(b.Context(), zone, m, now); len(got.Domains()) != 1 {
						b.Fatal(got)
					}
				}
			})
		}
	}
}

func TestOnlyListsThatSendmailWouldRespaceGoUnsigned(t *testing.T) {
	for value, want := range map[string]bool{
		" a@x.example": false, " a@x.example, b@x.example": false, " a@x.example,\r\n\tb@x.example": false,
		` "Doe,J \" ," <a@x.example>`: false,
		" a@x.example,b@x.example":    true, " a@x.example , b@x.example": true, " a@x.example,": true, " , a@x.example": true,
	} {
		if got := willBeRespaced(message.Field{Name: "CC", Value: value}); got != want {
			t.Errorf("Cc:%s: got %v, want %v", value, got, want)
		}
	}
	if willBeRespaced(message.Field{Name: "Subject", Value: " a,b"}) {
		t.Error("a Subject is taken for a list")
	}
}

func FuzzKeyFile(f *testing.F) {
	for _, kind := range []KeyType{Ed25519, RSA} {
		file, err := signer(f, "example.net", kind).key.PEM()
		if err != nil {
			f.Fatal(err)
		}
		f.Add(append([]byte("-----BEGIN CERTIFICATE-----\n-----END CERTIFICATE-----\n"), file...))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		if key, err := ParseKey(file); err == nil {
			if _, err := key.sign(make([]byte, 32)); err != nil {
				t.Errorf("the key was taken, and cannot sign: %v", err)
			}
		}
	})
}
