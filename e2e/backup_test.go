package e2e_test

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/smtp"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

// The clients of the backup MX. SPF for example.net allows all but the forger.
const (
	honestIP = "127.0.20.1"
	listedIP = "127.0.20.2"
	forgerIP = "127.0.21.1"

	listedInZen = "2.20.0.127.zen.spamhaus.org A 127.0.0.2"
)

// backedUpSite is examples/backup-mx and contrib/postfix/backup-*.cf, with only
// their addresses changed. mx.example.org is an HAProxy in front of the primary.
type backedUpSite struct {
	*lab.Lab
	primary, backup *lab.MTA
	judge           *lab.Postern // the primary's
	front           string       // the HAProxy
	inbox, bounces  *lab.Sink
}

// startBackedUpSite adds more to the main.cf of the primary.
func startBackedUpSite(t *testing.T, more string) backedUpSite {
	primaryIP, backupIP, balancerIP := lab.NewIP(), lab.NewIP(), lab.NewIP()
	l := lab.New(t, "mx.example.org A "+balancerIP,
		`example.net TXT "v=spf1 ip4:127.0.20.0/24 -all"`, `_dmarc.example.net TXT "v=DMARC1; p=reject"`)
	addresses := strings.NewReplacer("192.0.2.10", primaryIP, "198.51.100.20", backupIP, `"10.0.20.1"`, `"`+balancerIP+`"`)
	example := func(name string) string {
		text, err := os.ReadFile("../examples/backup-mx/" + name)
		if err != nil {
			t.Fatal(err)
		}
		return addresses.Replace(string(text))
	}
	s := backedUpSite{Lab: l, inbox: l.Sink(), bounces: l.Sink()}

	s.judge = l.Postern(example("primary.toml")).Start(lab.Serve)
	s.judge.Run(t, "check")
	s.primary = l.Postfix(lab.PostfixConfig{
		IP: primaryIP, Postern: s.judge, NextHop: s.inbox.Addr,
		Wiring:   []string{"policy.cf", "milter.cf", "master-proxy.cf"},
		Settings: addresses.Replace(lab.Contrib(t, "postfix/backup-primary.cf")) + more,
	})
	s.front = l.HAProxy(lab.HAProxyConfig{IP: balancerIP, Backend: s.primary.Port(2525)})

	keeper := l.Postern(example("backup.toml"))
	keeper.WriteFile("recipients.txt", example("recipients.txt"))
	keeper.Start(lab.Policyd).Run(t, "check")
	s.backup = l.Postfix(lab.PostfixConfig{
		IP: backupIP, Hostname: "mx2.example.org", Postern: keeper, NextHop: s.bounces.Addr,
		Wiring:   []string{"policy.cf", "policy-alone.cf", "backup-master.cf"},
		Settings: addresses.Replace(lab.Contrib(t, "postfix/backup-main.cf")) + "postscreen_greet_wait = 1s\n",
	})
	return s
}

// askForTheQueue is the primary's ETRN on the drain port.
func (s backedUpSite) askForTheQueue(t *testing.T) {
	lab.Dial(t, s.primary.IP, s.backup.Port(2526)).Command("ETRN example.org").Expect("250")
}

func (s backedUpSite) expectNoBounce(t *testing.T) {
	t.Helper()
	if log := s.backup.Log(); len(s.bounces.Deliveries()) > 0 || strings.Contains(log, "status=bounced") || strings.Contains(log, "notification") {
		t.Error("the backup made a DSN")
	}
}

// messageOfSize is a message of about size bytes on the wire.
func messageOfSize(subject string, size int) string {
	return lab.Message(subject) + strings.Repeat(strings.Repeat("x", 98)+"\n", size/100)
}

// ptrRecords give ip a forward-confirmed name.
func ptrRecords(ip, name string) []string {
	b := netip.MustParseAddr(ip).As4()
	return []string{fmt.Sprintf("%d.%d.%d.%d.in-addr.arpa PTR %s", b[3], b[2], b[1], b[0], name), name + " A " + ip}
}

func addRecords(t *testing.T, l *lab.Lab, lines ...string) {
	t.Helper()
	if err := l.DNS.Add(lines...); err != nil {
		t.Fatal(err)
	}
}

// The backup has no name in the DNS, one message has a sender of our own, and the
// backlog is far over the limits of both Postfix and Postern.
func TestBackupDrill(t *testing.T) {
	const backlog = 500
	s := startBackedUpSite(t, "smtpd_client_message_rate_limit = 20\nsmtpd_client_connection_rate_limit = 20\n")
	s.primary.Stop()

	type mail struct{ subject, text, client, sender, mailbox, spf, dmarc string }
	good := func(subject, text string) mail {
		return mail{subject, text, honestIP, outsideSender, "bob@example.org", "pass", "pass"}
	}
	lie := "Received: from out.example.net (out.example.net [" + honestIP + "]) by mx2.example.org (Postfix)"
	queued := []mail{
		{"forged", lab.Message("forged", lie), forgerIP, outsideSender, "bob+Junk@example.org", "fail", "fail"},
		{"listed", lab.Message("listed"), listedIP, outsideSender, "bob+Junk@example.org", "pass", "pass"},
		{"forwarded", lab.Message("forwarded"), honestIP, "ann@example.org", "bob+Junk@example.org", "none", "fail"},
		good("25 MB", messageOfSize("25 MB", 25<<20)),
	}
	for len(queued) < backlog {
		subject := fmt.Sprint("letter ", len(queued))
		queued = append(queued, good(subject, lab.Message(subject)))
	}
	clients := map[string]*lab.Client{}
	for _, m := range queued {
		if clients[m.client] == nil {
			clients[m.client] = lab.Dial(t, m.client, s.backup.Addr)
		}
		clients[m.client].Send(m.text, m.sender, "bob@example.org").Expect("250")
	}
	deferrals := func() int { return strings.Count(s.backup.Log(), "status=deferred") }
	proctest.WaitFor(t, "the backup to defer all its mail", func() bool { return deferrals() >= backlog })
	addRecords(t, s.Lab, listedInZen) // the list has caught up with this client meanwhile

	s.primary.Start()
	proctest.WaitFor(t, "the primary to answer behind HAProxy", func() bool { return greets(s.front) })
	s.askForTheQueue(t)
	proctest.WaitFor(t, "the backlog", func() bool { return len(s.inbox.Deliveries()) >= backlog || deferrals() > backlog })
	if again := deferrals() - backlog; again > 0 {
		t.Fatalf("%d messages were deferred again, so the queue did not drain in one run", again)
	}
	s.backup.WaitIdle(t)
	s.primary.WaitIdle(t)
	s.expectNoBounce(t)

	for _, m := range queued {
		s.inbox.Expect(t, m.subject, m.mailbox)
		for _, d := range s.inbox.WithSubject(m.subject) {
			results, spf := d.Header.Get("Authentication-Results"), d.Header.Get("Received-SPF")
			if !strings.Contains(results, "spf="+m.spf) || !strings.Contains(results, "dmarc="+m.dmarc) || !strings.Contains(spf, "client-ip="+m.client) {
				t.Errorf("%s: got %q and %q, want spf=%s and dmarc=%s for %s", m.subject, results, spf, m.spf, m.dmarc, m.client)
			}
			if _, body, _ := strings.Cut(m.text, "\n\n"); !strings.HasSuffix(d.Data, "\r\n\r\n"+strings.ReplaceAll(body, "\n", "\r\n")) {
				t.Errorf("%s: the body has changed", m.subject)
			}
		}
	}
}

// greets reports whether an SMTP server answers. HAProxy hangs up while it has none.
func greets(addr string) bool {
	c, err := smtp.Dial(addr)
	return err == nil && c.Quit() == nil
}

func TestBackupTakesOnlyWhatThePrimaryWill(t *testing.T) {
	s := startBackedUpSite(t, "")
	addRecords(t, s.Lab, listedInZen)

	c := lab.Dial(t, honestIP, s.backup.Addr)
	c.Try(outsideSender, "nobody@example.org").Expect("550 5.1.1")
	c.Try(outsideSender, outsideRecipient).Expect("550 5.7.1", "Relay access denied")
	c.Try(outsideSender, "bob@sub.example.org").Expect("550 5.7.1", "Relay access denied")
	c.Mail(outsideSender, "SIZE=31457280").Expect("552")
	c.Command("RSET")
	c.Mail(outsideSender).Expect("250")
	c.Command("RCPT TO:<bob@example.org> NOTIFY=SUCCESS").Expect("501")
	c.Command("RSET")

	// The most that the backup takes, in bytes and in hops, still fits the primary.
	hops := func(n int) []string { return slices.Repeat([]string{"Received: by hop.example.net"}, n) }
	c.Send(lab.Message("a hop too many", hops(44)...), outsideSender, "bob@example.org").Expect("554 5.4.0")
	c.Send(lab.Message("far", hops(43)...), outsideSender, "bob@example.org").Expect("250")
	c.Send(messageOfSize("largest", 31391744-1000), outsideSender, "bob+tag@example.org").Expect("250")
	c.Send(lab.Message("complaint"), outsideSender, "postmaster").Expect("250")
	s.backup.WaitIdle(t)
	s.primary.WaitIdle(t)
	s.inbox.Expect(t, "far", "bob@example.org")
	s.inbox.Expect(t, "largest", "bob+tag@example.org")
	s.inbox.Expect(t, "complaint", "postmaster@example.org")

	// Reputation earns a 4xx, from Postern and from postscreen.
	lab.Dial(t, listedIP, s.backup.Addr).Try(outsideSender, "bob@example.org").Expect("450 4.7.1", "is listed")
	if replies := talkBeforeTheGreeting(t, s.backup.Addr); !strings.Contains(replies, "\n450 ") || strings.Contains(replies, "\n5") {
		t.Errorf("postscreen should defer a hasty client, but said:\n%s", replies)
	}

	// The queue is the primary's to ask for, and the drain port takes no mail.
	c.Command("ETRN example.org").Expect("554")
	stranger := lab.Dial(t, honestIP, s.backup.Port(2526))
	stranger.Command("ETRN example.org").Expect("554")
	stranger.Try(outsideSender, "bob@example.org").Expect("450")
	s.expectNoBounce(t)
}

// talkBeforeTheGreeting returns all that the server says to such a client.
func talkBeforeTheGreeting(t *testing.T, addr string) string {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(forgerIP)}}
	conn, err := dialer.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	fmt.Fprint(conn, "HELO hasty.example\r\nMAIL FROM:<a@example.net>\r\nRCPT TO:<bob@example.org>\r\nQUIT\r\n")
	replies, err := io.ReadAll(conn)
	if err != nil {
		t.Fatal(err)
	}
	return string(replies)
}

func TestPrimaryExemptsItsBackupAndGrantsItNothing(t *testing.T) {
	s := startBackedUpSite(t, "local_recipient_maps = inline:{bob=yes}\n")
	addRecords(t, s.Lab, ptrRecords(honestIP, "out.example.net")...)

	lab.Dial(t, forgerIP, s.front).Try(outsideSender, "bob@example.org").Expect("450", "cannot find your reverse hostname")
	stranger := lab.Dial(t, honestIP, s.front)
	stranger.Try("ann@example.org", "bob@example.org").Expect("554", "Log in")
	stranger.Hello("bare").Try(outsideSender, "bob@example.org").Expect("504")

	backup := lab.Dial(t, s.backup.IP, s.front).Hello("bare")
	backup.Try("ann@example.org", "bob@example.org").Expect("250")
	backup.Try(outsideSender, outsideRecipient).Expect("550 5.7.1", "Relay access denied")

	// The backup's list is out of date: it has ann, and the primary has not.
	lab.Dial(t, honestIP, s.backup.Addr).Send(lab.Message("stale"), outsideSender, "ann@example.org").Expect("250")
	s.backup.WaitLog(t, "User unknown")
	proctest.WaitFor(t, "the message to stay queued", func() bool {
		queue := s.backup.Queue(t)
		return len(queue) == 1 && queue[0].Sender == outsideSender
	})
	s.expectNoBounce(t)
}
