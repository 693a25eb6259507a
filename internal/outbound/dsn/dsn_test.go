package dsn

import (
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/submittest"
)

var noon = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)

func notice(header message.Header, recipients ...string) door.Notice {
	n := door.Notice{Envelope: door.Envelope{Sender: address.Parse("ann@example.net"), QueueID: "4F2A"}, Header: header}
	for _, recipient := range recipients {
		reply := door.Reply{Code: 550, Status: "5.7.1", Text: "No invoices"}
		n.Refused = append(n.Refused, door.Verdict{Recipient: address.ParseUnquoted(recipient), Reply: reply, Rule: "secret", Reason: "secret"})
	}
	return n
}

func TestNotice(t *testing.T) {
	original := message.Header{{Name: "Subject", Value: " Grüße \xff"}, {Name: "To", Value: " a,\r\n\tb"}}
	m := compose(notice(original, "b c@example.org", "jörg+x@example.org"), "mx.example.org", noon)
	header, parts := submittest.Parse(t, m.Data)
	if !m.Sender.IsNull() || m.Recipient.String() != "ann@example.net" || header.Get("Auto-Submitted") != "auto-replied" ||
		!strings.HasPrefix(header.Get("Content-Type"), "multipart/report; report-type=delivery-status;") || strings.Contains(string(m.Data), "secret") {
		t.Errorf("from <%s> to <%s>:\n%s", m.Sender, m.Recipient, m.Data)
	}
	const refusal = "Action: failed\r\nStatus: 5.7.1\r\nDiagnostic-Code: smtp; 550 5.7.1 No invoices\r\n"
	want := []submittest.Part{
		{Type: "message/delivery-status", Body: "Reporting-MTA: dns; mx.example.org\r\nArrival-Date: Sun, 01 Mar 2026 12:00:00 +0000\r\nX-Postern-Queue-ID: 4F2A\r\n" +
			"\r\nFinal-Recipient: rfc822; \"b c\"@example.org\r\n" + refusal +
			"\r\nFinal-Recipient: utf-8; j\\x{F6}rg\\x{2B}x@example.org\r\n" + refusal},
		{Type: "text/rfc822-headers", Body: "Subject: Grüße \xff\r\nTo: a,\r\n\tb\r\n"},
	}
	if !strings.Contains(parts[0].Body, "<jörg+x@example.org>\r\n    550 5.7.1 No invoices") || !slices.Equal(parts[1:], want) {
		t.Errorf("got  %q\nwant %q", parts, want)
	}
}

func TestNoticeReturnsTheSendersOwnParameters(t *testing.T) {
	for orcpt, want := range map[string]string{
		"rfc822;b+2Bx@example.org":       "Original-Recipient: rfc822; b+x@example.org\r\n",
		`utf-8;j\x{F6}rg+ü@example.org`:  `Original-Recipient: utf-8; j\x{F6}rg+\x{FC}@example.org` + "\r\n",
		"rfc822;b+0D+0AAction:+20passed": "Original-Recipient: rfc822; b??Action: passed\r\n",
		"untyped":                        "",
	} {
		n := notice(nil, "b@example.org")
		n.Envelope.ENVID, n.Envelope.ORCPT = "id+3D1+0A", map[address.Address]string{n.Refused[0].Recipient: orcpt}
		_, parts := submittest.Parse(t, compose(n, "mx.example.org", noon).Data)
		if got := parts[1].Body; !strings.HasPrefix(got, "Original-Envelope-Id: id=1?\r\nReporting-MTA:") ||
			!strings.Contains(got, "\r\n\r\n"+want+"Final-Recipient:") {
			t.Errorf("ORCPT=%s gives\n%s", orcpt, got)
		}
	}
}

func TestARetriedMessageGivesOneNotice(t *testing.T) {
	mta := submittest.Start(t)
	spool := mta.Spool(t, t.TempDir())
	notify := Notifier(spool, "mx.example.org", time.Now)
	id := func(text string) message.Header { return message.Header{message.NewField("Message-ID", text)} }
	retry := notice(id("<1@example.net>"), "b@example.org")
	retry.Envelope.QueueID = "OTHER"
	for i, c := range []struct {
		notice door.Notice
		sent   int
	}{
		{notice(id("<1@example.net>"), "b@example.org"), 1},
		{retry, 0},
		{notice(id("<1@example.net>"), "c@example.org"), 1},
		{notice(id("<2@example.net>"), "b@example.org"), 1},
		{notice(nil, "b@example.org"), 1},
		{notice(nil, "b@example.org"), 1},
	} {
		if err := notify(t.Context(), c.notice); err != nil {
			t.Fatal(err)
		}
		if sent, err := spool.Flush(t.Context(), time.Now()); sent != c.sent || err != nil {
			t.Errorf("notice %d: %d sent, %v; want %d", i, sent, err, c.sent)
		}
	}
}

var sevenBitLine = regexp.MustCompile(`\A[\t -~]{0,998}\r\n\z`)

func FuzzClientTextStaysText(f *testing.F) {
	f.Add("b@example.org\r\nAction: delivered", "x\r\n\r\n--boundary\rbare\nbare\x00")
	f.Add(strings.Repeat("ü", 2000)+"@example.org", strings.Repeat("long", 300))
	f.Add(strings.Repeat("a", 2000), strings.Repeat("too large to quote", 9000))
	f.Fuzz(func(t *testing.T, recipient, text string) {
		n := notice(message.Header{{Name: "Subject", Value: text}}, recipient)
		n.Refused[0].Reply.Text = text
		data := compose(n, "mx.example.org", noon).Data
		for line := range strings.Lines(string(data)) {
			if !sevenBitLine.MatchString(line) {
				t.Errorf("SMTP cannot carry %q", line)
			}
		}
		if _, parts := submittest.Parse(t, data); len(parts) != 3 || strings.Count(parts[1].Body, "\n") != 8 || len(parts[2].Body) > 128<<10 {
			t.Errorf("the parts are %q", parts)
		}
	})
}
