package e2e_test

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/dbtest"
)

// startTwoCustomers gives example.com to lab.OtherLogin, and a key to each domain.
// Mail to unchecked@ skips the rules, so that only the signers' condition guards it.
func startTwoCustomers(t *testing.T, via column) mailSite {
	l := lab.New(t)
	owners := l.WriteFile("owners", "sales@example.org "+lab.Login+"\n@example.com "+lab.OtherLogin+"\n")
	policy := strings.Replace(protectedAccounts(t), "[accounts]\n",
		"[[rule]]\nrecipient = 'unchecked@'\naction = 'accept'\n[accounts]\nowners = 'file:"+owners+"'\n", 1)
	condition := regexp.MustCompile("`(when = '[^`]*owns[^`]*')`").FindStringSubmatch(exampleText(t, "../docs/accounts.md"))[1]
	for _, domain := range []string{"example.org", "example.com"} {
		printed := l.Run(t, lab.Binary(t, lab.Serve), "dkim", "keygen", "--domain", domain, "--selector", "mail", "--type", "ed25519",
			"--out", filepath.Join(filepath.Dir(owners), domain+".pem"))
		policy += printed[strings.Index(printed, "[[sign]]"):] + condition + "\n"
	}
	return via.start(l, policy)
}

func TestALoginCannotSendAsAnotherCustomer(t *testing.T) {
	eachColumn(t, []column{viaPostfix, viaPolicyd, viaExim, viaSendmail}, func(t *testing.T, via column) {
		const boss = "boss@example.com"
		s := startTwoCustomers(t, via)
		send := func(login, sender, author, recipient string) lab.Reply {
			c := s.logIn(t, strangerIP, login)
			defer c.Close()
			return c.Send(mailFromAuthor(author, author), sender, recipient)
		}
		for _, sender := range []string{boss, lab.OtherLogin} {
			s.logIn(t, strangerIP, lab.Login).Try(sender, outsideRecipient).Expect("550 5.7.1", "may not send as")
		}
		send(lab.Login, "ann+tag@example.org", "Sales <sales@example.org>", "alias@other.example").Expect("250")
		send(lab.Login, "", lab.Login, "receipt@other.example").Expect("250")
		send(lab.OtherLogin, boss, boss, "owner@other.example").Expect("250")
		if via == viaPolicyd { // it sees no headers
			return
		}
		for _, author := range []string{boss, `"ann@example.org" <` + boss + ">", lab.Login + ", " + boss, lab.Login + "\nFrom: " + boss} {
			c := s.logIn(t, strangerIP, lab.Login)
			c.Send(mailFromAuthor(author, "forged"), lab.Login, outsideRecipient).Expect("550 5.7.1", "may not use that From")
			c.Close()
		}
		if via == viaExim { // it signs by itself
			return
		}
		send(lab.Login, lab.Login, boss, "unchecked@other.example").Expect("250")
		for recipient, want := range map[string]string{"alias@other.example": "d=example.org", "owner@other.example": "d=example.com", "unchecked@other.example": ""} {
			signature := signatureField.FindString(s.inbox.Wait(t, recipient).Data)
			if !strings.Contains(signature, want) || want == "" && signature != "" {
				t.Errorf("the mail for %s has the signature %q, want %q", recipient, signature, want)
			}
		}
	})
}

// senderLogins is two tables, the second of which has a better key than the first for some senders.
var senderLogins = [2][][2]string{{
	{"sales@example.org", "u1@login.example"},
	{"sales@example.org", "U2@Login.example"},
	{"sales+vip@example.org", "u3"},
	{"@example.com", "u1@login.example"},
	{"root", "u3"},
	{"root+cron", "u2@login.example"},
	{"@unix.example", "u1@login.example"},
}, {
	{"boss@example.com", "u2@login.example"},
	{"sales@example.org", "u3"},
	{"root@example.org", "u1@login.example"},
}}

func senderLoginsInFiles(t *testing.T, l *lab.Lab) (tables []string) {
	for i, rows := range senderLogins {
		text, last := "# who may send as whom", ""
		for _, row := range rows {
			if row[0] == last {
				text += ",\n\t" + row[1]
			} else {
				text += "\n" + row[0] + " " + row[1]
			}
			last = row[0]
		}
		tables = append(tables, "hash:"+l.WriteFile(fmt.Sprint("sender-logins", i), text+"\n"))
		l.Run(t, "postmap", "-c", filepath.Dir(l.WriteFile("postmap/main.cf", "compatibility_level = 3.6\n")), tables[i])
	}
	return tables
}

func senderLoginsInPostgres(t *testing.T, _ *lab.Lab) (tables []string) {
	db := dbtest.Postgres(t)
	for i, rows := range senderLogins {
		db.Exec(fmt.Sprintf("CREATE TABLE owner%d (address text, login text)", i))
		for _, row := range rows {
			db.Exec(fmt.Sprintf("INSERT INTO owner%d VALUES ('%s', '%s')", i, row[0], row[1]))
		}
		tables = append(tables, "proxy:"+db.Table(fmt.Sprintf("query = SELECT login FROM owner%d WHERE address = '%%s'", i)))
	}
	return tables
}

func TestInitsOwnersAgreeWithRejectSenderLoginMismatch(t *testing.T) {
	t.Parallel()
	for name, tables := range map[string]func(*testing.T, *lab.Lab) []string{"hash": senderLoginsInFiles, "PostgreSQL": senderLoginsInPostgres} {
		t.Run(name, func(t *testing.T) {
			l := lab.New(t)
			theirs := startStack(l, "myorigin = origin.example\nmydestination = example.org, unix.example\n"+
				"smtpd_sender_restrictions = reject_sender_login_mismatch\nsmtpd_sender_login_maps = "+strings.Join(tables(t, l), ", ")+"\n")
			policy, _ := theirs.init(t)
			theirs.postern.WritePolicy(regexp.MustCompile(`(?m)^shadow += true`).ReplaceAllString(policy, ""))
			ours := l.Postfix(lab.PostfixConfig{Postern: theirs.postern.Start(lab.Serve), Wiring: []string{"policy.cf", "milter.cf"}})

			allowed := 0
			for _, login := range []string{"u1@login.example", "u2@login.example", "u3"} {
				for sender := range strings.FieldsSeq(`sales@example.org SALES+x@Example.ORG sales+vip@example.org sales@sub.example.org
					any@example.com any@sub.example.com boss@example.com boss+x@example.com root@example.org root+cron@example.org
					root@unix.example root+x@unix.example root+cron@unix.example any@unix.example root@origin.example root@example.com root@example.net`) {
					passes := func(mx *lab.MTA) bool {
						c := lab.Dial(t, strangerIP, mx.Addr).XClient("LOGIN=" + login)
						defer c.Close()
						reply := c.Try(sender, "bob@example.org")
						if reply.Code != 250 {
							reply.Expect("55")
						}
						return reply.Code == 250
					}
					if want := passes(theirs.mx); passes(ours) != want {
						t.Errorf("%s as %s: Postfix says %t, and Postern does not", login, sender, want)
					} else if want {
						allowed++
					}
				}
			}
			if allowed != 16 {
				t.Errorf("both allow %d of the pairs, want 16", allowed)
			}
		})
	}
}
