package e2e_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/proctest"
)

// databasePolicy names a table in each kind of place. {NAME} is the table of the
// rows whose kind is NAME.
const databasePolicy = `
hostname      = "mx.example.org"
local_domains = ["proxy:{domain}"]

[[rule]]
name   = "senders"
sender = "{sender}"
action = "reject"
reply  = "550 5.7.1 Listed sender"

[[rule]]
name   = "clients"
when   = 'listed("{client}", client.ip)'
action = "reject"
reply  = "550 5.7.1 Listed client"

[[rule]]
name   = "closed"
when   = 'lookup("{mailbox}", recipient.address) == "closed"'
action = "reject"
reply  = "550 5.2.1 Closed mailbox"

[[rule]]
name   = "aliases"
action = "replace_recipient"
with   = "{alias}"

[[destination]]
match      = "{moved}"
deliver_to = "smtp:[new.example.org]"
`

const databaseDoors = lab.MilterdAlone + lab.PolicydAlone + "socketmap = \"inet:127.0.0.1:10042\"\n"

func startDatabase(t *testing.T) (db *dbtest.SQL, policy string) {
	db = dbtest.Postgres(t)
	db.Exec("CREATE TABLE entry (kind text, key text, value text)", `INSERT INTO entry VALUES
		('domain', 'example.org', 'yes'), ('sender', '@spam.example', 'yes'), ('client', '127.0.66.6', 'yes'),
		('mailbox', 'gone@example.org', 'closed'), ('moved', 'carol@example.org', 'yes'),
		('alias', 'sales@example.org', 'ann@example.org'), ('alias', 'sales@example.org', 'bob@example.org')`)
	policy = databasePolicy
	for _, kind := range []string{"domain", "sender", "client", "mailbox", "alias", "moved"} {
		policy = strings.ReplaceAll(policy, "{"+kind+"}", db.Table("query = SELECT value FROM entry WHERE kind = '"+kind+"' AND '%s' LIKE key"))
	}
	return db, policy
}

// rcptOnceAnswered tries until the reply is not 4xx, as a sender would.
func rcptOnceAnswered(t *testing.T, s postfixSite, client, sender, recipient string) (reply lab.Reply) {
	t.Helper()
	proctest.WaitFor(t, "an answer for "+recipient, func() bool {
		c := lab.Dial(t, client, s.mx.Addr)
		defer c.Close()
		reply = c.Try(sender, recipient)
		return reply.Code/100 != 4
	})
	return reply
}

func TestPostfixRunsOnTablesInPostgres(t *testing.T) {
	l := lab.New(t)
	db, policy := startDatabase(t)
	db.Kill()
	s := wiredServe.startWith(l, l.Postern(policy+databaseDoors))
	daemon := s.postern.Daemon(lab.Serve)
	try := func(recipient string) lab.Reply {
		return lab.Dial(t, strangerIP, s.mx.Addr).Try(outsideSender, recipient)
	}
	answer := func(recipient string) lab.Reply { return rcptOnceAnswered(t, s, strangerIP, outsideSender, recipient) }

	// Postern starts while the server is down, and refuses nothing for good.
	try("bob@example.org").Expect("451")
	try(outsideRecipient).Expect("451")
	daemon.WaitLine(t, "table fails", db.Addr, "connection refused")
	db.Restart()
	daemon.WaitLine(t, "list loaded")

	answer(outsideRecipient).Expect("550 5.7.1", "Relay access denied")
	answer("gone@example.org").Expect("550 5.2.1")
	answer(`"o'hara\\*("@example.org`).Expect("250")
	rcptOnceAnswered(t, s, strangerIP, "eve+tag@spam.example", "bob@example.org").Expect("550", "Listed sender")
	rcptOnceAnswered(t, s, "127.0.66.6", outsideSender, "bob@example.org").Expect("550", "Listed client")
	lab.Dial(t, strangerIP, s.mx.Addr).Send(lab.Message("alias"), outsideSender, "sales@example.org").Expect("250")
	s.expectDelivered(t, "alias", "ann@example.org", "bob@example.org")
	route := l.Run(t, "postmap", "-c", s.mx.Dir, "-q", "carol@example.org", fmt.Sprintf("socketmap:inet:%s:10042:transport", s.postern.IP))
	if route != "smtp:[new.example.org]\n" {
		t.Errorf("the transport is %q", route)
	}

	// A table that comes to find every domain opens no relay.
	db.Exec("INSERT INTO entry VALUES ('domain', '%', 'yes')")
	try("friend@elsewhere.example").Expect("451")
	daemon.WaitLine(t, "table fails", "made-up domain")
	if line := daemon.Reload(t); !strings.Contains(line, "made-up domain") {
		t.Errorf("the reload gave %s", line)
	}

	s.postern.WritePolicy(officePolicy + databaseDoors)
	daemon.WaitLine(t, "reloaded")
	db.Suspend() // mail that needs no table is not held up
	try("bob@example.org").Expect("250")
	db.Resume()
	proctest.WaitFor(t, "the connections to close", func() bool {
		var open int
		err := db.DB.QueryRow("SELECT count(*) FROM pg_stat_activity WHERE usename = $1", dbtest.User).Scan(&open)
		return err == nil && open == 0
	})
	if strings.Contains(daemon.Output(), dbtest.Password) {
		t.Error("the log has the password")
	}
}
