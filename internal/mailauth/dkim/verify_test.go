package dkim

import (
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/internal/signature"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/testkit/authtest"
	"github.com/postern/postern/internal/testkit/dnstest"
)

const letter = "From: Ann <ann@example.net>\r\nTo: bob@example.org,\r\n\t carl@example.org \r\nSubject:Lunch  today\r\n" +
	"\r\nShall  we? \r\n\r\n"

var (
	now  = time.Unix(1_700_000_000, 0)
	keys = map[KeyType]func() (*Key, error){
		RSA:     sync.OnceValues(func() (*Key, error) { return GenerateKey(RSA, DefaultRSABits) }),
		Ed25519: sync.OnceValues(func() (*Key, error) { return GenerateKey(Ed25519, 0) }),
	}
)

// signer has its kind of key as its selector.
func signer(t testing.TB, domain string, kind KeyType) Signer {
	t.Helper()
	key, err := keys[kind]()
	if err != nil {
		t.Fatal(err)
	}
	s, err := NewSigner(domain, string(kind), key)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func sign(t testing.TB, m *message.Message, signers ...Signer) *message.Message {
	t.Helper()
	fields, err := Sign(m, signers, now)
	if err != nil {
		t.Fatal(err)
	}
	return &message.Message{Header: slices.Concat(fields, m.Header), Body: m.Body}
}

func results(t testing.TB, r resolver.Resolver, text string) string {
	var words []string
	for _, s := range Verify(t.Context(), r, authtest.Message(t, text), now) {
		words = append(words, string(s.Result))
	}
	return strings.Join(words, " ")
}

func TestSuite(t *testing.T) {
	var records map[string]string
	if err := json.Unmarshal(authtest.Suite(t, "dkim-rfc8463/dns-txt.json"), &records); err != nil {
		t.Fatal(err)
	}
	var lines []string
	for name, text := range records {
		lines = append(lines, fmt.Sprintf("%s TXT %q", name, text))
	}
	got := results(t, dnstest.Zone(t, lines...), string(authtest.Suite(t, "dkim-rfc8463/message.eml")))
	t.Logf("score: %d of 2", strings.Count(got, "pass"))
	if got != "pass pass" {
		t.Errorf("got %s", got)
	}
}

// forge signs letter soundly, whatever its tags say.
func forge(t testing.TB, key *Key, tags string) *message.Message {
	m := authtest.Message(t, letter)
	sum := sha256.Sum256([]byte("Shall  we? \r\n"))
	field := message.Field{Name: fieldName, Value: " " + tags + "; bh=" + base64.StdEncoding.EncodeToString(sum[:]) + "; b="}
	parsed, _ := signature.ParseTags(tags)
	data, err := key.sign(signature.Digest(signature.Simple, signature.NewMessage(m).Select(parsed.List("h"), field), field))
	if err != nil {
		t.Fatal(err)
	}
	field.Value += base64.StdEncoding.EncodeToString(data)
	m.Header = append(m.Header, field)
	return m
}

const soundTags = "v=1; a=rsa-sha256; d=example.net; s=rsa; h=From : To"

func wantOutcome(t *testing.T, what string, got Signatures, want string) {
	t.Helper()
	result, reason, _ := strings.Cut(want, ": ")
	if len(got) != 1 || string(got[0].Result) != result || !strings.Contains(got[0].Reason, reason) {
		t.Errorf("%s: got %+v, want %s", what, got, want)
	}
}

func TestSignatureTags(t *testing.T) {
	s := signer(t, "example.net", RSA)
	zone := dnstest.Zone(t, s.ZoneLine())
	with := func(old, replacement string) string { return strings.Replace(soundTags, old, replacement, 1) }
	for tags, want := range map[string]string{
		soundTags:                           "pass",
		with("example.net", "EXAMPLE.net"):  "pass",
		soundTags + ":DKIM-Signature":       "pass",
		soundTags + "; i=a@sub.example.net": "pass",
		soundTags + "; x=1700000000; z=y":   "pass",
		soundTags + "; l=13":                "pass",
		soundTags + "; l=5":                 "policy: only 5 of the body's 13 bytes",
		soundTags + "; l=0":                 "policy: only 0",
		soundTags + "; l=14":                "fail: the body has changed",
		soundTags + "; l=-1":                "permerror: l tag is not a number",
		soundTags + "; x=1699999999":        "permerror: expired on 2023-11-14",
		soundTags + "; i=@badexample.net":   "permerror: outside the signing domain",
		soundTags + "; d=example.org":       "permerror: d tag is given twice",
		soundTags + "; c=tidy":              "permerror: canonical form",
		soundTags + "; q=http":              "permerror: not in the DNS",
		with("From : ", ""):                 "permerror: From header is not signed",
		with("sha256", "sha1"):              "permerror: rsa-sha1",
		with("rsa-", "ed25519-"):            "permerror: not of type ed25519",
		with("v=1", "v=2"):                  "permerror: v tag",
		with("s=rsa", "s=gone"):             "permerror: no key at gone._domainkey.example.net",
		with("example.net", "a(b"):          "permerror: not a domain name",
	} {
		wantOutcome(t, tags, Verify(t.Context(), zone, forge(t, s.key, tags), now), want)
	}
}

func TestKeyRecords(t *testing.T) {
	key := signer(t, "example.net", RSA).key
	m := forge(t, key, soundTags+"; i=@sub.example.net")
	public := key.private.Public().(*rsa.PublicKey)
	pkcs1 := func(k *rsa.PublicKey) string {
		return `"p=` + base64.StdEncoding.EncodeToString(x509.MarshalPKCS1PublicKey(k)) + `"`
	}
	short, other := *public, *public
	short.N, other.E = new(big.Int).Rsh(public.N, 1536), 3
	record := `"` + key.Record()
	for data, want := range map[string]string{
		record + `; t=y; h=sha1:sha256; s=email;"`: "pass",
		pkcs1(public):                   "pass",
		`"v=spf1 -all"|` + record + `"`: "pass",
		pkcs1(&other):                   "fail: is another",
		pkcs1(&short):                   "permerror: not 512",
		record + `; t=s"`:               "permerror: not for subdomains",
		record + `; h=sha1"`:            "permerror: not for SHA-256",
		record + `; s=tlsrpt"`:          "permerror: not for email",
		`"v=DKIM1; p="`:                 "permerror: revoked",
		`"v=DKIM1; p=AAAA"`:             "permerror: not an RSA key",
		`"v=spf1 -all"`:                 "permerror: not a DKIM key record",
		"TIMEOUT":                       "temperror: TIMEOUT",
		"UNREACHABLE":                   "temperror: our resolver",
	} {
		var lines []string
		for one := range strings.SplitSeq(data, "|") {
			lines = append(lines, "rsa._domainkey.example.net TXT "+one)
		}
		got := Verify(t.Context(), dnstest.Zone(t, lines...), m, now)
		wantOutcome(t, data, got, want)
		if got[0].Ours != (data == "UNREACHABLE") || (len(got.Undecided()) == 1) != strings.HasPrefix(want, "temperror") {
			t.Errorf("%s: got %+v", data, got)
		}
	}
}

func TestAddedFrom(t *testing.T) {
	s := signer(t, "example.net", RSA)
	zone := dnstest.Zone(t, s.ZoneLine())
	const added = "From: boss@example.net\r\n"
	if got := results(t, zone, added+authtest.Text(t, forge(t, s.key, soundTags))); got != "policy" {
		t.Errorf("From signed once: %s", got)
	}
	if got := results(t, zone, added+authtest.Text(t, sign(t, authtest.Message(t, letter), s))); got != "fail" {
		t.Errorf("From oversigned: %s", got)
	}
}

func TestAlignedSignaturesComeFirst(t *testing.T) {
	var signers []Signer
	for i := range 30 {
		signers = append(signers, signer(t, fmt.Sprint("other", i, ".net"), Ed25519))
	}
	sub, own := signer(t, "sub.example.net", Ed25519), signer(t, "example.net", Ed25519)
	r := resolver.NewRecorder(dnstest.Zone(t, sub.ZoneLine(), own.ZoneLine()))
	got := Verify(t.Context(), r, sign(t, authtest.Message(t, letter), append(signers, sub, own, own)...), now)
	if len(got) != MaxSignatures || len(r.Lines()) > MaxSignatures || !slices.Equal(got.Domains(), []string{"example.net", "sub.example.net"}) {
		t.Errorf("got %+v after %d lookups", got, len(r.Lines()))
	}
}

func FuzzVerify(f *testing.F) {
	s := signer(f, "example.net", Ed25519)
	f.Add(sign(f, authtest.Message(f, letter), s).Header[0].Value, s.key.Record())
	f.Add(forge(f, s.key, soundTags+"; l=13; i=@example.net").Header[3].Value, "t=s; p=AAAA")
	m := authtest.Message(f, letter)
	f.Fuzz(func(t *testing.T, value, record string) {
		zone, _ := resolver.ParseZone(fmt.Sprintf("* TXT %q", record)) // a bad line leaves it empty
		header := append(message.Header{{Name: fieldName, Value: value}}, m.Header...)
		got := Verify(t.Context(), zone, &message.Message{Header: header, Body: m.Body}, now)
		if len(got) != 1 || got[0].Reason == "" || got[0].Result == mailauth.Pass && got[0].Domain != "example.net" {
			t.Errorf("got %+v", got)
		}
	})
}
