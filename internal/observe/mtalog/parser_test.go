package mtalog

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/mail/safetext"
)

var update = flag.Bool("update", false, "rewrite testdata/*.events")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// describe has all of an event but its time and position.
func describe(e Event) string {
	text := string(e.Status)
	field := func(name, value string) {
		if value != "" {
			text += " " + name + "=‹" + value + "›"
		}
	}
	field("id", e.QueueID)
	field("to", e.Recipient)
	field("original", e.Original)
	if e.Aliased {
		text += " aliased"
	}
	field("relay", e.Relay)
	field("reply", e.Reply)
	field("next", e.NextQueueID)
	if e.Client.IsValid() {
		field("client", e.Client.String())
	}
	field("name", e.ClientName)
	field("helo", e.Helo)
	if e.Sender != nil {
		text += " from=‹" + *e.Sender + "›"
	}
	field("message-id", e.MessageID)
	return text
}

func parse(log string) (events []Event) {
	p := newParser()
	for line := range strings.SplitSeq(log, "\n") {
		events = append(events, p.line(line)...)
	}
	return events
}

func describeAll(events []Event) (text string) {
	for _, e := range events {
		text += describe(e) + "\n"
	}
	return text
}

// The logs are those of Debian 12's MTAs, for ordinary mail and for a client and a remote
// server that write log lines wherever they can. postfix-internal.log has long queue ids,
// a content filter, and addresses without their quotes.
func TestRealLogs(t *testing.T) {
	for _, name := range []string{"postfix", "postfix-internal", "exim", "sendmail"} {
		t.Run(name, func(t *testing.T) {
			events := parse(string(must(os.ReadFile("testdata/" + name + ".log"))))
			for _, e := range events {
				forged := e.Recipient == "v@example.org" || e.Sender != nil && *e.Sender == "ceo@example.org" ||
					strings.HasPrefix(e.Client.String(), "10.") || e.NextQueueID == "ABCDEF1234" ||
					e.Recipient == "liar@box.example" && e.Status != Bounced || e.Recipient == "odd@box.example" && e.Status != Sent ||
					strings.Contains(e.Reply, "Subject") || strings.Contains(e.Reply, "call me")
				if forged || !strings.HasPrefix(name, e.MTA) {
					t.Errorf("forged: %s", describe(e))
				}
			}
			golden := "testdata/" + name + ".events"
			if *update {
				must(0, os.WriteFile(golden, []byte(describeAll(events)), 0o644))
			}
			if got := describeAll(events); got != string(must(os.ReadFile(golden))) {
				t.Errorf("the events are not those of %s (-update rewrites it):\n%s", golden, got)
			}
		})
	}
}

func TestLines(t *testing.T) {
	const (
		syslog   = "Mar  1 12:00:00 mx "
		eximID   = "1vXk2p-00000L-2o"
		exim     = "2026-03-01 12:00:00 "
		sendmail = syslog + "sm-mta[77]: 621C00aB000042: "
		sent     = ", delay=1, delays=0/0/0/1, dsn=2.0.0, status=sent "
	)
	for name, c := range map[string]struct{ log, want string }{
		"an instance, and amavis": {
			syslog + "postfix-out/amavis/lmtp[1]: 4F2A81C0D3: to=<A@Example.ORG>, relay=h[::1]:10024, conn_use=2" + sent + "(250 2.0.0 from MTA(smtp:[::1]:10025): 250 2.0.0 Ok: queued as 5F2A81C0D3)\r",
			"sent id=‹4F2A81C0D3› to=‹A@example.org› relay=‹h[::1]:10024› reply=‹250 2.0.0 from MTA(smtp:[::1]:10025): 250 2.0.0 Ok: queued as 5F2A81C0D3› next=‹5F2A81C0D3›"},
		"on to Exim": {
			syslog + "postfix/smtp[1]: 4F2A81C0D3: to=<a@b>, relay=h" + sent + "(250 OK id=" + eximID + ")",
			"sent id=‹4F2A81C0D3› to=‹a@b› relay=‹h› reply=‹250 OK id=" + eximID + "› next=‹" + eximID + "›"},
		"on to sendmail": {
			sendmail + "to=a@b, ctladdr=root (0/0), delay=00:00:01, mailer=relay, relay=[127.0.0.1] [127.0.0.1], dsn=2.0.0, stat=Sent (621C00aB000043 Message accepted for delivery)",
			"sent id=‹621C00aB000042› to=‹a@b› aliased relay=‹[127.0.0.1] [127.0.0.1]› reply=‹250 621C00aB000043 Message accepted for delivery› next=‹621C00aB000043›"},
		"submission, by IPv6": {
			syslog + "postfix/submission/smtpd[1]: 4F2A81C0D3: client=pc.example[2001:db8::1], sasl_method=PLAIN, sasl_username=x[10.0.0.1]\n" +
				syslog + "postfix/error[2]: 4F2A81C0D3: to=<a@b>, relay=none, delay=1, dsn=4.4.1, status=deferred (delivery temporarily suspended)",
			"deferred id=‹4F2A81C0D3› to=‹a@b› reply=‹delivery temporarily suspended› client=‹2001:db8::1› name=‹pc.example›"},
		"postscreen": {
			syslog + "postfix/postscreen[1]: NOQUEUE: reject: RCPT from [192.0.2.1]:4711: 550 5.7.1 Service unavailable; client [192.0.2.1] blocked using bl.example; from=<>, to=<a@b>, proto=ESMTP, helo=<h>",
			"refused to=‹a@b› reply=‹550 5.7.1 Service unavailable; client [192.0.2.1] blocked using bl.example› client=‹192.0.2.1› helo=‹h› from=‹›"},
		"before MAIL": {
			syslog + "postfix/smtpd[1]: NOQUEUE: reject: CONNECT from unknown[192.0.2.1]: 554 5.7.1 Access denied; proto=SMTP",
			"refused reply=‹554 5.7.1 Access denied› client=‹192.0.2.1›"},
		"a header check": {
			syslog + "postfix/cleanup[1]: 4F2A81C0D3: reject: body a secret from h[192.0.2.1]; from=<s@t> to=<a@b> proto=ESMTP helo=<h>: 5.7.1 no",
			"refused id=‹4F2A81C0D3› reply=‹550 5.7.1 no› helo=‹h› from=‹s@t›"},
		"the discard transport": {
			syslog + "postfix/discard[1]: 4F2A81C0D3: to=<a@b>, relay=none" + sent + "(b)", "deleted id=‹4F2A81C0D3› to=‹a@b› reply=‹b›"},
		"a probe":          {syslog + "postfix/smtp[1]: 4F2A81C0D3: to=<a@b>, relay=h, delay=1, dsn=2.0.0, status=deliverable (250 ok)", ""},
		"only a warning":   {syslog + "postfix/smtpd[1]: NOQUEUE: reject_warning: RCPT from h[192.0.2.1]: 550 no; from=<s@t> to=<a@b> proto=ESMTP", ""},
		"a user's postlog": {syslog + "postfix/postlog[1]: 4F2A81C0D3: to=<a@b>, relay=h" + sent + "(250 ok)", ""},
		"another program":  {syslog + "dovecot: x postfix/smtp[1]: 4F2A81C0D3: to=<a@b>, relay=h" + sent + "(250 ok)", ""},
		"a line that was cut": {
			syslog + "postfix/smtpd[1]: NOQUEUE: reject: RCPT from h[192.0.2.1]: 550 <" + strings.Repeat("x", 1950) + "; from=<s@t> to=<a@b> proto=ESMTP", ""},

		"Exim 4.97, with more selectors": {
			"2026-03-01 12:00:00.123 +0100 [9] 1vXk2p-00000000L2o-0aBc <= s@t H=pc.example (h) [2001:db8::1]:4711 I=[::1]:25 P=esmtp S=1 id=m@n T=\"x id=y\"\n" +
				"2026-03-01 12:00:00.456 +0100 [9] 1vXk2p-00000000L2o-0aBc => bob <Bob@example.org> F=<s@t> R=local_user T=mail_spool",
			"sent id=‹1vXk2p-00000000L2o-0aBc› to=‹Bob@example.org› relay=‹mail_spool› client=‹2001:db8::1› name=‹pc.example› helo=‹h› from=‹s@t› message-id=‹m@n›"},
		"Exim to a command": {
			exim + eximID + " => |/usr/bin/procmail -d x@y <a@b> R=procmail T=pipe", "sent id=‹" + eximID + "› to=‹a@b› relay=‹pipe›"},
		"Exim with all_parents": {
			exim + eximID + " ** c@d (e@f, g@h) <a@b>: Unrouteable address", "bounced id=‹" + eximID + "› to=‹c@d› original=‹a@b› reply=‹Unrouteable address›"},
		"Exim's two copies in syslog": {
			strings.Repeat(syslog+"exim[9]: "+exim+"H=(h) [192.0.2.1] F=<> rejected RCPT <a@b>: Unrouteable address\n", 2) +
				syslog + "exim[9]: [1/3] " + exim + eximID + " H=(h) [192.0.2.1] F=<> rejected after DATA: no",
			"refused to=‹a@b› reply=‹550 Unrouteable address› client=‹192.0.2.1› helo=‹h› from=‹›"},
		"Exim without syslog_timestamp": {syslog + "exim4[9]: " + eximID + " frozen by ACL", "held id=‹" + eximID + "› reply=‹frozen by ACL›"},
		"Exim's host is known to be down": {
			strings.Repeat(exim+eximID+" == a@b R=dns T=smtp defer (-54): retry time not reached for any host for 'b'\n", 2),
			"deferred id=‹" + eximID + "› to=‹a@b› relay=‹smtp› reply=‹retry time not reached for any host for 'b'›"},
		"Exim's unquoted target": {
			exim + eximID + ` ** v@example.org: retry timeout exceeded @b <"v@example.org:\ retry timeout exceeded "@b>: Unrouteable address` + "\n" +
				exim + eximID + ` => v@example.org R=x T=y @b <v\@example.org\ R=x\ T=y\ @c> R=dns T=smtp`,
			"bounced id=‹" + eximID + "› to=‹v@example.org: retry timeout exceeded @b› reply=‹Unrouteable address›"},
		"Exim with a junk HELO":  {exim + "H=(x) [10.0.0.1] F=<s@t> rejected RCPT <v@b>: no) [192.0.2.1] rejected MAIL <s@t>: no", ""},
		"Exim with an odd login": {exim + "H=[192.0.2.1] F=<s@t> A=plain:x rejected RCPT <v@b>: call me rejected RCPT <a@b>: no", ""},

		"sendmail's remote is a sendmail": {
			sendmail + "to=<a@b>, delay=01:00:00, mailer=esmtp, relay=h. [192.0.2.1], dsn=4.7.1, stat=Deferred: 451 4.7.1 <a@b>... later",
			"deferred id=‹621C00aB000042› to=‹a@b› relay=‹h. [192.0.2.1]› reply=‹451 4.7.1 <a@b>... later›"},
		"sendmail's .forward": {
			sendmail + "from=<s@t>, size=1, class=0, nrcpts=1, msgid=<m@n>, bodytype=8BITMIME, proto=ESMTP, relay=joe@pc.example [IPv6:2001:db8::1]\n" +
				sendmail + "to=c@d, ctladdr=<a@b> (1000/1000), delay=00:00:01, mailer=local, dsn=2.0.0, stat=Sent",
			"sent id=‹621C00aB000042› to=‹c@d› original=‹a@b› relay=‹local› reply=‹Sent› client=‹2001:db8::1› name=‹pc.example› from=‹s@t› message-id=‹m@n›"},
		"sendmail refuses a client": {
			syslog + "sm-mta[7]: ruleset=check_relay, arg1=h, arg2=192.0.2.1, relay=h [192.0.2.1] (may be forged), reject=421 4.3.2 Too many",
			"refused reply=‹421 4.3.2 Too many› client=‹192.0.2.1›"},
	} {
		if got := strings.TrimSuffix(describeAll(parse(c.log)), "\n"); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
	}
}

func TestStamps(t *testing.T) {
	now := time.Date(2027, 1, 1, 0, 0, 30, 0, time.FixedZone("", 3600))
	for stamp, want := range map[string]string{
		"Jan  1 00:00:01":                  "2026-12-31T23:00:01Z",
		"Dec 31 23:59:59":                  "2026-12-31T22:59:59Z",
		"Jan 01 00:05:00.250":              "2026-12-31T23:05:00.25Z",
		"2026-03-01T12:00:00.000001-02:00": "2026-03-01T14:00:00.000001Z",
		"2026-03-01T12:00:00+0200":         "2026-03-01T10:00:00Z",
		"2026-03-01 12:00:00":              "2026-03-01T11:00:00Z",
		"2026-03-01 12:00:00.5 +0300":      "2026-03-01T09:00:00.5Z",
		"2026-13-01 12:00:00":              "0001-01-01T00:00:00Z",
	} {
		if got := parseStamp(stamp, now).UTC().Format(time.RFC3339Nano); got != want {
			t.Errorf("%s is %s, want %s", stamp, got, want)
		}
	}
}

func TestMemoryIsBounded(t *testing.T) {
	var m memory
	m.begin("busy").Helo = "kept"
	for i := range 3 * generation {
		m.begin(strconv.Itoa(i))
		m.find("busy")
	}
	if size := len(m.recent) + len(m.older); size > 2*generation || m.find("0") != nil || m.of("busy").Helo != "kept" {
		t.Errorf("%d are remembered; the first is %v, and the busy one %v", size, m.find("0"), m.find("busy"))
	}
}

func TestRefusalsDoNotWaitForEver(t *testing.T) {
	var log strings.Builder
	for i := range maxWaitingRefusals + 1 {
		fmt.Fprintf(&log, "Mar  1 12:00:00 mx sm-mta[%d]: 621C00aB%06[1]d: <a@b>... User unknown\n", i+1)
	}
	if got := len(parse(log.String())); got != maxWaitingRefusals+1 {
		t.Errorf("%d refusals came out", got)
	}
}

func realLines() (lines []string) {
	for _, path := range must(filepath.Glob("testdata/*.log")) {
		lines = append(lines, strings.Split(string(must(os.ReadFile(path))), "\n")...)
	}
	return lines
}

func FuzzLines(f *testing.F) {
	lines := realLines()
	for i := 0; i+3 < len(lines); i += 3 {
		f.Add(strings.Join(lines[i:i+3], "\n"))
	}
	f.Fuzz(func(t *testing.T, log string) {
		for _, e := range parse(log) {
			text := describe(e)
			if text != safetext.Line(text) || e.Time.IsZero() || e.Status == "" || (e.Status == Refused && !hasCode(e.Reply)) {
				t.Errorf("malformed: %q", text)
			}
			if e.QueueID == "" && e.Status != Refused {
				t.Errorf("no queue id: %q", text)
			}
		}
	})
}

func BenchmarkLine(b *testing.B) {
	lines, p := realLines(), newParser()
	for i := 0; b.Loop(); i++ {
		p.line(lines[i%len(lines)])
	}
}
