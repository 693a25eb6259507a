package e2e_test

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/smtp"
	"net/textproto"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/proctest"
)

// customers is a hoster's database. Each domain has the mailbox ann, and the alias info for it.
type customers struct {
	*dbtest.Server
	domains, mailboxes, aliases string // Postfix's tables
	add                         func(domain string)
}

func customersInSQL(db *dbtest.SQL) customers {
	db.Exec("CREATE TABLE domain (name varchar(255))", "CREATE TABLE mailbox (address varchar(255))", "CREATE TABLE alias (address varchar(255), target varchar(255))")
	return customers{
		Server:    db.Server,
		domains:   db.Table("query = SELECT name FROM domain WHERE name = '%s'"),
		mailboxes: db.Table("query = SELECT 'Maildir/' FROM mailbox WHERE address = '%s'"),
		aliases:   db.Table("query = SELECT target FROM alias WHERE address = '%s'"),
		add: func(domain string) {
			db.Exec("INSERT INTO mailbox VALUES ('ann@"+domain+"')", "INSERT INTO alias VALUES ('info@"+domain+"', 'ann@"+domain+"')", "INSERT INTO domain VALUES ('"+domain+"')")
		},
	}
}

func customersInLDAP(d *dbtest.Directory) customers {
	return customers{
		Server:    d.Server,
		domains:   d.Table("query_filter = (associatedDomain=%s)", "result_attribute = associatedDomain"),
		mailboxes: d.Table("query_filter = (mail=%s)", "result_attribute = cn"),
		aliases:   d.Table("query_filter = (mailLocalAddress=%s)", "result_attribute = mail"),
		add: func(domain string) {
			d.Add("cn="+domain+","+dbtest.Suffix, "cn: "+domain, "associatedDomain: "+domain, "mail: ann@"+domain, "mailLocalAddress: info@"+domain)
		},
	}
}

// wireByInit runs init with no flag but those for the lab's folders, and gives
// a Postfix that has the settings and the printed lines.
func wireByInit(t *testing.T, l *lab.Lab, before *lab.MTA, settings string) (*lab.Postern, *lab.MTA) {
	t.Helper()
	postern := l.Postern("")
	lines := postern.Run(t, "init", "--postfix-dir", before.Dir, "--state-dir", filepath.Dir(postern.Config))
	policy, err := os.ReadFile(postern.Config)
	if err != nil {
		t.Fatal(err)
	}
	postern.WritePolicy(string(policy))
	return postern, l.Postfix(lab.PostfixConfig{Settings: settings + postern.Start(lab.Serve).Rewire(lines)})
}

func TestInitFollowsADatabase(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) customers{
		"PostgreSQL": func(t *testing.T) customers { return customersInSQL(dbtest.Postgres(t)) },
		"MariaDB":    func(t *testing.T) customers { return customersInSQL(dbtest.MariaDB(t)) },
		"LDAP":       func(t *testing.T) customers { return customersInLDAP(dbtest.LDAP(t)) },
	} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			db, mailboxes := start(t), l.LMTPSink()
			db.add("old.example")
			settings := fmt.Sprintf("virtual_mailbox_domains = proxy:%s\nvirtual_mailbox_maps = proxy:%s\nvirtual_alias_maps = proxy:%s\nvirtual_transport = lmtp:inet:%s\n",
				db.domains, db.mailboxes, db.aliases, mailboxes.Addr)
			before := l.Postfix(lab.PostfixConfig{Settings: settings})
			postern, mx := wireByInit(t, l, before, settings)
			before.Stop()

			lab.Dial(t, strangerIP, mx.Addr).Try(outsideSender, outsideRecipient).Expect("530")
			lab.Dial(t, strangerIP, mx.Addr).Try(outsideSender, "nobody@old.example").Expect("550 5.1.1")
			expectNewDomain(t, db, mx, "new.example")
			lab.Dial(t, strangerIP, mx.Addr).Send(lab.Message("hello"), outsideSender, "info@new.example").Expect("250")
			mailboxes.Wait(t, "ann@new.example")

			load := startSenders(t, mx, "info@old.example", "ann@new.example")
			load.waitFor(t, "mail to be taken", &load.taken)
			db.Kill()
			load.waitFor(t, "mail to be deferred", &load.deferred)
			// Postfix defers by itself now, so what Postern would say must be asked of it.
			for recipient, want := range map[string]string{"ann@old.example": "action=DUNNO", "ann@later.example": "action=4"} {
				if got := askAtRcpt(t, postern, recipient); !strings.HasPrefix(got, want) {
					t.Errorf("with the server down, %s gets %s", recipient, got)
				}
			}
			db.Restart()
			l.Run(t, "postfix", "-c", mx.Dir, "reload") // or Postfix itself shuns the server for a minute
			load.waitFor(t, "mail to be taken again", &load.taken)
			subjects := load.finish()
			expectNewDomain(t, db, mx, "later.example")

			mx.Drain(t)
			for _, subject := range subjects {
				mailboxes.Expect(t, subject, "ann@old.example", "ann@new.example")
			}
			if reloads := postern.Daemon(lab.Serve).Lines("reload"); reloads != nil {
				t.Errorf("Postern was reloaded: %q", reloads)
			}
		})
	}
}

// expectNewDomain adds a domain that has just been refused. Only a try that begins
// too late counts against Postern, so a slow machine does not.
func expectNewDomain(t *testing.T, db customers, mx *lab.MTA, domain string) {
	t.Helper()
	tries := 0
	try := func() int {
		tries++ // smtpd remembers how it resolved each address
		c := lab.Dial(t, strangerIP, mx.Addr)
		defer c.Close()
		return c.Try(outsideSender, fmt.Sprintf("ann+%d@%s", tries, domain)).Code
	}
	proctest.WaitFor(t, domain+" to be refused", func() bool { return try() == 530 })
	db.add(domain)
	due := time.Now().Add(5 * time.Second)
	proctest.WaitFor(t, domain+" to get mail", func() bool {
		late, code := time.Now().After(due), try()
		if late && code != 250 {
			t.Fatalf("five seconds after it was added, %s gets %d", domain, code)
		}
		return code == 250
	})
}

func askAtRcpt(t *testing.T, postern *lab.Postern, recipient string) string {
	t.Helper()
	conn, err := net.Dial("tcp", postern.Rewire("127.0.0.1:10040"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = conn.Close() }()
	fmt.Fprintf(conn, "request=smtpd_access_policy\nprotocol_state=RCPT\nclient_address=%s\nsender=%s\nrecipient=%s\n\n", strangerIP, outsideSender, recipient)
	answer, err := bufio.NewReader(conn).ReadString('\n')
	if err != nil {
		t.Fatal(err)
	}
	return answer
}

// senders send one message after another, and try each again until it is taken.
type senders struct {
	taken, deferred atomic.Int64
	stopping        atomic.Bool
	running         sync.WaitGroup

	mu       sync.Mutex
	subjects []string
}

func startSenders(t *testing.T, mx *lab.MTA, recipients ...string) *senders {
	s := new(senders)
	for sender := range 4 {
		s.running.Go(func() {
			for n := 0; !s.stopping.Load() && t.Context().Err() == nil; n++ {
				subject := fmt.Sprintf("load %d.%d", sender, n)
				proctest.WaitFor(t, subject+" to be taken", func() bool { return s.try(t, mx, subject, recipients) })
			}
		})
	}
	t.Cleanup(s.running.Wait)
	return s
}

// try reports whether the message is done with.
func (s *senders) try(t *testing.T, mx *lab.MTA, subject string, recipients []string) bool {
	err := sendAsStranger(mx.Addr, lab.Message(subject), recipients)
	if reply, ok := errors.AsType[*textproto.Error](err); ok && reply.Code/100 == 4 {
		s.deferred.Add(1)
		return t.Context().Err() != nil
	}
	if err != nil {
		t.Errorf("%s: %v", subject, err)
		s.stopping.Store(true)
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.subjects = append(s.subjects, subject)
	s.taken.Add(1)
	return true
}

func (s *senders) waitFor(t *testing.T, what string, count *atomic.Int64) {
	t.Helper()
	enough := count.Load() + 8
	proctest.WaitFor(t, what, func() bool { return count.Load() >= enough || s.stopping.Load() })
}

// finish gives the subjects of all messages, once each has been taken.
func (s *senders) finish() []string {
	s.stopping.Store(true)
	s.running.Wait()
	return s.subjects
}

func sendAsStranger(server, message string, recipients []string) error {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(strangerIP)}}
	conn, err := dialer.Dial("tcp", server)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	c, err := smtp.NewClient(conn, lab.Hostname)
	if err != nil {
		return err
	}
	err = c.Mail(outsideSender)
	for _, recipient := range recipients {
		if err == nil {
			err = c.Rcpt(recipient)
		}
	}
	if err != nil {
		return err
	}
	data, err := c.Data()
	if err != nil {
		return err
	}
	_, err = data.Write([]byte(message))
	return errors.Join(err, data.Close())
}

func TestInitFollowsPostfixsFiles(t *testing.T) {
	l := lab.New(t)
	tables := map[string]string{
		"virtual": "Hosted.example anything\nann@hosted.example ann@example.org\n@all.example ann@example.org\n",
		"backed":  "backed.example OK\n",
		"office":  officeIP + " OK\n",
	}
	paths := map[string]string{}
	for name, text := range tables {
		paths[name] = l.WriteFile(name, text)
	}
	l.WriteFile("patterns", "/^mx[0-9]\\.example$/ OK\n")
	// Each Postfix's own folder is beside these files.
	const settings = `
virtual_alias_maps = hash:$config_directory/../virtual
relay_domains = btree:$config_directory/../backed, regexp:$config_directory/../patterns
mynetworks = hash:$config_directory/../office
`
	before := l.Postfix(lab.PostfixConfig{Settings: settings})
	build := func() {
		l.Run(t, "postmap", "-c", before.Dir, "hash:"+paths["virtual"], "btree:"+paths["backed"], "hash:"+paths["office"])
	}
	build()
	postern, after := wireByInit(t, l, before, settings)
	expect := func(client string, want map[string]bool) {
		t.Helper()
		for recipient, accepted := range want {
			for _, mx := range []*lab.MTA{before, after} {
				if reply := lab.Dial(t, client, mx.Addr).Try(outsideSender, recipient); (reply.Code == 250) != accepted {
					t.Errorf("%s to %s: %s (wired: %t)", client, recipient, reply, mx == after)
				}
			}
		}
	}
	expect(strangerIP, map[string]bool{"ann@hosted.example": true, "a@all.example": false, "a@sub.backed.example": true, "a@mx1.example": true, "a@sub.mx1.example": false})
	expect(officeIP, map[string]bool{outsideRecipient: true})

	l.WriteFile("virtual", tables["virtual"]+"all.example anything\n")
	l.WriteFile("backed", tables["backed"]+"second.example OK\n")
	l.WriteFile("office", "# nobody\n")
	build()
	for _, mx := range []*lab.MTA{before, after} {
		l.Run(t, "postfix", "-c", mx.Dir, "reload")
	}
	for _, path := range paths {
		postern.Daemon(lab.Serve).WaitLine(t, "list loaded", path)
	}
	expect(strangerIP, map[string]bool{"b@all.example": true, "b@sub.second.example": true})
	expect(officeIP, map[string]bool{outsideRecipient: false})
}
