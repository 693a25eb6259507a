package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/scannertest"
)

// hostingSite runs the files of examples/hosting. Only addresses, paths and the
// database's name are changed.
type hostingSite struct {
	*lab.Lab
	db      *dbtest.SQL
	rspamd  *scannertest.Scanner
	postern *lab.Postern
	dir     string // in place of /etc/postern
}

func hostingFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("../examples/hosting", path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// fromHostingGuide gives the first group of each match.
func fromHostingGuide(t *testing.T, pattern string) []string {
	t.Helper()
	var found []string
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(hostingFile(t, "../../docs/hosting.md"), -1) {
		found = append(found, match[1])
	}
	if found == nil {
		t.Fatalf("the guide has no %s", pattern)
	}
	return found
}

func newHostingSite(t *testing.T) *hostingSite {
	s := &hostingSite{Lab: lab.New(t)}
	s.db, s.rspamd = dbtest.Postgres(t), scannertest.Rspamd(t)
	s.db.Exec(hostingFile(t, "schema.sql"), hostingFile(t, "settings.sql"), hostingFile(t, "sample.sql"))
	s.db.Exec("CREATE ROLE mailreader LOGIN PASSWORD 'CHANGE-ME'", fromHostingGuide(t, `'(GRANT .*)'`)[0])
	s.postern = s.Postern(strings.NewReplacer("127.0.0.1:11333", s.rspamd.Addr, "/var/lib/postern/", "").Replace(hostingFile(t, "postern.toml")))
	s.dir = filepath.Dir(s.postern.WriteFile("README", ""))
	connection := strings.NewReplacer("127.0.0.1", s.db.Addr, "postfixadmin", dbtest.Database)
	for _, name := range strings.Fields("domains mailboxes aliases spam-level hourly") {
		name = "sql/" + name + ".cf"
		s.postern.WriteFile(name, connection.Replace(hostingFile(t, name)))
	}
	s.postern.WriteFile("keys/README", "")
	publishKey(t, s.Lab, "shop.example", "mail", s.dir+"/keys/mail.shop.example.pem")
	publishKey(t, s.Lab, "club.example", "2026a", s.dir+"/keys/2026a.club.example.pem")
	s.postern.Start(lab.Serve)
	return s
}

// middlingSpam scores 7: over twice Ann's level, over the default, and under that of Bob's domain.
func middlingSpam(subject string) string { return lab.Message(subject) + scannertest.Middling + "\n" }

// sendUntilAnswered retries as a sending server would, and gives each recipient's last code.
func sendUntilAnswered(t *testing.T, mx *lab.MTA, text string, pending ...string) map[string]int {
	t.Helper()
	codes := map[string]int{}
	for attempt := 0; len(pending) > 0 && attempt < 6; attempt++ {
		c := lab.Dial(t, "127.0.0.9", mx.Addr)
		c.Mail("a@example.net").Expect("250")
		var accepted []string
		for _, recipient := range pending {
			codes[recipient] = c.Rcpt(recipient).Code
			if codes[recipient] == 250 {
				accepted = append(accepted, recipient)
			}
		}
		if len(accepted) > 0 {
			code := c.Data(text).Code
			for _, recipient := range accepted {
				codes[recipient] = code
			}
		}
		pending = slices.DeleteFunc(pending, func(recipient string) bool { return codes[recipient]/100 != 4 })
	}
	return codes
}

func TestHostingExample(t *testing.T) {
	s := newHostingSite(t)
	for _, block := range fromHostingGuide(t, "(?s)```toml\n(.*?)```") {
		if !strings.Contains(hostingFile(t, "postern.toml"), block) {
			t.Errorf("the example does not have these lines of the guide:\n%s", block)
		}
	}
	printed := s.postern.Run(t, "check")
	if !strings.Contains(printed, ": ok, 6 tests passed") {
		t.Errorf("postern check says: %s", printed)
	}
	printed = s.postern.Run(t, "dkim", "check")
	if !strings.Contains(printed, " 2 ok, 0 failed") {
		t.Errorf("postern dkim check says: %s", printed)
	}
	mailboxes, outside := s.LMTPSink(), s.Sink()
	mx := s.Postfix(lab.PostfixConfig{
		Postern: s.postern, Wiring: []string{"policy.cf", "milter.cf", "local-mail.cf"}, NextHop: outside.Addr,
		Settings: strings.NewReplacer("/etc/postern", s.dir, "unix:private/dovecot-lmtp", "inet:"+mailboxes.Addr).Replace(hostingFile(t, "main.cf")),
	})
	stranger := func(t *testing.T) *lab.Client { return lab.Dial(t, "127.0.0.9", mx.Addr) }
	customer := func(t *testing.T, login string) *lab.Client { return stranger(t).XClient("LOGIN=" + login) }

	t.Run("domains and aliases", func(t *testing.T) {
		c := stranger(t)
		c.Send(lab.Message("to the team"), "a@example.net", "team@shop.example").Expect("250")
		c.Try("a@example.net", "nobody@shop.example").Expect("550")
		c.Try("a@example.net", "joe@new.example").Expect("530")
		s.db.Exec(fromHostingGuide(t, "(?s)```sql\n(.*?)```")...)
		proctest.WaitFor(t, "the new domain to get mail", func() bool {
			c := stranger(t)
			defer c.Close()
			return c.Try("a@example.net", "joe@new.example").Code == 250
		})
		mx.WaitIdle(t)
		mailboxes.Expect(t, "to the team", "ann@shop.example", "bob@shop.example")
	})

	t.Run("spam levels through Postfix", func(t *testing.T) {
		codes := sendUntilAnswered(t, mx, middlingSpam("offer"), "ann@shop.example", "bob@shop.example", "eva@club.example", "orders@shop.example")
		if got, want := fmt.Sprint(codes), "map[ann@shop.example:550 bob@shop.example:250 eva@club.example:250 orders@shop.example:550]"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		mx.WaitIdle(t)
		mailboxes.Expect(t, "offer", "bob@shop.example", "eva@club.example")
		for _, d := range mailboxes.WithSubject("offer") {
			if flagged := d.Header.Get("X-Spam-Flag") != ""; flagged != slices.Equal(d.Recipients, []string{"eva@club.example"}) {
				t.Errorf("the copy for %s is:\n%s", d.Recipients, d.Data)
			}
		}
	})

	t.Run("spam levels through Exim with PRDR", func(t *testing.T) {
		inbox := s.Sink()
		exim := s.WiredExim(lab.WiredEximConfig{
			Postern: s.postern, NextHop: inbox.Addr, Domains: []string{"shop.example"},
			Main: strings.Replace(fromHostingGuide(t, "(?s)```\n(POSTERN_SCAN.*?)```")[0], "127.0.0.1 11333", strings.Replace(s.rspamd.Addr, ":", " ", 1), 1),
			ACLs: fromHostingGuide(t, "(?s)```\n(scan:.*?)```")[0],
		})
		eximPRDR(lab.Dial(t, eximStranger, exim.Addr), middlingSpam("offer"), "ann@shop.example", "550", "bob@shop.example", "250").Expect("250")
		exim.WaitIdle(t)
		inbox.Expect(t, "offer", "bob@shop.example")
	})

	t.Run("DKIM", func(t *testing.T) {
		from := func(author string) string { return "From: " + author + "\nSubject: hello\n\nHello\n" }
		customer(t, "ann@shop.example").Send(from("orders@shop.example"), "ann@shop.example", "shop@other.example").Expect("250")
		customer(t, "eva@club.example").Send(from("eva@club.example"), "eva@club.example", "club@other.example").Expect("250")
		customer(t, "ann@shop.example").Send(from("eva@club.example"), "ann@shop.example", "forged@other.example").Expect("250")
		expectSignedAs(t, s.Lab, outside.Wait(t, "shop@other.example"), "shop.example", "mail")
		expectSignedAs(t, s.Lab, outside.Wait(t, "club@other.example"), "club.example", "2026a")
		if d := outside.Wait(t, "forged@other.example"); signatureField.MatchString(d.Data) {
			t.Errorf("one customer has signed as another:\n%s", d.Data)
		}
	})

	t.Run("sending plans", func(t *testing.T) {
		s.db.Exec(`INSERT INTO subscription VALUES ('tom@shop.example', 'trial'), ('sue@shop.example', 'suspended')`)
		for login, want := range map[string]string{
			"tom@shop.example": "[250 250 250 250 250 450]", "bob@shop.example": "[250 250 250 250 250 250]", "sue@shop.example": "[550 550 550 550 550 550]",
		} {
			c := customer(t, login)
			c.Mail(login).Expect("250")
			var codes []int
			for n := range 6 {
				codes = append(codes, c.Rcpt(fmt.Sprintf("r%d@other.example", n)).Code)
			}
			if fmt.Sprint(codes) != want {
				t.Errorf("%s gets %v, want %s", login, codes, want)
			}
		}
	})
}
