package e2e_test

import (
	"cmp"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/emersion/go-msgauth/dkim"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/mail/message"
)

const milterProtocolPolicy = `
hostname = "mx.example.org"
local_domains = "example.org"
relay = { enabled = true }
message = { junk_to = "{local}+Junk@{domain}", authentication_results = true }
sign = [{ domain = "example.org", selector = "s", key = "key.pem" }]

[[rule]]
when = 'recipient.local in ["void", "Void", "two words", "Loud"]'
action = "discard"

[[rule]]
recipient = "junk@example.org"
action = "junk"

[[rule]]
action = "replace_recipient"
with = { "team@example.org" = ["ann@example.org", "bob@example.org"] }

[[rule]]
when = 'recipient.local == "Carol"'
action = "replace_recipient"
with = "carol@example.org"

[[rule]]
sender = "old@example.net"
action = "replace_sender"
with = "new@example.net"

[[rule]]
sender = "edit@example.net"
action = "remove_header"
header = "Received"

[[rule]]
action = "header"
header = "X-First: a value so long that it has to be folded, which an MTA must pass on as it is for a signature to hold"

[[rule]]
action = "header"
header = "X-Second: 2"
` + lab.MilterdAlone

// milterBench is an MTA with the milter alone, and one key that both Postern and
// the client sign with.
type milterBench struct {
	mx      *lab.MTA
	inbox   *lab.Sink
	milterd *lab.Daemon
	key     ed25519.PrivateKey
	record  string

	ownRefusals map[string]string // by local part, where the MTA answers ahead of the milter
}

func newMilterBench(t *testing.T, start func(*lab.Lab, *lab.Postern, *lab.Sink) *lab.MTA) *milterBench {
	b := &milterBench{key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}
	b.record = "v=DKIM1; k=ed25519; p=" + base64.StdEncoding.EncodeToString(b.key.Public().(ed25519.PublicKey))
	l := lab.New(t, fmt.Sprintf("s._domainkey.example.net. TXT %q", b.record),
		"7.0.0.127.in-addr.arpa. PTR true.example.net.", "true.example.net. A 127.0.0.7",
		"8.0.0.127.in-addr.arpa. PTR true.example.net.")
	der, err := x509.MarshalPKCS8PrivateKey(b.key)
	if err != nil {
		t.Fatal(err)
	}
	postern := l.Postern(milterProtocolPolicy)
	postern.WriteFile("key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})))
	b.milterd, b.inbox = postern.Start(lab.Milterd).Daemon(lab.Milterd), l.Sink()
	b.mx = start(l, postern, b.inbox)
	return b
}

func TestMilterProtocolOnPostfix(t *testing.T) {
	b := newMilterBench(t, func(l *lab.Lab, p *lab.Postern, inbox *lab.Sink) *lab.MTA {
		return l.Postfix(lab.PostfixConfig{Postern: p, Wiring: []string{"milter.cf"}, NextHop: inbox.Addr, Settings: takesLargeMail})
	})
	b.runAll(t)
	t.Run("XCLIENT", func(t *testing.T) {
		c := lab.Dial(t, "127.0.0.7", b.mx.Addr)
		c.Send(lab.Message("before"), "before@example.net", "ann@example.org").Expect("250")
		c.XClient("ADDR=IPV6:2001:db8::5 NAME=[UNAVAILABLE] LOGIN=bob").Hello("other.example")
		c.Send(lab.Message("after"), "after@example.net", "ann@example.org").Expect("250")
		b.expectClient(t, "before@example.net", "127.0.0.7 true.example.net client.example.net login= tls=false port=25")
		b.expectClient(t, "after@example.net", "2001:db8::5  other.example login=bob tls=false port=25")
	})
}

func TestMilterProtocolOnSendmail(t *testing.T) {
	b := newMilterBench(t, func(l *lab.Lab, p *lab.Postern, inbox *lab.Sink) *lab.MTA {
		return l.Sendmail(lab.SendmailConfig{Postern: p, NextHop: inbox.Addr, Access: lab.FrequentClients})
	})
	b.ownRefusals = map[string]string{"<>void": "550 5.1.1"}
	b.runAll(t)
}

func (b *milterBench) runAll(t *testing.T) {
	t.Run("client facts", b.clientFacts)
	t.Run("recipients", b.recipients)
	t.Run("headers", b.headers)
	t.Run("their signature on 25 MB", b.theirSignature)
	t.Run("our signature", b.ourSignature)
}

func (b *milterBench) expectClient(t *testing.T, sender, want string) {
	t.Helper()
	d := b.milterd.WaitDecision(t, `"sender":"`+sender+`"`, `"stage":"message"`)
	got := fmt.Sprintf("%v %s %s login=%s tls=%v port=%d", d.Client, d.ClientName, d.Helo, d.Login, d.TLS, d.Port)
	if got != want || d.QueueID == "" {
		t.Errorf("%s came from %q with queue id %q, want %q", sender, got, d.QueueID, want)
	}
}

func (b *milterBench) delivered(t *testing.T, subject string) lab.Delivery {
	t.Helper()
	b.mx.WaitIdle(t)
	deliveries := b.inbox.WithSubject(subject)
	if len(deliveries) != 1 {
		t.Fatalf("%q was delivered %d times", subject, len(deliveries))
	}
	return deliveries[0]
}

func (b *milterBench) clientFacts(t *testing.T) {
	c := lab.Dial(t, "127.0.0.7", b.mx.Addr).StartTLS().LogIn()
	c.Try("aborted@example.net", "team@example.org").Expect("250")
	for _, name := range []string{"one", "two"} {
		c.Send(lab.Message(name), name+"@example.net", name+"@example.org").Expect("250")
		b.expectClient(t, name+"@example.net", "127.0.0.7 true.example.net client.example.net login="+lab.Login+" tls=true port=25")
		b.mx.WaitIdle(t)
		b.inbox.Expect(t, name, name+"@example.org")
	}
	lab.Dial(t, "127.0.0.8", b.mx.Addr).Send(lab.Message("forged"), "forged@example.net", "ann@example.org").Expect("250")
	b.expectClient(t, "forged@example.net", "127.0.0.8  client.example.net login= tls=false port=25")
}

func (b *milterBench) recipients(t *testing.T) {
	for name, c := range map[string]struct{ rcpt, want string }{
		"repeated":            {"<void@example.org>|<ann@example.org>|<void@example.org>", "ann"},
		"in either case":      {"<Void@example.org>|<void@EXAMPLE.org>|<ann@example.org>", "ann"},
		"quoted":              {`<"two words"@example.org>|<"void"@example.org>|<ann@example.org>`, "ann"},
		"a source route":      {"<@example.org:void@example.org>|<ann@example.org>", "ann"},
		"no brackets":         {"void@example.org|<ann@example.org>", "ann"},
		"more brackets":       {"<<void@example.org>>|<ann@example.org>", "ann"},
		"a name":              {"Name<void@example.org>|<Name <junk@example.org>>", "junk+Junk"},
		"a comment":           {"<void(comment)@example.org>|<ann@example.org>", "ann"},
		"a final dot":         {"<void@example.org.>|<ann@example.org>", "ann"},
		"junk, twice":         {"<junk@example.org>|<junk@example.org>", "junk+Junk"},
		"with DSN parameters": {"<junk@example.org> NOTIFY=NEVER ORCPT=rfc822;x+2By@example.com", "junk+Junk"},
		"an alias and member": {"<team@example.org>|<ann@example.org>", "ann bob"},
		"only the case":       {"<Carol@example.org>", "carol"},
		"all discarded":       {"<void@example.org>", ""},
	} {
		t.Run(name, func(t *testing.T) {
			client := lab.Dial(t, "127.0.0.9", b.mx.Addr)
			client.Mail("a@example.net").Expect("250")
			for rcpt := range strings.SplitSeq(c.rcpt, "|") {
				client.Command("RCPT TO:" + rcpt).Expect("250")
			}
			client.Data(lab.Message(name)).Expect("250")
			var want []string
			for local := range strings.FieldsSeq(c.want) {
				want = append(want, local+"@example.org")
			}
			b.mx.WaitIdle(t)
			b.inbox.Expect(t, name, want...)
		})
	}
	// An MTA would deliver these to void@example.org, past the rule that names it.
	for _, disguised := range []string{";void", "group:;void", "(a(b)c)void", "<>void"} {
		lab.Dial(t, "127.0.0.9", b.mx.Addr).Try("a@example.net", disguised+"@example.org").Expect(cmp.Or(b.ownRefusals[disguised], "501 5.1.3"))
	}
	lab.Dial(t, "127.0.0.9", b.mx.Addr).Send(lab.Message("sender"), "old@example.net", "ann@example.org").Expect("250")
	if got := b.delivered(t, "sender").Sender; got != "new@example.net" {
		t.Errorf("the sender is %q", got)
	}
}

func (b *milterBench) headers(t *testing.T) {
	lab.Dial(t, "127.0.0.9", b.mx.Addr).Send(lab.Message("headers",
		"Authentication-Results: mx.example.org; spf=pass",
		"Received: from one.example by two.example; Mon, 1 Jan 2024 00:00:00 +0000",
		"authentication-results : mx.example.org;\n dkim=pass",
		"Authentication-Results: other.example; spf=fail",
		"Received: from three.example by one.example; Mon, 1 Jan 2024 00:00:00 +0000",
		"Authentication-Results: mx.example.org; dmarc=pass",
	), "edit@example.net", "ann@example.org").Expect("250")

	header, err := message.ParseHeader([]byte(b.delivered(t, "headers").Data))
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, field := range header {
		if field.Is("From") {
			break
		}
		if !field.Is("Message-Id") { // sendmail's own
			got = append(got, field.Name+":"+field.Value)
		}
	}
	want := []string{"Authentication-Results: mx.example.org;", "X-First: a value", "X-Second: 2",
		"Received: from " + lab.Helo, "Authentication-Results: other.example;"}
	if !slices.EqualFunc(got, want, strings.HasPrefix) {
		t.Errorf("the header begins %q, want %q", got, want)
	}
}

// oddlySpaced has what a milter could get wrong and a simple signature shows.
func oddlySpaced(from, subject string) string {
	return "From: " + from + "\r\nSubject: " + subject + "\r\nX-Tight:a\r\nX-Wide:   b\r\n\tc  d\r\nX-Empty:\r\n\r\n.A dot.\r\n"
}

func (b *milterBench) theirSignature(t *testing.T) {
	text := oddlySpaced("a@example.net", "large") + strings.Repeat(strings.Repeat("x", 998)+"\r\n", 25_000)
	var signed strings.Builder
	if err := dkim.Sign(&signed, strings.NewReader(text), &dkim.SignOptions{Domain: "example.net", Selector: "s", Signer: b.key}); err != nil {
		t.Fatal(err)
	}
	lab.Dial(t, "127.0.0.9", b.mx.Addr).Send(strings.ReplaceAll(signed.String(), "\r\n", "\n"), "a@example.net", "ann@example.org").Expect("250")
	if results := b.delivered(t, "large").Header.Get("Authentication-Results"); !strings.Contains(results, "dkim=pass") {
		t.Errorf("the results are %q", results)
	}
}

func (b *milterBench) ourSignature(t *testing.T) {
	text := strings.ReplaceAll(oddlySpaced(lab.Login, "signed"), "\r\n", "\n")
	lab.Dial(t, "127.0.0.9", b.mx.Addr).LogIn().Send(text, lab.Login, "bob@example.org").Expect("250")
	data := b.delivered(t, "signed").Data
	found, err := dkim.VerifyWithOptions(strings.NewReader(data), &dkim.VerifyOptions{
		LookupTXT: func(string) ([]string, error) { return []string{b.record}, nil },
	})
	if err != nil || len(found) != 1 || found[0].Err != nil {
		t.Errorf("verifying gives %+v, %v:\n%s", found, err, data)
	}
}
