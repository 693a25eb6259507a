package e2e_test

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/proctest"
)

const resultsPolicy = `
hostname      = "mx.example.org"
local_domains = ["example.org"]

[message]
authentication_results = true
junk_to                = "{local}+Junk@{domain}"

[[rule]]
name   = "dmarc"
when   = 'dmarc.disposition == "reject"'
action = "junk"
`

// pythonSigner signs with Debian's dkimsign. Its keys are published under the
// selectors rsa and ed25519 of example.net and of forger.example.
type pythonSigner struct {
	lab      *lab.Lab
	keyFiles map[string]string // by algorithm
}

func newPythonSigner(t *testing.T, l *lab.Lab) pythonSigner {
	rsaKey, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		t.Fatal(err)
	}
	rsaPublic, rsaErr := x509.MarshalPKIXPublicKey(rsaKey.Public())
	edPublic, edKey, edErr := ed25519.GenerateKey(nil)
	if err := errors.Join(rsaErr, edErr); err != nil {
		t.Fatal(err)
	}
	encode := base64.StdEncoding.EncodeToString
	for _, domain := range []string{"example.net", "forger.example"} {
		addRecords(t, l,
			fmt.Sprintf(`rsa._domainkey.%s TXT "v=DKIM1; k=rsa; p=%s" "%s"`, domain, encode(rsaPublic)[:200], encode(rsaPublic)[200:]),
			fmt.Sprintf(`ed25519._domainkey.%s TXT "v=DKIM1; k=ed25519; p=%s"`, domain, encode(edPublic)))
	}
	return pythonSigner{l, map[string]string{
		"rsa-sha256":     l.WriteFile("rsa.key", string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(rsaKey)}))),
		"ed25519-sha256": l.WriteFile("ed25519.key", encode(edKey.Seed())),
	}}
}

// sign takes and returns lines that end in CRLF. Any selector but ed25519 signs
// with the RSA key.
func (s pythonSigner) sign(t *testing.T, text, selector, domain, canonicalization string) string {
	algorithm := "rsa-sha256"
	if selector == "ed25519" {
		algorithm = "ed25519-sha256"
	}
	var signed, stderr strings.Builder
	cmd := s.lab.Command(proctest.Find(t, "dkimsign", "python3-dkim"), "--signalg", algorithm,
		"--hcanon", canonicalization, "--bcanon", canonicalization, selector, domain, s.keyFiles[algorithm])
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(text), &signed, &stderr
	if err := cmd.Run(); err != nil || !strings.HasPrefix(signed.String(), "DKIM-Signature:") {
		t.Fatalf("dkimsign: %v\n%s", err, &stderr)
	}
	return signed.String()
}

// The spacing is odd on purpose: a simple signature survives only if the MTA
// shows Postern the very bytes.
const oddlySpacedLetter = "From: Sender <sender@example.net>\r\nTo:bob@example.org\r\nSubject:  Lunch \r\n\tat noon\r\n" +
	"Date: Mon, 5 Jan 2026 10:00:00 +0000\r\nMessage-ID: <1@example.net>\r\n\r\nShall  we? \r\n.\r\nFrom me.\r\n\r\n"

type authCase struct {
	name, client, sender, text string
	want                       string
}

func authCases(t *testing.T, signer pythonSigner) []authCase {
	const plain, forger = oddlySpacedLetter, "x@forger.example"
	signed := signer.sign(t, plain, "rsa", "example.net", "simple")
	replaced := func(old, with string) string { return strings.Replace(signed, old, with, 1) }
	return []authCase{
		{"honest", honestIP, outsideSender, signed, "spf=pass dkim=pass dmarc=pass"},
		{"unsigned", honestIP, outsideSender, plain, "spf=pass dkim=none dmarc=pass"},
		{"bounce", honestIP, "", plain, "spf=pass dkim=none dmarc=pass"},
		{"forwarded", forgerIP, outsideSender, signed, "spf=fail dkim=pass dmarc=pass"},
		{"ed25519", forgerIP, outsideSender, signer.sign(t, plain, "ed25519", "example.net", "relaxed"), "spf=fail dkim=pass dmarc=pass"},
		{"forged", forgerIP, outsideSender, plain, "spf=fail dkim=none dmarc=fail junk"},
		{"forged-hop", forgerIP, outsideSender, relayedFrom(honestIP)[0] + "\r\n" + plain, "spf=fail dkim=none dmarc=fail junk"},
		{"new-body", forgerIP, outsideSender, replaced("Shall", "Must"), "spf=fail dkim=fail dmarc=fail junk"},
		{"new-subject", forgerIP, outsideSender, replaced("Lunch", "Dinner"), "spf=fail dkim=fail dmarc=fail junk"},
		{"unaligned", forgerIP, forger, signer.sign(t, plain, "rsa", "forger.example", "relaxed"), "spf=pass dkim=pass dmarc=fail junk"},
		{"no-key", forgerIP, outsideSender, replaced("s=rsa", "s=gone"), "spf=fail dkim=permerror dmarc=fail junk"},
		{"second-author", forgerIP, forger, "From: ceo@example.org\r\n" + signed, "spf=pass dkim=fail dmarc=permerror"},
		{"forged-results", forgerIP, outsideSender, forgedResults + plain, "spf=fail dkim=none dmarc=fail junk"},
	}
}

const (
	othersResults = "other.example; spf=neutral"
	forgedResults = "Authentication-Results: mx.example.org; dmarc=pass\r\n" +
		"authentication-results: (ours)\r\n MX.Example.ORG; dkim=pass\r\n" +
		"Authentication-Results: " + othersResults + "\r\n" +
		"Authentication-Results: \"mx.example.org\"; spf=pass\r\n"
)

var methodResult = regexp.MustCompile(`; (spf|dkim|dmarc)=\w+`)

// summarizeResults gives the results in our own field, such as "spf=pass dkim=none dmarc=pass".
func summarizeResults(field string) string {
	return strings.TrimSpace(strings.ReplaceAll(strings.Join(methodResult.FindAllString(field, -1), ""), ";", ""))
}

func TestAuthenticationIsTheSameThroughEachMTAAndARelay(t *testing.T) {
	relayIP := lab.NewIP()
	l := lab.New(t, `example.net TXT "v=spf1 ip4:`+honestIP+` -all"`, lab.Helo+` TXT "v=spf1 ip4:`+honestIP+` -all"`,
		`forger.example TXT "v=spf1 ip4:`+forgerIP+` -all"`, `_dmarc.example.net TXT "v=DMARC1; p=reject"`)
	cases := authCases(t, newPythonSigner(t, l))
	policy := resultsPolicy + fmt.Sprintf("[[external_relay]]\nname = \"gateway\"\nnetworks = %q\n", relayIP)

	for _, via := range threeMTAs {
		s := via.start(l, policy)
		relay := l.Postfix(lab.PostfixConfig{IP: lab.NewIP(), Hostname: "gateway.example.org", NextHop: s.mx.Addr, Settings: "smtp_bind_address = " + relayIP})
		for way, server := range map[string]*lab.MTA{"direct": s.mx, "relayed": relay} {
			t.Run(string(via)+"/"+way, func(t *testing.T) {
				for _, tc := range cases {
					c := lab.Dial(t, tc.client, server.Addr)
					c.Send(tc.text, tc.sender, way+"."+tc.name+"@example.org").Expect("250")
					c.Close()
				}
				relay.WaitIdle(t)
				s.mx.WaitIdle(t)
				for _, tc := range cases {
					tc.check(t, s, way+"."+tc.name)
				}
			})
		}
	}
}

func (tc authCase) check(t *testing.T, s mailSite, user string) {
	deliveries := s.inbox.Deliveries()
	i := slices.IndexFunc(deliveries, func(d lab.Delivery) bool {
		return d.Recipients[0] == user+"@example.org" || d.Recipients[0] == user+"+Junk@example.org"
	})
	if i < 0 {
		t.Errorf("%s: not delivered", tc.name)
		return
	}
	d := deliveries[i]
	ours := d.Header.Get("Authentication-Results")
	got := summarizeResults(ours)
	if strings.Contains(d.Recipients[0], "+Junk") {
		got += " junk"
	}
	if got != tc.want || !strings.HasPrefix(ours, lab.Hostname+";") {
		t.Errorf("%s: got %q, want %q\n%s", tc.name, got, tc.want, ours)
	}
	kept := []string{ours}
	if strings.Contains(tc.text, othersResults) && s.via != viaExim { // Exim removes by name: see docs/mtas.md
		kept = append(kept, othersResults)
	}
	expectHeader(t, d, "Authentication-Results", kept...)
}

func TestMilterdVerifies200MBInLittleMemory(t *testing.T) {
	l := lab.New(t, `_dmarc.example.net TXT "v=DMARC1; p=reject"`)
	line := strings.Repeat("x", 998) + "\r\n"
	text := newPythonSigner(t, l).sign(t, oddlySpacedLetter+strings.Repeat(line, 200<<20/len(line)), "rsa", "example.net", "simple")
	postern := l.Postern(resultsPolicy + lab.MilterdAlone).Start(lab.Milterd)

	mta := dialMilterd(t, postern, miltertest.Client{IP: forgerIP, Helo: lab.Helo})
	result, err := mta.Send(text, outsideSender, "bob@example.org")
	if err != nil || result.Reply != miltertest.Accepted {
		t.Fatalf("got %q", cmp.Or(result.Reply, fmt.Sprint(err)))
	}
	if got, want := summarizeResults(strings.Join(strings.Fields(result.Header[0].Value), " ")), "spf=none dkim=pass dmarc=pass"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}

	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", postern.Daemon(lab.Milterd).PID()))
	match := regexp.MustCompile(`(?s)^Name:\smilterd\n.*VmHWM:\s+(\d+) kB`).FindSubmatch(status)
	if match == nil {
		t.Fatalf("no peak memory for milterd: %v\n%s", err, status)
	}
	peak, _ := strconv.Atoi(string(match[1])) // digits
	if t.Logf("peak resident memory: %d kB", peak); peak*1024 >= 64e6 {
		t.Error("that is 64 MB or more")
	}
}
