package e2e_test

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

func eachEximLayout(t *testing.T, story func(*testing.T, lab.EximLayout)) {
	t.Parallel()
	for _, layout := range []lab.EximLayout{lab.EximSplit, lab.EximSingleFile} {
		t.Run(string(layout), func(t *testing.T) { story(t, layout) })
	}
}

// eximAddresses gives NAME0@example.org, NAME1@example.org and so on.
func eximAddresses(name string, count int) (addresses []string) {
	for i := range count {
		addresses = append(addresses, fmt.Sprintf("%s%d@example.org", name, i))
	}
	return addresses
}

// expectDebiansChecks tries one refusal each of Debian's RCPT and DATA ACLs.
func expectDebiansChecks(c *lab.Client) {
	c.Try(eximSender, "a|b@example.org").Expect("550 restricted characters")
	c.Send(lab.Message("bad syntax", "To: <ann"), eximSender, "a@example.org").Expect("550 header syntax")
}

func TestEximKeepsDebiansChecksInBothLayouts(t *testing.T) {
	eachEximLayout(t, func(t *testing.T, layout lab.EximLayout) {
		l := lab.New(t)
		s := &eximSite{Lab: l, inbox: l.Sink()}
		s.postern = l.Postern(strings.Replace(eximBase, "only-postern.example", lab.Hostname, 1) + eximRules + lab.PolicydAlone).Start(lab.Policyd)
		s.mx = l.WiredExim(lab.WiredEximConfig{Layout: layout, Postern: s.postern, NextHop: s.inbox.Addr})

		c := s.dial(t)
		expectDebiansChecks(c)
		c.Try(eximSender, "a@other.example").Expect("530 5.7.0")
		c.Try(eximSender, "no-such-user@"+lab.Hostname).Expect("550 Unrouteable")
		lab.Dial(t, eximTrusted, s.mx.Addr).Try(eximSender, "a@other.example").Expect("250")
		eximPRDR(c, lab.Message("spam"), "strict@example.org", "550", "junked@example.org", "250", "nobody-away@example.org", "250").Expect("250")
		c.Send(lab.Message("spam"), eximSender, "strict@example.org").Expect("550")
		s.expectDelivered(t, "spam", "junked+Junk@example.org", "c@other.example")
	})
}

func TestEximAsDebiansGateway(t *testing.T) {
	l := lab.New(t)
	s := &eximSite{Lab: l, inbox: l.Sink(), postern: l.Postern(eximBase + eximRules + lab.PolicydAlone).Start(lab.Policyd)}
	s.mx = l.DebianExim(s.postern, s.inbox.Addr)
	s.dial(t).Send(lab.Message("onward"), eximSender, "a@example.org", "junked@example.org", "void@example.org").Expect("250")
	s.expectDelivered(t, "onward", "a@example.org", "junked+Junk@example.org")
}

func TestEximWiredByInit(t *testing.T) {
	eachEximLayout(t, func(t *testing.T, layout lab.EximLayout) {
		l := lab.New(t)
		s := &eximSite{Lab: l, inbox: l.Sink(), postern: l.Postern("")}
		s.mx = l.WiredExim(lab.WiredEximConfig{
			Layout: layout, Postern: s.postern, NextHop: s.inbox.Addr, Init: []string{"--domain", lab.Domain, "--network", eximTrusted},
		})
		s.postern.Start(lab.Serve)

		c := s.dial(t)
		expectDebiansChecks(c)
		c.Try(eximSender, "a@other.example").Expect("530 5.7.0")
		c.Try(eximSender, "root@"+lab.Hostname).Expect("250")
		c.Try(eximSender, "root@localhost").Expect("250")
		for _, insider := range []string{"127.0.0.1", eximTrusted} {
			lab.Dial(t, insider, s.mx.Addr).Try(eximSender, "a@other.example").Expect("250")
		}
		c.Send(lab.Message("first"), eximSender, "a@example.org").Expect("250")
		s.expectDelivered(t, "first", "a@example.org")
	})
}

func TestEximCountsOnlyTrulyBadRecipients(t *testing.T) {
	eachEximLayout(t, func(t *testing.T, layout lab.EximLayout) {
		s := startEximSite(lab.New(t), eximRules+`
[[rule]]
when = 'recipient.local startsWith "grey"'
action = "greylist"
[[rule]]
when = 'recipient.local startsWith "picky"'
action = "reject"
`, lab.WiredEximConfig{Layout: layout})
		after := func(first string, others []string, reply string) *lab.Client {
			c := s.dial(t)
			c.Mail(eximSender).Expect("250")
			if first != "" {
				c.Rcpt(first).Expect("250")
			}
			for _, other := range others {
				c.Rcpt(other).Expect(reply)
			}
			return c
		}
		after("strict@example.org", eximAddresses("other", 9), "452").Rcpt("strict+again@example.org").Expect("250")
		after("", eximAddresses("grey", 10), "450").Rcpt("a@example.org").Expect("250")
		after("", eximAddresses("picky", 10), "550 5.7.1").Rcpt("a@example.org").Expect("250")

		guesser := after("", eximAddresses("nobody", 10), "550 No such user")
		guesser.Rcpt("a@example.org").Expect("550", "too many bad recipients")
		guesser.Rcpt("nobody@example.org").Expect("550", "too many bad recipients") // the same, so it learns nothing
		guesser.Rcpt("postmaster@example.org").Expect("250")
		relayed := strings.Fields(strings.Repeat("a@other.example ", 10))
		after("", relayed, "530").Rcpt("a@example.org").Expect("550", "too many bad recipients")
	})
}

func TestEximQueuesOurOwnMailWhileDNSFails(t *testing.T) {
	l := lab.New(t, "broken.example SERVFAIL", "branch.example SERVFAIL")
	postern := l.Postern(`local_domains = ["example.org", "branch.example"]
relay = { enabled = true, networks = ["127.0.0.1", "` + eximTrusted + `"] }` + lab.PolicydAlone).Start(lab.Policyd)
	mx := l.WiredExim(lab.WiredEximConfig{Postern: postern, RelayDomains: []string{"branch.example"}, Routers: eximUnknownUsers})

	login, localhost := lab.Dial(t, eximStranger, mx.Addr).LogIn(), lab.Dial(t, "127.0.0.1", mx.Addr)
	login.Send(lab.Message("patient"), lab.Login, "a@broken.example", "a@branch.example").Expect("250")
	waitQueuedFor(t, mx, "a@broken.example", "a@branch.example")
	localhost.Try(lab.Login, "a@broken.example").Expect("250")
	localhost.Try(lab.Login, "a@branch.example").Expect("250")
	lab.Dial(t, eximTrusted, mx.Addr).Try(lab.Login, "a@broken.example").Expect("250")

	login.Try(lab.Login, "nobody@example.org").Expect("550 No such user")
	lab.Dial(t, eximStranger, mx.Addr).Try(eximSender, "a@branch.example").Expect("451")
}

func TestEximHoldsQuietlyAndForGood(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{})
	s.dial(t).Send(lab.Message("held"), eximSender, "held@example.org").Expect("250")
	s.mx.WaitIdle(t)

	// This line of the spool file has the time of arrival, and a count of warnings.
	arrival := regexp.MustCompile(`(?m)^\d{10} 0$`)
	file := s.mx.Dir + "/spool/input/" + s.mx.Queue(t)[0].ID + "-H"
	text, err := os.ReadFile(file)
	if err != nil || !arrival.Match(text) {
		t.Fatalf("%v in:\n%s", err, text)
	}
	if err := os.WriteFile(file, arrival.ReplaceAll(text, []byte("1000000000 0")), 0o640); err != nil {
		t.Fatal(err)
	}
	s.mx.Drain(t)
	for _, d := range s.inbox.Deliveries() {
		t.Errorf("%s got %q", d.Recipients, d.Header.Get("Subject"))
	}
	if queue := s.mx.Queue(t); len(queue) != 1 {
		t.Errorf("the queue has %+v", queue)
	}
}

func TestEximJunkThatNoRouterTakesIsFlagged(t *testing.T) {
	const rules = `
[message]
junk_to = "{local}+Junk@{domain}"
[[rule]]
action = "replace_recipient"
with = { "team@example.org" = ["ann@example.org", "away@example.org"] }
[[rule]]
when = 'recipient.local != "bob"'
action = "junk"
`
	const users = "local_parts = ann : bob : a/b\n"
	for name, c := range map[string]struct{ mailboxes, folder string }{
		"with Debian's routers": {users, ""},
		"with a junk folder":    {users + "local_part_suffix = +*\nlocal_part_suffix_optional", "+Junk"},
	} {
		t.Run(name, func(t *testing.T) {
			s := startEximSite(lab.New(t), rules, lab.WiredEximConfig{
				Main:    "CHECK_RCPT_LOCAL_LOCALPARTS = ^[.]", // lets a/b in
				Aliases: "away: x@other.example\n", Mailboxes: c.mailboxes, Transports: "rcpt_include_affixes",
			})
			client := s.dial(t)
			for recipient, copies := range map[string][]string{
				"away": {"x@other.example"},
				"ann":  {"ann" + c.folder + "@example.org"},
				"a/b":  {"a/b" + c.folder + "@example.org"},
				"team": {"ann@example.org", "x@other.example"},
			} {
				client.Send(lab.Message(recipient, "X-Spam-Flag: NO"), eximSender, "bob@example.org", recipient+"@example.org").Expect("250")
				s.expectDelivered(t, recipient, append(copies, "bob@example.org")...)
			}
			for _, d := range s.inbox.Deliveries() {
				want := "YES"
				if d.Recipients[0] == "bob@example.org" || strings.Contains(d.Recipients[0], "+Junk") {
					want = "NO"
				}
				if got := strings.Join(d.Header["X-Spam-Flag"], ", "); got != want || d.Sender != eximSender {
					t.Errorf("the copy from <%s> for %s has X-Spam-Flag %q, want %q", d.Sender, d.Recipients, got, want)
				}
			}
		})
	}
}

func TestEximTakesManyRecipients(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{})
	var replies, copies []string
	for _, recipient := range eximAddresses("junked", 500) {
		replies = append(replies, recipient, "250")
		copies = append(copies, strings.Replace(recipient, "@", "+Junk@", 1))
	}
	eximPRDR(s.dial(t), lab.Message("much spam"), append(replies, "strict@example.org", "550")...).Expect("250")
	s.expectDelivered(t, "much spam", copies...)
}

func TestEximDefersNoSignatureForEver(t *testing.T) {
	l := lab.New(t, `wildcard._domainkey.example.net TXT "v=spf1 -all"`)
	s := startEximSite(l, "[message]\nauthentication_results = true\n", lab.WiredEximConfig{})
	bodyHash := sha256.Sum256([]byte("Hello.\r\n")) // or Exim would not look for the key
	signature := func(selector, names string) string {
		return "DKIM-Signature: v=1; a=rsa-sha256; d=example.net; s=" + selector +
			";\n bh=" + base64.StdEncoding.EncodeToString(bodyHash[:]) + "; b=AAAA;\n h=" + names
	}
	var large []string
	for i := range 16 {
		large = append(large, signature(fmt.Sprint("s", i), strings.Repeat(strings.Repeat("x", 900)+":\n ", 60)+"From"))
	}
	c := s.dial(t)
	for name, signatures := range map[string][]string{
		"wildcard": {signature("wildcard", "From")},
		"odd":      {signature("a+b", "From")},
		"long":     {signature(strings.Repeat("x", 64), "From")},
		"large":    large,
	} {
		c.Send(lab.Message(name, signatures...), eximSender, name+"@example.org").Expect("250")
		got := s.inbox.Wait(t, name+"@example.org").Header.Get("Authentication-Results")
		if !strings.Contains(got, "dkim=permerror") || strings.Contains(got, "temperror") {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestEximShowsOddHeadersWhole(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{})
	c := s.dial(t)
	for _, odd := range []string{": no name", "X-Space : 1", "X-Return: a\rb", "X-Empty:", "X-Blank: a\n \n b", "X-Nul: \x00"} {
		c.Send(lab.Message("spam", "X-First: 1", odd), eximSender, "strict@example.org").Expect("550 5.7.1 Rejected by policy: strict")
	}
}

// The backup has said 250 already, and would bounce whatever is refused here.
func TestEximHoldsWhatDebianWouldRefuseFromABackup(t *testing.T) {
	const backup, gateway = "127.0.0.10", "127.0.0.11"
	s := startEximSite(lab.New(t), eximRules+fmt.Sprintf(`
[[external_relay]]
name     = "mx2"
networks = %q
[[external_relay]]
name     = "gateway"
networks = %q
cap      = "none"
`, backup, gateway), lab.WiredEximConfig{})
	const received = "Received: from a (a [203.0.113.9]) by mx2 (Postfix)\n"
	c := lab.Dial(t, backup, s.mx.Addr)
	for _, message := range []string{lab.Message("odd", "To: <ann"), lab.Message("odd") + strings.Repeat("x", 2000) + "\n"} {
		c.Send(received+message, eximSender, "a@example.org").Expect("250")
		s.dial(t).Send(received+message, eximSender, "a@example.org").Expect("550")
		lab.Dial(t, gateway, s.mx.Addr).Send(received+message, eximSender, "a@example.org").Expect("550")
	}
	s.expectDelivered(t, "odd")
	if queue := s.mx.Queue(t); len(queue) != 2 {
		t.Errorf("want both messages held, but the queue has %+v", queue)
	}
	s.mx.WaitLog(t, "held, not refused, since an external relay has accepted it: maximum allowed line length")
	s.mx.WaitLog(t, "held, not refused, since an external relay has accepted it: header syntax")

	c.Mail(eximSender).Expect("250")
	for _, gone := range eximAddresses("nobody", 10) {
		c.Rcpt(gone).Expect("550 No such user")
	}
	c.Rcpt("a@example.org").Expect("250")
	c.Data(received + lab.Message("sound")).Expect("250")
	s.expectDelivered(t, "sound", "a@example.org")
}

func TestEximKeepsADiscardInTheSitesOwnACLs(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{Main: "POSTERN_OWN_RCPT = own_rcpt\nPOSTERN_OWN_DATA = own_data", ACLs: `
own_rcpt:
  discard local_parts = trap
  accept
own_data:
  discard condition = ${if eq{$h_Subject:}{unwanted}}
  accept`})
	c := s.dial(t)
	c.Send(lab.Message("unwanted"), eximSender, "a@example.org").Expect("250")
	c.Send(lab.Message("wanted"), eximSender, "trap@example.org", "a@example.org").Expect("250")
	s.expectDelivered(t, "unwanted")
	s.expectDelivered(t, "wanted", "a@example.org")
}
