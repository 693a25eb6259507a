package e2e_test

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/conf/config"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/mailauth/srs"
	"github.com/postern/postern/internal/testkit/proctest"
)

// forwardingAliases is /etc/aliases. The site's mailboxes are on mailbox.example, and it has no other users.
const forwardingAliases = `bob: bob@mailbox.example
sales: desk
desk:
	x@other.example
gone: gone@other.example
full: full@other.example
`

const forwarderPolicy = `
hostname       = "mx.example.org"
local_domains  = ["example.org", "mailbox.example"]
relay          = { enabled = true, networks = "127.0.0.1" }
external_relay = [{ name = "mx2", networks = %q }]
forwarding     = { aliases = "file:aliases" }
srs            = { domain = %q, secrets = "srs.secret" }
rule           = [{ name = "spam", when = 'header("Subject") == "spam"', action = "reject" }]
` + lab.MilterdAlone + lab.PolicydAlone + `socketmap = "inet:127.0.0.1:10042"`

// providerPolicy is that of other.example. Its server also stands in for the other domains' own.
const providerPolicy = `
hostname      = "mx.other.example"
local_domains = ["other.example", "mailbox.example", "example.net"]
message.authentication_results = true
[[destination]]
match = "other.example"
rule = [
  { name = "unknown", recipient = "gone@", action = "reject" },
  { name = "spf", when = 'spf.result != "pass"', action = "reject" },
  { name = "dmarc", when = 'dmarc.result != "pass"', action = "reject" },
]
` + lab.BothDoors

// forwardingSite is example.org, which forwards mail from example.net to other.example.
type forwardingSite struct {
	*lab.Lab
	mx, provider *lab.MTA
	postern      *lab.Postern
	inbox        *lab.Sink
	ip, backupIP string
	signer       dkim.Signer
	srs          *srs.Rewriter
	secrets      string
}

var forwardingMTAs = map[string]func(*testing.T, *forwardingSite) *lab.MTA{
	"Postfix": func(t *testing.T, s *forwardingSite) *lab.MTA {
		mx := s.Postfix(lab.PostfixConfig{IP: s.ip, Postern: s.postern, NextHop: s.provider.Addr, Wiring: []string{"policy.cf", "milter.cf", "srs.cf"},
			Settings: "local_transport = local\nlocal_recipient_maps = $alias_maps\n"})
		s.Run(t, "postalias", "-c", mx.Dir, "hash:"+s.WriteFile(filepath.Base(mx.Dir)+"/aliases", forwardingAliases))
		return mx
	},
	"Exim": func(t *testing.T, s *forwardingSite) *lab.MTA {
		return s.WiredExim(lab.WiredEximConfig{IP: s.ip, Postern: s.postern, NextHop: s.provider.Addr,
			Aliases: forwardingAliases, Mailboxes: "local_parts = :", Routers: lab.Contrib(t, "exim/srs.router")})
	},
	"sendmail": func(t *testing.T, s *forwardingSite) *lab.MTA {
		wiring := s.WriteFile("postern-srs.m4", s.postern.Rewire(lab.Contrib(t, "sendmail/postern-srs.m4")))
		return s.Sendmail(lab.SendmailConfig{IP: s.ip, Postern: s.postern, NextHop: s.provider.Addr, Access: lab.FrequentClients,
			Settings: "undefine(`LOCAL_RELAY')\nLOCAL_DOMAIN(`example.org')\ndefine(`ALIAS_FILE', `" + s.WriteFile("aliases", forwardingAliases) + "')\ninclude(`" + wiring + "')"})
	},
}

func startForwardingSite(t *testing.T, mta, srsDomain string) *forwardingSite {
	t.Helper()
	s := &forwardingSite{ip: lab.NewIP(), backupIP: lab.NewIP()}
	key, err := dkim.GenerateKey(dkim.RSA, 1024)
	if err == nil {
		s.signer, err = dkim.NewSigner("example.net", "mail", key)
	}
	if err != nil {
		t.Fatal(err)
	}
	s.Lab = lab.New(t, s.signer.ZoneLine(), `example.net TXT "v=spf1 ip4:`+strangerIP+` -all"`, `_dmarc.example.net TXT "v=DMARC1; p=reject"`)
	s.inbox = s.Sink()
	s.provider = s.Postfix(lab.PostfixConfig{
		Hostname: "mx.other.example", Postern: s.Postern(providerPolicy).Start(lab.Serve), NextHop: s.inbox.Addr, Wiring: []string{"policy.cf", "milter.cf"},
		// It accepts mail for full@, and bounces it afterwards.
		Settings: "mydestination =\nrelay_domains = other.example mailbox.example example.net\nvirtual_alias_maps = inline:{full@other.example=x@full.example}\n" +
			"transport_maps = inline:{ {full.example = error:5.2.2 mailbox full}, " + srsDomain + "=smtp:[" + s.ip + "] }\n",
	})

	s.postern = s.Postern(fmt.Sprintf(forwarderPolicy, s.backupIP, srsDomain))
	s.postern.WriteFile("aliases", forwardingAliases)
	s.secrets = filepath.Join(filepath.Dir(s.postern.Config), "srs.secret")
	s.postern.Run(t, "srs", "keygen", "--out", s.secrets)
	s.srs = srs.Compile(&config.SRS{Domain: srsDomain, Secrets: tomlfile.Path(s.secrets)}, slog.Default(), new(tomlfile.Problems))
	if out := s.postern.Run(t, "check"); !strings.Contains(out, "no SPF record") || !strings.Contains(out, "no MX record") {
		t.Errorf("with no records, check says:\n%s", out)
	}
	addRecords(t, s.Lab, srsDomain+` TXT "v=spf1 ip4:`+s.ip+` -all"`, srsDomain+" MX 10 mx.example.org.", "mx.example.org A "+s.ip)
	if out := s.postern.Run(t, "check"); strings.Contains(out, "warning") {
		t.Errorf("with both records, check says:\n%s", out)
	}
	s.postern.Start(lab.Serve)
	s.mx = forwardingMTAs[mta](t, s)
	return s
}

func (s *forwardingSite) signed(t *testing.T, subject string) string {
	t.Helper()
	text := lab.Message(subject, "To: The Desk <sales@example.org>", "Message-ID: <"+subject+"@example.net>")
	m, err := message.Read(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	fields, err := dkim.Sign(m, []dkim.Signer{s.signer}, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	return fields[0].Name + ":" + strings.ReplaceAll(fields[0].Value, "\r\n", "\n") + "\n" + text
}

// awkwardSender has capitals and a tag, and its SRS address has a "/" in its hash.
func (s *forwardingSite) awkwardSender(name string) (sender, wrapped string) {
	for i := 0; !strings.Contains(wrapped, "/"); i++ {
		sender = fmt.Sprintf("%s+%d@example.net", name, i)
		wrapped = s.wrap(sender, time.Now())
	}
	return sender, wrapped
}

func (s *forwardingSite) wrap(sender string, when time.Time) string {
	wrapped, _ := s.srs.Forward(address.Parse(sender), when)
	return wrapped.String()
}

func (s *forwardingSite) expectBounce(t *testing.T, to, about string) {
	t.Helper()
	if d := s.inbox.Wait(t, to); d.Sender != "" || !strings.Contains(d.Data, about) {
		t.Errorf("%s got no bounce about %s:\n%+v", to, about, d)
	}
}

func TestForwardedMailArrivesAndItsBouncesGoBack(t *testing.T) {
	t.Parallel()
	for mta := range forwardingMTAs {
		for _, srsDomain := range []string{"srs.example.org", lab.Domain} {
			t.Run(mta+"/"+srsDomain, func(t *testing.T) {
				s := startForwardingSite(t, mta, srsDomain)
				client := lab.Dial(t, strangerIP, s.mx.Addr)
				client.Try(outsideSender, "unknown@example.org").Expect("550")
				client.Send(s.signed(t, "forwarded"), outsideSender, "sales@example.org").Expect("250")
				client.Send(s.signed(t, "kept"), outsideSender, "bob@example.org").Expect("250")
				d := s.inbox.Wait(t, "x@other.example")
				inner, err := s.srs.Reverse(address.Parse(d.Sender), time.Now())
				if results := d.Header.Get("Authentication-Results"); inner.String() != outsideSender || !strings.Contains(results, "dkim=pass") {
					t.Errorf("the forwarded copy is from %s (%v), with %s", d.Sender, err, results)
				}
				if d := s.inbox.Wait(t, "bob@mailbox.example"); d.Sender != outsideSender {
					t.Errorf("mail that is not forwarded is from %s", d.Sender)
				}

				// The provider writes the first bounce, and our own MTA the second.
				for name, alias := range map[string]string{"Ann": "full", "Carl": "gone"} {
					sender, _ := s.awkwardSender(name)
					client.Send(s.signed(t, alias), sender, alias+"@example.org").Expect("250")
					s.expectBounce(t, sender, alias+"@other.example")
				}
				sender, wrapped := s.awkwardSender("dora")
				lab.Dial(t, "127.0.0.1", s.mx.Addr).Send(lab.Message("away"), "", strings.ToLower(wrapped)).Expect("250")
				s.expectBounce(t, sender, "away")

				for _, invalid := range []string{
					strings.Replace(wrapped, "dora", "eve", 1), s.wrap(sender, time.Now().AddDate(0, 0, -22)), "SRS0=x@" + srsDomain,
				} {
					client.Try("", invalid).Expect("550")
				}
				s.mx.WaitIdle(t)
				s.provider.WaitIdle(t)

				// The refusal comes while Postern is down, and the bounce waits for it.
				s.provider.Stop()
				client.Send(s.signed(t, "late"), "fred@example.net", "gone@example.org").Expect("250")
				client.Close()
				if mta == "Postfix" { // it asks the map again as it follows /etc/aliases
					s.mx.WaitLog(t, "status=deferred (connect to "+s.provider.IP)
				}
				s.postern.Daemon(lab.Serve).Kill()
				s.provider.Start()
				proctest.WaitFor(t, "the refusal", func() bool {
					s.mx.Flush(t)
					return strings.Contains(s.provider.Log(), "=example.net=fred@")
				})
				s.mx.Flush(t)
				s.postern.Start(lab.Serve)
				s.mx.Drain(t)
				s.expectBounce(t, "fred@example.net", "gone@other.example")
				if got := s.inbox.Deliveries(); len(got) != 6 {
					t.Errorf("want 2 messages and 4 bounces, each once:\n%+v", got)
				}
			})
		}
	}
}

func TestForwardingKeepsABackupsSpamOnTheSite(t *testing.T) {
	t.Parallel()
	for mta := range forwardingMTAs {
		t.Run(mta, func(t *testing.T) {
			s := startForwardingSite(t, mta, "srs.example.org")
			backup := s.Postfix(lab.PostfixConfig{IP: s.backupIP, Hostname: "mx2.example.org", NextHop: s.mx.Addr, Settings: "mydestination =\nrelay_domains = example.org\n"})
			lab.Dial(t, strangerIP, backup.Addr).Send(s.signed(t, "spam"), outsideSender, "sales@example.org", "bob@example.org").Expect("250")
			backup.Drain(t)
			if d := s.inbox.Wait(t, "bob@mailbox.example"); d.Header.Get("X-Spam-Flag") != "YES" {
				t.Errorf("the local copy is not marked:\n%s", d.Data)
			}
			s.mx.WaitIdle(t)
			s.provider.WaitIdle(t)
			if queue := s.mx.Queue(t); len(queue) != 1 || strings.Contains(fmt.Sprint(queue[0].Recipients), "bob") {
				t.Errorf("want the forwarded copy held by itself: %+v", queue)
			}
			if got := s.inbox.Deliveries(); len(got) != 1 || strings.Contains(backup.Log(), "status=bounced") || strings.Contains(s.provider.Log(), "x@other.example") {
				t.Errorf("the spam has left or bounced:\n%+v", got)
			}
		})
	}
}

func TestForwardingMapsFollowANewSecret(t *testing.T) {
	s := startForwardingSite(t, "Postfix", "srs.example.org")
	ask := func(name, key string) string {
		out, _ := s.Command("postmap", "-c", s.mx.Dir, "-q", key, "socketmap:inet:"+s.postern.IP+":10042:"+name).CombinedOutput() // 1 for no entry
		return strings.TrimSpace(string(out))
	}
	old := ask("forward", outsideSender)
	first, err := os.ReadFile(s.secrets)
	if err != nil {
		t.Fatal(err)
	}
	second := s.postern.Run(t, "srs", "keygen")
	s.postern.WriteFile("srs.secret", second+string(first))
	fresh := ask("forward", outsideSender)
	if fresh == old || ask("reverse", old) != outsideSender || ask("reverse", fresh) != outsideSender {
		t.Errorf("with both secrets, %s leads to %q, and %s to %q", old, ask("reverse", old), fresh, ask("reverse", fresh))
	}
	s.postern.WriteFile("srs.secret", second)
	if got := ask("reverse", old) + ask("reverse", "bob@example.org") + ask("forward", "bob@example.org") + ask("forward", fresh); got != "" {
		t.Errorf("want no entries, got %s", got)
	}

	// A local recipient of the same message gets the new sender too.
	lab.Dial(t, strangerIP, s.mx.Addr).Send(s.signed(t, "both"), outsideSender, "sales@example.org", "bob@example.org").Expect("250")
	if d := s.inbox.Wait(t, "bob@mailbox.example"); !srs.Tagged(address.Parse(d.Sender)) || d.Header.Get("From") != outsideSender {
		t.Errorf("the local copy is from %s:\n%s", d.Sender, d.Data)
	}
	explained := s.postern.Run(t, "explain", "--client", strangerIP, "--sender", outsideSender, "--recipient", "sales@example.org",
		"--message", s.WriteFile("m.eml", lab.Message("hello")))
	if !strings.Contains(explained, "sales@example.org -> desk@example.org -> x@other.example") || !strings.Contains(explained, "gets the sender SRS0=") {
		t.Errorf("explain says:\n%s", explained)
	}
	for _, secret := range []string{string(first), second} {
		if strings.Contains(explained+s.postern.Daemon(lab.Serve).Output(), strings.TrimSpace(secret)) {
			t.Error("a secret shows in explain or in the log")
		}
	}
}
