package postern_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/emersion/go-msgauth/dkim"

	"github.com/postern/postern"
	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/submittest"
)

const hello = "From: ann@example.org\r\nSubject: Hello\r\n\r\nHi.\r\n"

var (
	stranger = postern.Peer{IP: netip.MustParseAddr("192.0.2.1")}
	fromEve  = postern.Envelope{Sender: "eve@example.net", Helo: "client.example"}
)

func rcpt(t *testing.T, mail *postern.Transaction, address string) postern.Verdict {
	return mail.Recipient(t.Context(), postern.Recipient{Address: address})
}

// judge sends a message in a session of its own, which stays open.
func (o opened) judge(peer postern.Peer, envelope postern.Envelope, text string, recipients ...string) postern.Outcome {
	o.t.Helper()
	session := o.Connect(peer)
	o.t.Cleanup(session.Close)
	mail := session.Begin(envelope)
	for _, to := range recipients {
		expectReply(o.t, to, rcpt(o.t, mail, to).Reply, "")
	}
	return must(mail.Message(o.t.Context(), strings.NewReader(text)))
}

// expectReply takes the start of a refusal, or "" for none.
func expectReply(t *testing.T, what string, got postern.Reply, want string) {
	t.Helper()
	if got.Refuses() != (want != "") || !strings.HasPrefix(got.String(), want) {
		t.Errorf("%s: got %q, want %q", what, got, want)
	}
}

func TestVerdictAtRcpt(t *testing.T) {
	p := open(t, `relay = { enabled = true, networks = '198.51.100.0/24' }
rule = [{ name = 'facts', action = 'reject', when = 'client.name == "a.example" && client.helo == "b.example" && client.tls && server.port == 587' }]`)
	for _, c := range []struct {
		peer            postern.Peer
		envelope        postern.Envelope
		to, rule, reply string
	}{
		{stranger, fromEve, "ann@example.org", "default", ""},
		{stranger, fromEve, "postmaster", "default", ""},
		{stranger, fromEve, "a@other.example", "relay gate", "530 5.7.0"},
		{stranger, fromEve, `"a@other.example"@example.org`, "relay gate", "530 5.7.0"},
		{postern.Peer{}, fromEve, "a@other.example", "relay gate", "530 5.7.0"},
		{stranger, fromEve, "a@other.example,b@example.org", "address syntax", "501 5.1.3"},
		{stranger, postern.Envelope{Login: "ann"}, "", "address syntax", "501 5.1.3"},
		{stranger, postern.Envelope{Login: "ann"}, "a@other.example", "default", ""},
		{postern.Peer{IP: netip.MustParseAddr("::ffff:198.51.100.7")}, fromEve, "a@other.example", "default", ""},
		{postern.Peer{Name: "a.example", ServerPort: 587}, postern.Envelope{Helo: "b.example", TLS: true}, "ann@example.org", "facts", "550 5.7.1"},
	} {
		session := p.Connect(c.peer)
		verdict := rcpt(t, session.Begin(c.envelope), c.to)
		session.Close()
		expectReply(t, c.to, verdict.Reply, c.reply)
		if verdict.Rule != c.rule {
			t.Errorf("%+v: the rule is %q", c, verdict.Rule)
		}
	}
}

func TestOutcomeGivesEachFate(t *testing.T) {
	p := open(t, `message = { mixed = 'divert', junk_to = '{local}+Junk@{domain}' }
check.all.type = 'everything'
rule = [
  { action = 'replace_sender', with = 'bounces@example.org' },
  { action = 'replace_recipient', with = { 'sales@example.org' = ['ann@example.org', 'bob@example.org'] } },
  { name = 'gone', recipient = 'gone@example.org', action = 'discard' },
  { name = 'strict', recipient = 'ceo@example.org', when = 'check.all.hit', action = 'reject', reply = '550 5.7.1 {check.all.text}' },
  { name = 'review', recipient = 'legal@example.org', action = 'hold' },
]`)
	outcome := p.judge(stranger, fromEve, hello, "ann@example.org", "sales@example.org", "gone@example.org", "ceo@example.org")
	got := fmt.Sprintln(outcome.Sender, outcome.Recipients, outcome.Reply.Refuses(), outcome.Hold != "")
	for _, v := range outcome.Verdicts {
		got += fmt.Sprintln(v.Recipient, v.Action, v.Rule, v.To)
	}
	const want = `bounces@example.org [ann@example.org bob@example.org ceo+Junk@example.org] false false
ann@example.org accept default [ann@example.org]
sales@example.org accept default [ann@example.org bob@example.org]
gone@example.org discard gone []
ceo@example.org divert strict [ceo+Junk@example.org]
`
	if got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}

	refused := p.judge(stranger, fromEve, hello, "ceo@example.org")
	expectReply(t, "alone", refused.Reply, fmt.Sprint("550 5.7.1 ", len(hello), " bytes"))
	dropped := p.judge(stranger, fromEve, hello, "gone@example.org")
	expectReply(t, "discarded", dropped.Reply, "")
	if refused.Message != nil || len(refused.Recipients)+len(refused.Verdicts[0].To)+len(dropped.Recipients) > 0 {
		t.Errorf("something is left to deliver: %+v, %+v", refused, dropped)
	}
	expectParts(t, p.judge(stranger, fromEve, hello, "legal@example.org").Hold, "review")
}

func TestEditedMessageHasAGoodSignature(t *testing.T) {
	public, private, _ := ed25519.GenerateKey(nil)
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})
	p := open(t, `sign = [{ domain = 'example.org', selector = 'one', key = 'key.pem' }]
rule = [{ action = 'remove_header', header = 'Subject' }, { action = 'header', header = 'X-Seen: yes' }]`, "key.pem", string(key))

	outcome := p.judge(stranger, postern.Envelope{Login: "ann"}, strings.ReplaceAll(hello, "\r", ""), "bob@example.org")
	text := must(io.ReadAll(outcome.Message))
	expectParts(t, string(text), "\r\nX-Seen: yes\r\nFrom: ann@example.org\r\n\r\nHi.\r\n")
	record := func(string) ([]string, error) {
		return []string{"v=DKIM1; k=ed25519; p=" + base64.StdEncoding.EncodeToString(public)}, nil
	}
	found := must(dkim.VerifyWithOptions(bytes.NewReader(text), &dkim.VerifyOptions{LookupTXT: record}))
	if len(found) != 1 || found[0].Err != nil || outcome.Sender != "" {
		t.Errorf("from %q, with the signatures %+v:\n%s", outcome.Sender, found, text)
	}
}

func TestOversizeMailIsRefusedOrJunkedWhole(t *testing.T) {
	p := open(t, `message = { max_size = '2MB', junk_to = 'junk@example.org' }
external_relay = [{ name = 'mx2', networks = '198.51.100.20' }]`)
	const forged = "Authentication-Results: mx.example.org; dkim=pass\r\n"
	line := "X-Pad: " + strings.Repeat("x", 900) + "\r\n"
	for _, c := range []struct{ rule, text string }{
		{"header limit", strings.Repeat(line, 1200) + forged + hello},
		{"header limit", strings.Repeat("A: 1\r\n", 3000) + forged + hello},
		{"max_size", forged + hello + strings.Repeat(line, 2400)},
	} {
		refused := p.judge(stranger, fromEve, c.text, "ann@example.org")
		expectReply(t, c.rule, refused.Reply, "552 5.3.4")

		// A refusal would make the backup MX send a bounce.
		junked := p.judge(postern.Peer{IP: netip.MustParseAddr("198.51.100.20")}, fromEve, c.text, "ann@example.org")
		if refused.Verdicts[0].Rule != c.rule || fmt.Sprint(junked.Recipients) != "[junk@example.org]" {
			t.Fatalf("%s: got %+v and %+v", c.rule, refused, junked)
		}
		text := string(must(io.ReadAll(junked.Message)))
		if strings.Contains(text, forged) || !strings.HasSuffix(text, strings.Replace(c.text, forged, "", 1)) {
			t.Errorf("%s: of %d bytes, got %d: %.200q", c.rule, len(c.text), len(text), text)
		}
	}
}

func TestOnlyACommittedMessageStaysCounted(t *testing.T) {
	p := open(t, "rule = [{ name = 'hourly', action = 'limit', limit = { by = 'client.ip', max = 1, per = '1h' } }]")
	type way func(*postern.Session, *postern.Transaction)
	data := func(mail *postern.Transaction) { must(mail.Message(t.Context(), strings.NewReader(hello))) }
	try := func(name, want string, end way) {
		session := p.Connect(stranger)
		t.Cleanup(session.Close)
		mail := session.Begin(fromEve)
		expectReply(t, name, rcpt(t, mail, "ann@example.org").Reply, want)
		end(session, mail)
	}
	try("first", "", func(_ *postern.Session, mail *postern.Transaction) { mail.Abort() })
	try("after Abort", "", func(s *postern.Session, _ *postern.Transaction) { s.Begin(fromEve) })
	try("after Begin", "", func(s *postern.Session, mail *postern.Transaction) { data(mail); s.Close() })
	try("after Close", "", func(_ *postern.Session, mail *postern.Transaction) { mail.Commit() })
	try("after Commit without data", "", func(s *postern.Session, mail *postern.Transaction) { data(mail); mail.Commit(); s.Close() })
	try("after Commit", "450 4.7.1", func(*postern.Session, *postern.Transaction) {})
}

func TestSessionOutlastsItsMessages(t *testing.T) {
	p := open(t, `message = { mixed = 'split', split_limit = 1 }
rule = [
  { when = 'client.connections > 1', action = 'defer' },
  { recipient = 'ceo@example.org', when = 'header("Subject") == "x"', action = 'reject' },
]`)
	first := p.Connect(stranger)
	for _, want := range []string{"452 4.5.3", ""} {
		mail := first.Begin(fromEve)
		expectReply(t, "ann", rcpt(t, mail, "ann@example.org").Reply, "")
		expectReply(t, "ceo", rcpt(t, mail, "ceo@example.org").Reply, want)
	}
	second := p.Connect(stranger)
	defer second.Close()
	expectReply(t, "two connections", rcpt(t, second.Begin(fromEve), "ann@example.org").Reply, "451 4.7.1")
	first.Close()
	expectReply(t, "one connection", rcpt(t, second.Begin(fromEve), "ann@example.org").Reply, "")
}

func TestNoticeIsSentUnlessDeclined(t *testing.T) {
	submission := submittest.Start(t)
	p := open(t, fmt.Sprintf(`submit.server = %q
dns.servers = %q
relay = { enabled = true, networks = '127.0.0.1' }
message.mixed = 'notify'
rule = [{ recipient = ['ceo@example.org', 'cfo@example.org'], when = 'header("Subject") == "Hello"', action = 'reject' }]`,
		submission.Addr, dnstest.Start(t, `example.net. TXT "v=spf1 ip4:192.0.2.1 -all"`).Addr()))
	session := p.Connect(stranger)
	defer session.Close()
	mail := session.Begin(fromEve)
	for _, r := range []postern.Recipient{{Address: "ann@example.org"}, {Address: "ceo@example.org"}, {Address: "cfo@example.org", NoNotice: true}} {
		expectReply(t, r.Address, mail.Recipient(t.Context(), r).Reply, "")
	}
	outcome := must(mail.Message(t.Context(), strings.NewReader(hello)))
	mail.Commit()
	expectParts(t, fmt.Sprint(outcome.Recipients), "[ann@example.org]")

	proctest.WaitFor(t, "the notice", func() bool { return len(submission.Mail()) > 0 })
	notice := submission.Mail()[0]
	if notice.Recipient != fromEve.Sender || !bytes.Contains(notice.Data, []byte("ceo@")) || bytes.Contains(notice.Data, []byte("cfo@")) {
		t.Errorf("%s got:\n%s", notice.Recipient, notice.Data)
	}
}

func TestFaultsAndMisuseDefer(t *testing.T) {
	p := open(t, "")
	session := p.Connect(stranger)
	defer session.Close()
	fails := func(mail *postern.Transaction, data io.Reader, cause string) {
		t.Helper()
		outcome, err := mail.Message(t.Context(), data)
		expectReply(t, cause, outcome.Reply, "451 4.3.0")
		expectParts(t, fmt.Sprint(err), cause)
	}
	mail := session.Begin(fromEve)
	rcpt(t, mail, "a@other.example")
	fails(mail, strings.NewReader(hello), "no accepted recipient")
	rcpt(t, mail, "ann@example.org")
	fails(mail, io.MultiReader(strings.NewReader(hello), iotest.ErrReader(io.ErrUnexpectedEOF)), "unexpected EOF")
	fails(mail, strings.NewReader(hello), "has had its message")
	expectReply(t, "after the data", rcpt(t, mail, "bob@example.org").Reply, "451 4.3.0")
	next := session.Begin(fromEve)
	fails(mail, strings.NewReader(hello), "has ended")
	rcpt(t, next, "ann@example.org")
	must(0, p.Close())
	fails(next, strings.NewReader(hello), "is closed")
}
