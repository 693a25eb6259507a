package report

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/submittest"
)

const (
	ruf     = "ruf@example.net"
	asksRUF = "p=reject; ruf=mailto:" + ruf
)

func TestSettings(t *testing.T) {
	for text, want := range map[string]string{
		"aggregate = true":          "need dmarc.email",
		"failure = true":            "need dmarc.email",
		`email = "reports"`:         "is not a mail address",
		`email = "a@[192.0.2.1]"`:   "is not a mail address",
		email + "failure_limit = 0": "from 1 to",
	} {
		var c config.DMARC
		var problems tomlfile.Problems
		tomlfile.Parse("postern.toml", []byte(text), &c, &problems)
		if Compile(c, table.NewLibrary(table.Options{}, &problems), Deps{}, &problems); problems.Err() == nil || !strings.Contains(problems.Err().Error(), want) {
			t.Errorf("%s: got %v, want %q", text, problems.Err(), want)
		}
	}
	f := newFixture(t, "", asksRUF)
	if _, err := f.aggregate(Options{}); err == nil || NewRecorder(slog.Default()).For(f.host(f.dir)) != nil {
		t.Error("reports are on by default")
	}
}

func TestFailureReport(t *testing.T) {
	f := newFixture(t, "failure = true", asksRUF)
	m := f.message(forger, "a@example.net", dkim.Signatures{{Outcome: mailauth.Fail.Because("altered"), Domain: "example.net", Selector: "s1"}}, door.Reject)
	m.Header = append(m.Header, message.NewField("DKIM-Signature", "d=other.example; s=x"), message.NewField("DKIM-Signature", "v=1; d = example.net; s=s1"))
	f.record(m)
	mail := f.expectMail(ruf)[0]
	header, parts := submittest.Parse(t, mail.Data)
	if mail.Sender != "" || header.Get("Auto-Submitted") != "auto-generated" || strings.Contains(string(mail.Data), "hidden@") ||
		parts[1].Type != "message/feedback-report" || parts[2].Type != "text/rfc822-headers" || !strings.HasPrefix(parts[2].Body, "From: a@example.net\r\n") {
		t.Errorf("from <%s>:\n%s", mail.Sender, mail.Data)
	}
	for _, want := range []string{
		"Feedback-Type: auth-failure", "Auth-Failure: dmarc", "dmarc=fail", "Source-IP: " + forger, "Delivery-Result: reject",
		"DKIM-Domain: example.net\r\nDKIM-Identity: @example.net\r\nDKIM-Selector: s1", `SPF-DNS: txt : example.net : "v=spf1 ip4:`,
	} {
		if !strings.Contains(parts[1].Body, want) {
			t.Errorf("no %q in\n%s", want, parts[1].Body)
		}
	}
}

func TestFailuresThatAreNotReported(t *testing.T) {
	f := newFixture(t, "failure = true", asksRUF+"; fo=1",
		`_dmarc.evil.example TXT "v=DMARC1; p=reject; ruf=mailto:a@victim.example"`,
		`_dmarc.dkim.example TXT "v=DMARC1; p=reject; fo=d; ruf=mailto:a@dkim.example"`,
		`_dmarc.suffix TXT "v=DMARC1; p=reject; psd=y; ruf=mailto:a@suffix"`)
	with := func(name, text string) door.Authenticated {
		m := f.from(forger, door.Reject)
		m.Header = append(m.Header, message.NewField(name, text))
		return m
	}
	bounce, toReports := f.from(forger, door.Reject), f.from(forger, door.Reject)
	bounce.Envelope.Sender = address.Address{}
	toReports.Verdicts[0].Recipient = address.Parse("DMARC@example.org")
	f.record(bounce, toReports, f.from(honest, door.Accept), f.from(forger, door.Defer),
		with("Auto-Submitted", "auto-replied"), with("Content-Type", "Multipart/Report; report-type=x"), with("Subject", "Report Domain: example.org"),
		f.message(forger, "a@evil.example", nil, door.Reject), f.message(forger, "a@dkim.example", nil, door.Reject), f.message(forger, "a@bank.suffix", nil, door.Reject))
	f.expectMail()
	f.record(with("Auto-Submitted", "no"))
	f.expectMail(ruf)

	f.text = email + counting
	f.record(f.from(forger, door.Reject))
	f.expectMail(ruf)
}

func TestFailuresOfExceptedDomainsAreNotReported(t *testing.T) {
	for except, reported := range map[string]int{"Example.NET": 0, ".example.net": 1, "news.example.net": 1, "other.example": 2} {
		f := newFixture(t, "failure = true\nfailure_except = '"+except+"'", "p=reject; ruf=mailto:ruf@example.net")
		f.record(f.from(forger, door.Reject), f.message(forger, "a@news.example.net", nil, door.Reject))
		f.expectMail(slices.Repeat([]string{"ruf@example.net"}, reported)...)
	}
}

func TestFailureLimits(t *testing.T) {
	f := newFixture(t, "failure = true\nfailure_limit = 1", asksRUF, `*._report._dmarc.example.net TXT "v=DMARC1"`)
	f.record(slices.Repeat([]door.Authenticated{f.from(forger, door.Reject)}, 12)...)
	f.expectMail(ruf)
	for i := range 12 {
		f.must(f.zone.Add(fmt.Sprintf(`_dmarc.d%d.example TXT "v=DMARC1; %s"`, i, asksRUF)))
		f.record(f.message(forger, fmt.Sprintf("a@d%d.example", i), nil, door.Reject))
	}
	f.expectMail(slices.Repeat([]string{ruf}, 10)...)
	f.now = f.now.Add(2 * time.Hour)
	f.record(f.from(forger, door.Reject))
	f.expectMail(slices.Repeat([]string{ruf}, 11)...)
}

func TestHistoryFile(t *testing.T) {
	f := newFixture(t, `history_file = "history"`, asksRUA+"; sp=none; adkim=s")
	f.now = time.Unix(1772366400, 0)
	signatures := dkim.Signatures{{Outcome: mailauth.Pass.Because("good"), Domain: "example.net", Selector: "s1"}, {Outcome: mailauth.PermError.Because("bad"), Domain: "a\njob b"}}
	f.record(f.message(honest, "a@example.net", signatures, door.Accept), f.from(forger, door.Junk))
	const published = "rua mailto:rua@example.net\npct 100\nadkim 115\naspf 114\np 114\nsp 110\n"
	const head, arc = "job 4F2A\nreporter mx.example.org\nreceived 1772366400\n", "arc 6\narc_policy 2 json:[]\n"
	want := head + "ipaddr 192.0.2.1\nfrom example.net\nmfrom example.net\nspf 0\ndkim example.net s1 0\ndkim a?job?b unknown 5\n" +
		"pdomain example.net\npolicy 15\n" + published + "align_dkim 4\nalign_spf 4\n" + arc + "action 2\n" +
		head + "ipaddr 2001:db8::9\nfrom example.net\nmfrom example.net\nspf 7\n" +
		"pdomain example.net\npolicy 16\n" + published + "align_dkim 5\nalign_spf 5\n" + arc + "action 4\n"
	if got, err := os.ReadFile(f.dir + "/history"); string(got) != want {
		t.Errorf("got %v\n%s\nwant\n%s", err, got, want)
	}
}
