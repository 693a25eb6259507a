package e2e_test

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/reporttest"
	"github.com/postern/postern/internal/testkit/submittest"
)

const (
	spfApproved = "127.0.0.9"
	spfForger   = "127.0.0.66"
	spfOfSender = `example.net TXT "v=spf1 ip4:` + spfApproved + ` -all"`

	noticeRules = `
[message]
mixed = "notify"

[[destination]]
match = "picky@example.org"

[[destination.rule]]
when   = 'header("Subject") contains "invoice"'
action = "reject"
reply  = "550 5.7.1 No invoices"
`
)

// submittingSite is a Postfix that takes Postern's own mail, and passes all on to one sink.
type submittingSite struct {
	postern *lab.Postern
	mx      *lab.MTA
	sink    *lab.Sink
}

func newSubmittingSite(l *lab.Lab, rules string) submittingSite {
	ip := lab.NewIP()
	policy := `hostname = "mx.example.org"
local_domains = "example.org"
relay = { enabled = true, networks = "127.0.0.1" }
submit.server = "` + ip + `:25"
`
	s := submittingSite{sink: l.Sink(), postern: l.Postern(policy+rules+lab.BothDoors).Start(lab.Policyd, lab.Milterd)}
	s.mx = l.Postfix(lab.PostfixConfig{IP: ip, Postern: s.postern, Wiring: []string{"policy.cf", "milter.cf"}, NextHop: s.sink.Addr})
	return s
}

func besidePolicy(p *lab.Postern, name string) string {
	return filepath.Join(filepath.Dir(p.Config), name)
}

// mailTo returns what a recipient has got, once no more is on its way.
func (s submittingSite) mailTo(t *testing.T, recipient string) []lab.Delivery {
	t.Helper()
	proctest.WaitFor(t, "an empty spool", func() bool {
		waiting, _ := os.ReadDir(besidePolicy(s.postern, "spool/waiting"))
		return len(waiting) == 0
	})
	s.mx.WaitIdle(t)
	return slices.DeleteFunc(s.sink.Deliveries(), func(d lab.Delivery) bool { return !slices.Contains(d.Recipients, recipient) })
}

func (s submittingSite) sendInvoice(t *testing.T, invoice string) {
	t.Helper()
	lab.Dial(t, spfApproved, s.mx.Addr).Send(invoice, "sender@example.net", "easy@example.org", "picky@example.org").Expect("250")
}

func (s submittingSite) expectOneNotice(t *testing.T) {
	t.Helper()
	notices := s.mailTo(t, "sender@example.net")
	if len(notices) != 1 || notices[0].Sender != "" {
		t.Fatalf("want one notice from <>, got %+v", notices)
	}
	_, parts := submittest.Parse(t, []byte(notices[0].Data))
	if status := parts[1].Body; !strings.Contains(status, "rfc822; picky@example.org") || !strings.Contains(status, "550 5.7.1 No invoices") ||
		strings.Contains(status, "easy@") || !strings.Contains(parts[2].Body, "Subject: invoice") || strings.Contains(notices[0].Data, "Hello.") {
		t.Errorf("the notice is:\n%s", notices[0].Data)
	}
}

func TestNoticeGoesOnceToAVerifiedSender(t *testing.T) {
	s := newSubmittingSite(lab.New(t, spfOfSender), noticeRules)
	invoice := lab.Message("invoice", "Message-ID: <1@example.net>")
	s.sendInvoice(t, invoice)
	s.expectOneNotice(t)
	s.sink.Expect(t, "invoice", "easy@example.org")

	s.sendInvoice(t, invoice) // as a sender does that missed the 250
	s.expectOneNotice(t)
}

func TestNoticeReturnsENVIDAndORCPT(t *testing.T) {
	s := newSubmittingSite(lab.New(t, spfOfSender), noticeRules)
	c := lab.Dial(t, spfApproved, s.mx.Addr)
	c.Mail("sender@example.net", "ENVID=order+2B7").Expect("250")
	c.Command("RCPT TO:<easy@example.org> ORCPT=rfc822;other@example.com").Expect("250")
	c.Command("RCPT TO:<picky@example.org> ORCPT=rfc822;first+2Btag@example.com").Expect("250")
	c.Data(lab.Message("invoice")).Expect("250")
	s.expectOneNotice(t)

	_, parts := submittest.Parse(t, []byte(s.sink.Wait(t, "sender@example.net").Data))
	for _, field := range []string{`Original-Envelope-I[dD]: order\+7`, `Original-Recipient: rfc822; ?first\+tag@example\.com`} {
		if !regexp.MustCompile(`(?m)^` + field + `\r?$`).MatchString(parts[1].Body) {
			t.Errorf("no %s in:\n%s", field, parts[1].Body)
		}
	}
}

func TestNoticeOutlivesAKill(t *testing.T) {
	s := newSubmittingSite(lab.New(t, spfOfSender), noticeRules)
	s.sendInvoice(t, lab.Message("invoice"))
	s.postern.Daemon(lab.Milterd).Kill()
	s.postern.Start(lab.Milterd)
	s.expectOneNotice(t)
	s.sink.Expect(t, "invoice", "easy@example.org")
}

func TestNoticeIsNeverSentToAForgedSender(t *testing.T) {
	s := newSubmittingSite(lab.New(t, spfOfSender), noticeRules)
	forger := lab.Dial(t, spfForger, s.mx.Addr)
	forger.Mail("sender@example.net").Expect("250")
	forger.Rcpt("easy@example.org").Expect("250")
	forger.Rcpt("picky@example.org").Expect("452 4.5.3")
	forger.Data(lab.Message("invoice")).Expect("250")
	forger.Send(lab.Message("invoice"), "sender@example.net", "picky@example.org").Expect("550 5.7.1")
	if notices := s.mailTo(t, "sender@example.net"); len(notices) > 0 {
		t.Errorf("backscatter: %+v", notices)
	}
	s.sink.Expect(t, "invoice", "easy@example.org")
}

func TestNoticeThatCannotBeSpooledDefersTheMessage(t *testing.T) {
	s := newSubmittingSite(lab.New(t, spfOfSender), noticeRules)
	s.postern.WriteFile("spool", "a file, where a folder should be")
	lab.Dial(t, spfApproved, s.mx.Addr).Send(lab.Message("invoice"), "sender@example.net", "easy@example.org", "picky@example.org").Expect("451")
	s.postern.Daemon(lab.Milterd).WaitDecision(t, "submit.spool")
}

func TestDMARCReportsCountWhatWasSent(t *testing.T) {
	l := lab.New(t, spfOfSender,
		`_dmarc.example.net TXT "v=DMARC1; p=reject; rua=mailto:rua@agreed.example,mailto:rua@victim.example; ruf=mailto:ruf@example.net"`,
		`example.net._report._dmarc.agreed.example TXT "v=DMARC1"`)
	s := newSubmittingSite(l, `
dmarc = { aggregate = true, failure = true, failure_limit = 2, email = "dmarc@example.org" }

[[rule]]
when   = 'dmarc.disposition == "reject"'
action = "reject"
`)
	honest, forger := lab.Dial(t, spfApproved, s.mx.Addr), lab.Dial(t, spfForger, s.mx.Addr)
	for range 5 {
		honest.Send(lab.Message("honest"), "sender@example.net", "a@example.org", "b@example.org").Expect("250")
	}
	s.postern.Daemon(lab.Milterd).Reload(t)
	for range 3 {
		forger.Send(lab.Message("forged"), "sender@example.net", "a@example.org").Expect("550")
	}
	honest.Close()
	forger.Close()
	s.postern.Daemon(lab.Milterd).Stop() // which writes the last results
	s.postern.Start(lab.Milterd)

	s.postern.Run(t, "report", "dmarc", "--today", "--dry-run")
	if early := s.mailTo(t, "rua@agreed.example"); len(early) > 0 {
		t.Errorf("a dry run sent %+v", early)
	}
	s.postern.Run(t, "report", "dmarc", "--today")
	s.postern.Run(t, "report", "dmarc", "--today")
	counts := map[string]int{}
	for _, mail := range s.mailTo(t, "rua@agreed.example") { // two, if the test ran over midnight
		for row, count := range reporttest.Read(t, []byte(mail.Data)).Counts {
			counts[row] += count
		}
	}
	if want := map[string]int{spfApproved + " pass": 5, spfForger + " reject": 3}; !maps.Equal(counts, want) {
		t.Errorf("the reports count %v, want %v", counts, want)
	}
	for recipient, want := range map[string]int{"rua@victim.example": 0, "sender@example.net": 0, "ruf@example.net": 2} {
		if got := s.mailTo(t, recipient); len(got) != want {
			t.Errorf("%s got %d messages, want %d", recipient, len(got), want)
		}
	}
}

type writtenEvent struct {
	Msg, Status, Sender, Recipient, Confirmation, Error string

	QueueID    string `json:"queue_id"`
	RemoteIP   string `json:"remote_ip"`
	RemotePort int    `json:"remote_port"`
	RemoteName string `json:"remote_name"`
}

// writtenEvents reads the events file, and keeps those whose msg is kind.
func writtenEvents(t *testing.T, p *lab.Postern, kind string) []writtenEvent {
	t.Helper()
	text, err := os.ReadFile(besidePolicy(p, "events.jsonl"))
	if err != nil {
		t.Fatal(err)
	}
	var events []writtenEvent
	for line := range strings.Lines(string(text)) {
		var e writtenEvent
		if err := json.Unmarshal([]byte(line), &e); err != nil {
			t.Fatalf("%v: %s", err, line)
		}
		if e.Msg == kind {
			events = append(events, e)
		}
	}
	return events
}

func TestEximGivesOneEventForEachOutcome(t *testing.T) {
	l := lab.New(t)
	sink, dead, deadToo := l.Sink(), lab.NewIP(), lab.NewIP()
	postern := l.Postern(`local_domains = ["example.org", "dead.example", "gone.example"]
events.file = "events.jsonl"` + lab.PolicydAlone + `socketmap = "inet:127.0.0.1:10042"`).Start(lab.Policyd)
	mx := l.WiredExim(lab.WiredEximConfig{
		Postern: postern, NextHop: sink.Addr, Domains: []string{"dead.example", "gone.example"},
		// Exim's mail about the frozen bounce would be one more delivery.
		Main: lab.Contrib(t, "exim/events.conf") + "freeze_tell =\n", Transports: "  event_action = DELIVERY_EVENT_TO_POSTERN",
		Routers: "dead:\n driver = manualroute\n route_list = dead.example " + dead + ":" + deadToo + "\n transport = smtp\n" +
			"gone:\n driver = redirect\n domains = gone.example\n no_verify\n allow_fail\n data = :fail: no such user",
	})
	const odd = `a ${b},:=c`
	client := lab.Dial(t, spfApproved, mx.Addr)
	for i, to := range []string{`"` + odd + `"@example.org`, "b@dead.example", "c@gone.example"} {
		client.Send(lab.Message("event"), "", to).Expect("250")
		mx.WaitLog(t, []string{"Completed", "== b@dead.example", "Frozen"}[i])
	}
	postern.Daemon(lab.Policyd).Stop()

	got := writtenEvents(t, postern, "delivery")
	for i := range got {
		if got[i].QueueID == "" || !strings.Contains(mx.Log(), got[i].QueueID+" <= ") {
			t.Errorf("Exim has no message %q", got[i].QueueID)
		}
		got[i].Msg, got[i].QueueID = "", ""
	}
	want := []writtenEvent{
		{Status: "sent", Recipient: odd + "@example.org", RemoteIP: sink.IP, RemoteName: sink.IP, RemotePort: 25, Confirmation: "250 2.0.0 OK: queued"},
		{Status: "deferred", Recipient: "b@dead.example", RemoteIP: deadToo, RemoteName: deadToo, RemotePort: 25, Error: "Connection refused"},
		{Status: "bounced", Recipient: "c@gone.example", Error: "no such user"},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	if events, logged := len(writtenEvents(t, postern, "decision")), len(postern.Daemon(lab.Policyd).Lines(`"msg":"decision"`)); events == 0 || events != logged {
		t.Errorf("%d decisions are events, and %d are in the log", events, logged)
	}

	// With policyd down, the mail goes on.
	back := l.Exim(lab.EximConfig{IP: dead, Text: "acl_smtp_rcpt = accept\nqueue_only = true"})
	mx.Flush(t)
	back.WaitLog(t, "<= <>")
	mx.WaitLog(t, "=> b@dead.example")
}
