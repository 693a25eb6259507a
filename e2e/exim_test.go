package e2e_test

import (
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/testkit/proctest"
)

const (
	eximStranger = "127.0.0.9"
	eximTrusted  = "127.0.0.2"
	eximSender   = "sender@example.net"
)

const eximBase = `
hostname = "mx.example.org"
local_domains = ["example.org", "only-postern.example"]
relay = { enabled = true, networks = ["127.0.0.2"] }
`

const eximRules = `
[message]
junk_to = "{local}+Junk@{domain}"

[[rule]]
action = "replace_recipient"
with = { "nobody-team@example.org" = ["a@example.org", "b@other.example"], "nobody-away@example.org" = "c@other.example", "copied@example.org" = ["copied@example.org", "archive@example.org"], "archive@example.org" = "wrong@example.org" }

[[rule]]
name = "strict"
recipient = ["strict@example.org", "nobody-strict@example.org"]
when = 'header("Subject") contains "spam"'
action = "reject"

[[rule]]
name = "later"
recipient = "later@example.org"
when = 'header("Subject") contains "spam"'
action = "defer"

[[rule]]
recipient = "void@example.org"
action = "discard"

[[rule]]
when = 'recipient.local contains "junked"'
action = "junk"

[[rule]]
name = "suspect"
recipient = "held@example.org"
action = "hold"
`

// Users whose names start with "nobody" do not exist.
const eximUnknownUsers = `
unknown:
  driver = redirect
  local_parts = ^nobody
  allow_fail
  data = :fail: No such user
`

// eximSite is an Exim, the policyd that it asks, and the sink that it delivers to.
type eximSite struct {
	*lab.Lab
	postern *lab.Postern
	inbox   *lab.Sink
	mx      *lab.MTA
}

func startEximSite(l *lab.Lab, rules string, c lab.WiredEximConfig) *eximSite {
	s := &eximSite{Lab: l, postern: l.Postern(eximBase + rules + lab.PolicydAlone).Start(lab.Policyd), inbox: l.Sink()}
	c.Postern, c.NextHop, c.Routers = s.postern, s.inbox.Addr, c.Routers+eximUnknownUsers
	s.mx = l.WiredExim(c)
	return s
}

func (s *eximSite) dial(t *testing.T) *lab.Client { return lab.Dial(t, eximStranger, s.mx.Addr) }

func (s *eximSite) expectDelivered(t *testing.T, subject string, recipients ...string) {
	t.Helper()
	s.mx.WaitIdle(t)
	s.inbox.Expect(t, subject, recipients...)
}

// eximPRDR sends a message with PRDR, and checks each recipient's reply.
func eximPRDR(c *lab.Client, message string, recipientsAndReplies ...string) lab.Reply {
	c.Mail(eximSender, "PRDR").Expect("250")
	for pair := range slices.Chunk(recipientsAndReplies, 2) {
		c.Rcpt(pair[0]).Expect("250")
	}
	c.Data(message).Expect("353")
	for pair := range slices.Chunk(recipientsAndReplies, 2) {
		c.Read().Expect(pair[1])
	}
	return c.Read()
}

// wholeACLs is the wiring that has none of Debian's checks around Postern's.
func wholeACLs(t *testing.T) string { return lab.Contrib(t, "exim/main.conf") }

// offerDSN is off in Debian's Exim.
const offerDSN = "dsn_advertise_hosts = *\n"

func TestEximGate(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{
		Main: "qualify_recipient = mx.example.org", Domains: []string{"mx.example.org"},
	})
	c := s.dial(t)
	for recipient, reply := range map[string]string{
		"a@example.org":                 "250",
		"PostMaster":                    "250",
		"postmaster@mx.example.org":     "530",
		"a@other.example":               "530 5.7.0 Authentication required",
		"a%other.example@example.org":   "530",
		`"a@other.example"@example.org`: "530",
		"@example.org:a@other.example":  "530",
		"a@only-postern.example":        "550 5.7.1 Relay access denied",
		"nobody@example.org":            "550 No such user",
	} {
		c.Try(eximSender, recipient).Expect(reply)
	}
	c.StartTLS().LogIn().Try(eximSender, "a@other.example").Expect("250")
	if d := s.postern.Daemon(lab.Policyd).WaitDecision(t, lab.Login); !d.TLS || d.Port != 25 || d.MTA != "exim" || d.Helo != lab.Helo {
		t.Errorf("logged %+v", d)
	}
	lab.Dial(t, eximTrusted, s.mx.Addr).Try(eximSender, "a@other.example").Expect("250")

	local := s.Command("exim4", "-C", s.mx.Dir+"/exim.conf", "-odi", "-bs")
	local.Stdin = strings.NewReader("HELO here\nMAIL FROM:<root@example.org>\nRCPT TO:<a@other.example>\nDATA\n" + lab.Message("local") + "\n.\nQUIT\n")
	if output, err := local.CombinedOutput(); err != nil {
		t.Fatalf("exim -bs: %v\n%s", err, output)
	}
	s.expectDelivered(t, "local", "a@other.example")
}

func TestEximPRDR(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{})

	transcript, _ := s.Command(proctest.Find(t, "swaks", "swaks"), "--prdr", "--server", s.mx.Addr, "--local-interface", eximStranger,
		"--from", eximSender, "--to", "a@example.org,strict@example.org,later@example.org", "--header", "Subject: swaks spam").Output()
	_, afterData, _ := strings.Cut(string(transcript), " 353 ")
	for _, want := range []string{"250 ", "550 5.7.1 Rejected by policy: strict", "451 4.7.1 Deferred by policy: later", "250 "} {
		var found bool
		if _, afterData, found = strings.Cut(afterData, want); !found {
			t.Fatalf("no %q in its place:\n%s", want, transcript)
		}
	}
	s.expectDelivered(t, "swaks spam", "a@example.org")

	c := s.dial(t)
	eximPRDR(c, lab.Message("no one's spam"), "later@example.org", "451", "strict@example.org", "550")
	eximPRDR(c, lab.Message("dropped spam"), "void@example.org", "250", `"STRICT"@Example.ORG`, "550").Expect("250")
	c.Mail(eximSender, "PRDR").Expect("250")
	c.Rcpt("strict@example.org").Expect("250")
	c.Rcpt("held@example.org").Expect("452 4.5.3")
	c.Data(lab.Message("lone spam")).Expect("550 5.7.1")
	for _, subject := range []string{"no one's spam", "dropped spam", "lone spam"} {
		s.expectDelivered(t, subject)
	}
}

func TestEximSenderRetriesOnlyTheDeferred(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{})
	sender := s.Exim(lab.EximConfig{Hostname: "out.example.net", Text: `acl_smtp_rcpt = accept
begin routers
out:
  driver = manualroute
  route_list = example.org ` + s.mx.IP + ` ; * ` + s.inbox.IP + `
  transport = smtp
begin transports
smtp:
  driver = smtp
  interface = LAB_IP
  hosts_try_prdr = *
begin retry
* * F,1d,1h
`})
	lab.Dial(t, eximStranger, sender.Addr).
		Send(lab.Message("spam"), eximSender, "a@example.org", "strict@example.org", "later@example.org").Expect("250")
	if bounce := s.inbox.Wait(t, eximSender); bounce.Header.Get("X-Failed-Recipients") != "strict@example.org" {
		t.Errorf("the bounce is not for strict alone:\n%s", bounce.Data)
	}
	s.mx.WaitLog(t, "PRDR later@example.org 451")
	s.expectDelivered(t, "spam", "a@example.org")

	s.postern.WritePolicy(eximBase + lab.PolicydAlone)
	s.postern.Daemon(lab.Policyd).Reload(t)
	sender.Drain(t)
	s.expectDelivered(t, "spam", "a@example.org", "later@example.org")
}

func TestEximWithoutPRDR(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{})
	c := s.dial(t)
	c.Mail(eximSender).Expect("250")
	c.Rcpt("nobody-strict@example.org").Expect("550 No such user") // so it splits no one off
	c.Rcpt("a@example.org").Expect("250")
	c.Rcpt("strict@example.org").Expect("452 4.5.3")
	c.Data(lab.Message("spam")).Expect("250")
	c.Send(lab.Message("spam"), eximSender, "strict@example.org").Expect("550 5.7.1 Rejected by policy: strict")
	s.expectDelivered(t, "spam", "a@example.org")
}

func TestEximRoutesEachRecipient(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{
		Main:    wholeACLs(t), // Debian's refuse "|" and "/" in an address
		Rewrite: "old@example.org new@example.org T\n*@example.net $1@new.example F",
	})
	c := s.dial(t)
	for subject, addresses := range map[string][2][]string{
		"one dropped":       {{"Void@example.org", "a@example.org"}, {"a@example.org"}},
		"all dropped":       {{"void@example.org"}, nil},
		"one junked":        {{"junked@example.org", "a@example.org"}, {"junked+Junk@example.org", "a@example.org"}},
		"aliases":           {{"nobody-team@example.org", "nobody-away@example.org"}, {"a@example.org", "b@other.example", "c@other.example"}},
		"a copy":            {{"copied@example.org"}, {"copied@example.org", "archive@example.org"}},
		"rewritten by Exim": {{"old@example.org", "void@example.org"}, {"new@example.org"}},
		"no pipe or file":   {{"|junked@example.org", "/junked@example.org"}, {"|junked+Junk@example.org", "/junked+Junk@example.org"}},
		"no second item":    {{`"junked,:fail:\"#x"@example.org`}, {`junked,:fail:"#x+Junk@example.org`}},
	} {
		c.Send(lab.Message(subject), eximSender, addresses[0]...).Expect("250")
		s.expectDelivered(t, subject, addresses[1]...)
	}
	c.Try(eximSender, "c@other.example").Expect("530")

	c.Send(lab.Message("held"), eximSender, "held@example.org").Expect("250")
	s.mx.WaitLog(t, "Held by policy: suspect")
	s.expectDelivered(t, "held")
	s.postern.Daemon(lab.Policyd).Stop()
	s.Run(t, "exim4", "-C", s.mx.Dir+"/exim.conf", "-M", s.mx.Queue(t)[0].ID)
	s.expectDelivered(t, "held", "held@example.org")
}

func TestEximEditsTheMessage(t *testing.T) {
	s := startEximSite(lab.New(t), `
[[rule]]
action = "replace_sender"
with = "nobody-{local}@example.org"
[[rule]]
action = "header"
header = "X-One: {message.size}"
[[rule]]
action = "header"
header = "X-Two: 2"
[[rule]]
action = "remove_header"
header = "X-Two"
`, lab.WiredEximConfig{})
	const message = "X-Two: old\r\nAuthentication-Results: mx.example.org; dkim=pass\r\nSubject: edited\r\n\r\nOne\r\nTwo\r\n"
	s.dial(t).Send(message, eximSender, "Ann@example.org").Expect("250")
	got := s.inbox.Wait(t, "Ann@example.org")
	if !strings.HasPrefix(got.Data, "X-One: "+strconv.Itoa(len(message))+"\r\nX-Two: 2\r\nReceived: ") ||
		strings.Contains(got.Data, "old") || strings.Contains(got.Data, "dkim=pass") || got.Sender != "nobody-sender@example.org" {
		t.Errorf("from %s:\n%s", got.Sender, got.Data)
	}
}

func TestEximNotifies(t *testing.T) {
	l := lab.New(t, `example.net TXT "v=spf1 ip4:`+eximStranger+` -all"`)
	notices := l.Sink()
	rules := strings.Replace(eximRules, "[message]", "[submit]\nserver = \""+notices.Addr+"\"\nspool = \"spool\"\n[message]\nmixed = \"notify\"", 1)
	s := &eximSite{Lab: l, inbox: l.Sink()}
	s.postern = l.Postern(strings.Replace(eximBase, `"127.0.0.2"`, `"127.0.0.0/29", "127.100.0.0/16"`, 1) + rules + lab.PolicydAlone).Start(lab.Policyd)
	s.mx = l.WiredExim(lab.WiredEximConfig{Postern: s.postern, NextHop: s.inbox.Addr, Main: offerDSN})

	c := s.dial(t)
	c.Mail(eximSender).Expect("250")
	c.Rcpt("a@example.org").Expect("250")
	c.Rcpt("strict@example.org").Expect("250")
	c.Command("RCPT TO:<nobody-strict@example.org> NOTIFY=NEVER").Expect("250")
	c.Data(lab.Message("spam")).Expect("250")
	s.expectDelivered(t, "spam", "a@example.org")
	if notice := notices.Wait(t, eximSender).Data; !strings.Contains(notice, "strict@example.org") || strings.Contains(notice, "nobody-strict") {
		t.Errorf("the notice is not for strict alone:\n%s", notice)
	}
}

func TestEximBehindHAProxy(t *testing.T) {
	balancer := lab.NewIP()
	s := startEximSite(lab.New(t), `
[proxy]
networks = ["`+balancer+`"]
[[rule]]
recipient = "who@example.org"
action = "reject"
reply = "{client.ip} by {peer.proxy}"
`, lab.WiredEximConfig{Main: "hosts_proxy = " + balancer})
	c := lab.Dial(t, eximStranger, s.HAProxy(lab.HAProxyConfig{IP: balancer, Backend: s.mx.Addr}))
	c.Try(eximSender, "who@example.org").Expect("550 5.7.1 " + eximStranger + " by " + balancer)
	c.Try(eximSender, "a@other.example").Expect("530")
	if d := s.postern.Daemon(lab.Policyd).WaitDecision(t, "who@"); d.Client.String() != eximStranger || d.Proxy.String() != balancer {
		t.Errorf("logged %+v", d)
	}
}

func TestEximFindsTheOriginalClient(t *testing.T) {
	for name, main := range map[string]string{"usually": "", "with no Received of its own": `received_header_text = ""`} {
		t.Run(name, func(t *testing.T) {
			s := startEximSite(lab.New(t), `
[[external_relay]]
name = "mx2"
networks = ["`+eximStranger+`"]
hops = 1
[[rule]]
action = "header"
header = "X-Client: {client.ip}"
`, lab.WiredEximConfig{Main: main})
			s.dial(t).Send(lab.Message("relayed", "Received: from a (a [203.0.113.9])\n\tby mx2 (Postfix)", "Received: from b (b [192.0.2.1]) by a"),
				eximSender, "a@example.org").Expect("250")
			if got := s.inbox.Wait(t, "a@example.org").Header.Get("X-Client"); got != "203.0.113.9" {
				t.Errorf("the client is %q", got)
			}
		})
	}
}

func TestEximKeepsTextAsText(t *testing.T) {
	s := startEximSite(lab.New(t), `
[[rule]]
recipient = "echo@example.org"
action = "reject"
reply = "{client.login}"
[[rule]]
action = "header"
when = 'header("Subject") startsWith client.helo && header("X-Last") == "seen"'
header = "X-Seen: {client.helo} | {client.login} | {sender.local}"
`, lab.WiredEximConfig{Main: "helo_accept_junk_hosts = *"})
	const (
		hostile = `${run{/bin/false}}:"\n$pid}`
		broken  = "\naction=relay\n\nsasl_username=x"
		escaped = `\naction=relay\n\nsasl_username=x` // as Exim keeps a login
	)
	c := s.dial(t).Hello(hostile)
	c.Try(eximSender, "a@other.example").Expect("530")
	c.Auth(hostile+broken, lab.Password).Expect("235")
	c.Try(eximSender, "echo@example.org").Expect("550 5.7.1 " + hostile + escaped)
	c.Send(lab.Message(hostile+"=?utf-8?q?=0D=0AX-Forged:_1?=", "X-Nul: \x00", "X-Last: seen"), `"${run{x}}:"@example.net`, "a@example.org").Expect("250")

	header := s.inbox.Wait(t, "a@example.org").Header
	want := hostile + " | " + hostile + escaped + " | ${run{x}}:"
	if got := strings.Join(strings.Fields(header.Get("X-Seen")), " "); got != want || header.Get("X-Forged") != "" {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if d := s.postern.Daemon(lab.Policyd).WaitDecision(t, `"stage":"message"`); d.Helo != hostile || d.Login != hostile+escaped {
		t.Errorf("logged %+v", d)
	}
}

func TestEximCutHeadersNeverPass(t *testing.T) {
	const backup = "127.0.0.10"
	s := startEximSite(lab.New(t), eximRules+"[[external_relay]]\nname = 'mx2'\nnetworks = ['"+backup+"']\nhops = 1\n", lab.WiredEximConfig{})
	padding := func(size int) string { return strings.Repeat("X-Padding: "+strings.Repeat("x", 88)+"\n", size/100) }
	c := s.dial(t)
	c.Send(padding(60_000)+lab.Message("whole"), eximSender, "strict@example.org").Expect("250")
	c.Send(padding(70_000)+lab.Message("hidden spam"), eximSender, "strict@example.org").Expect("552 5.3.4")
	c.Send("Subject: long\n"+strings.Repeat(" and longer\n", 7000)+" spam\n\n", eximSender, "strict@example.org").Expect("552 5.3.4")
	relayed := "Received: from a (a [203.0.113.9]) by mx2 (Postfix)\n" + padding(70_000) + lab.Message("relayed")
	lab.Dial(t, backup, s.mx.Addr).Send(relayed, eximSender, "strict@example.org").Expect("250")
	s.expectDelivered(t, "relayed", "strict+Junk@example.org")
	c.Send(padding(70_000)+lab.Message("unread", "Authentication-Results: mx.example.org; dkim=pass"), eximSender, "a@example.org").Expect("250")
	if got := s.inbox.Wait(t, "a@example.org").Header.Get("Authentication-Results"); got != "" {
		t.Errorf("a forged result behind the cut was delivered: %s", got)
	}
}

func TestEximPassesItsScannersResults(t *testing.T) {
	s := startEximSite(lab.New(t), `
[check.spam]
type = "spamd"
server = "127.0.0.1:10049"
[[rule]]
recipient = "strict@example.org"
when = "check.spam.hit && check.spam.score > 5"
action = "reject"
reply = "{check.spam.text}"
[check.virus]
type = "clamd"
server = "127.0.0.1:10049"
[[rule]]
recipient = "clean@example.org"
when = "check.virus.hit"
action = "reject"
reply = "{check.virus.text}"
`, lab.WiredEximConfig{Main: `POSTERN_SCAN = scan
spamd_address = LAB_IP 783
av_scanner = cmdline:/bin/echo Found-Eicar %s:Found:Found-([A-Za-z]+)`, ACLs: `
scan:
  accept  condition = ${if !def:h_X-Score:}
          spam = nobody:true
  require acl = postern_result spam yes $h_X-Score: $h_Subject:
  accept  malware = *
          acl = postern_result virus yes 0 $malware_name
`})
	c := s.dial(t)
	eximPRDR(c, lab.Message("two ${words}", "X-Score: 5.5"),
		"a@example.org", "250", "strict@example.org", "550 5.7.1 two ${words}", "clean@example.org", "550 5.7.1 Eicar").Expect("250")
	eximPRDR(s.dial(t), lab.Message("spamd is down"), "a@example.org", "45", "strict@example.org", "45")
	s.mx.WaitLog(t, "all spamd servers failed")
	c.Send(lab.Message("low", "X-Score: -1.5"), eximSender, "strict@example.org").Expect("250")
	c.Send(lab.Message("nonsense", "X-Score: NaN"), eximSender, "strict@example.org").Expect("451")
}

func TestEximSignsAndVerifies(t *testing.T) {
	l := lab.New(t, "lost._domainkey.example.org SERVFAIL")
	s := startEximSite(l, "[message]\nauthentication_results = true\n", lab.WiredEximConfig{})
	var keys string
	for selector, kind := range map[string]dkim.KeyType{"rsa": dkim.RSA, "ed": dkim.Ed25519} {
		key, err := dkim.GenerateKey(kind, 2048)
		if err != nil {
			t.Fatal(err)
		}
		pem, pemErr := key.PEM()
		signer, err := dkim.NewSigner(lab.Domain, selector, key)
		if err := errors.Join(pemErr, err, l.DNS.Add(signer.ZoneLine())); err != nil {
			t.Fatal(err)
		}
		keys = filepath.Dir(l.WriteFile("keys/"+selector+".pem", string(pem)))
		l.WriteFile("keys/gone.pem", string(pem))
		l.WriteFile("keys/lost.pem", string(pem))
	}
	signer := l.WiredExim(lab.WiredEximConfig{Postern: s.postern, Hostname: "out.example.org", NextHop: s.mx.Addr, Transports: `
  dkim_domain = ${if and{{or{{def:authenticated_id}{!def:sender_host_address}}}{eqi{${domain:$h_From:}}{example.org}}}{example.org}}
  dkim_selector = rsa : ed : gone : lost
  dkim_private_key = ` + keys + `/$dkim_selector.pem`})
	const message = "From: ann@example.org\nSubject: signed\n\nText\n"
	lab.Dial(t, eximStranger, signer.Addr).Send(message, lab.Login, "stranger@example.org").Expect("250")
	lab.Dial(t, eximStranger, signer.Addr).LogIn().Send(message, lab.Login, "a@example.org").Expect("250")
	if got := s.inbox.Wait(t, "stranger@example.org").Header.Get("DKIM-Signature"); got != "" {
		t.Errorf("a stranger's mail was signed: %s", got)
	}
	signed := s.inbox.Wait(t, "a@example.org")
	s.dial(t).Send(signed.Data+"More text\r\n", lab.Login, "altered@example.org").Expect("250")
	for recipient, results := range map[string][]string{
		"a@example.org":       {"pass.*s=rsa", "pass.*s=ed", "permerror.*s=gone", "temperror.*s=lost"},
		"altered@example.org": {"fail.*s=rsa", "fail.*s=ed"},
	} {
		got := s.inbox.Wait(t, recipient).Header.Get("Authentication-Results")
		for _, result := range results {
			if !regexp.MustCompile("dkim=" + strings.Replace(result, ".", "[^;]", 1)).MatchString(got) {
				t.Errorf("%s: no %s in %s", recipient, result, got)
			}
		}
	}
}

func TestEximFromOnesOwnACLs(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{
		Main: "acl_smtp_rcpt = own_rcpt\nacl_smtp_data_prdr = own_prdr\nacl_smtp_data = own_data",
		ACLs: `
own_rcpt:
  accept  local_parts = abuse
  require acl = postern_rcpt
  require verify = recipient
  accept  message = relay=$acl_m_postern_relay
own_prdr:
  deny    local_parts = picky
  require acl = postern_prdr
  accept
own_data:
  require acl = postern_data
  accept
`})
	c := s.dial(t)
	c.Try(eximSender, "a@other.example").Expect("530 5.7.0")
	c.Send(lab.Message("spam"), eximSender, "later@example.org").Expect("451 4.7.1")
	c.Send(lab.Message("exempt"), eximSender, "void@example.org", "abuse@example.org").Expect("250")
	eximPRDR(c, lab.Message("picked spam"), "picky@example.org", "550", "strict@example.org", "550 5.7.1", "a@example.org", "250").Expect("250")
	s.expectDelivered(t, "exempt", "abuse@example.org")
	s.expectDelivered(t, "picked spam", "a@example.org")

	c.LogIn().Mail(eximSender).Expect("250")
	c.Rcpt("a@other.example").Expect("250 relay=yes")
	c.Rcpt("a@example.org").Expect("250 relay=no")
}

func TestEximHalfWiredDefers(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{Main: "acl_smtp_data_prdr = accept"})
	eximPRDR(s.dial(t), lab.Message("spam"), "a@example.org", "250", "strict@example.org", "250").Expect("451")
	s.postern.Daemon(lab.Policyd).WaitLine(t, "acl_smtp_data_prdr must call postern_prdr")
}

func TestEximAcrossARestart(t *testing.T) {
	s := startEximSite(lab.New(t), eximRules, lab.WiredEximConfig{})
	c := s.dial(t)
	c.Mail(eximSender).Expect("250")
	c.Rcpt("strict@example.org").Expect("250")
	s.postern.Daemon(lab.Policyd).Kill()
	c.Rcpt("a@example.org").Expect("451 4.3.5")
	s.postern.Start(lab.Policyd)
	c.Rcpt("a@example.org").Expect("451 4.3.0")
	c.Data(lab.Message("spam")).Expect("451 4.3.0")
	c.Send(lab.Message("spam"), eximSender, "strict@example.org").Expect("550")
}

// answerExim stands in for policyd. It gives each request what answer holds
// then, and for "late" waits until Exim has gone.
func answerExim(t *testing.T, answer *atomic.Value) (socket string) {
	l, err := net.Listen("tcp", lab.NewIP()+":0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			_, _ = io.Copy(io.Discard, conn)
			if text := answer.Load().(string); text == "late" {
				context.AfterFunc(t.Context(), func() { _ = conn.Close() })
			} else {
				_, _ = io.WriteString(conn, text)
				_ = conn.Close()
			}
		}
	}()
	return "inet:" + l.Addr().String()
}

func TestEximDefersOnABadAnswer(t *testing.T) {
	l := lab.New(t)
	var answer atomic.Value
	macros := "POSTERN_SOCKET = " + answerExim(t, &answer) + "\n"
	mx := l.WiredExim(lab.WiredEximConfig{NextHop: l.Sink().Addr, Main: macros})
	for _, bad := range []string{
		"", "action=OK\n\n", "action=DUNNO\n\n", "action=relay", "action=relay routes=YQ", "action=relay routes=Y end\n\n",
		"action=refuse end\n\n", "action=refuse reply=MjUwIE9L end\n\n", "${if eq{}{}{action=relay end}}", "\x00action=relay end\n\n",
	} {
		c := lab.Dial(t, eximStranger, mx.Addr)
		answer.Store(bad)
		c.Try(eximSender, "a@other.example").Expect("451")
		for _, parameter := range []string{"BODY=7BIT", "PRDR"} {
			answer.Store("action=accept end\n\n")
			c.Mail(eximSender, parameter).Expect("250")
			c.Rcpt("a@example.org").Expect("250")
			c.Rcpt("b@example.org").Expect("250")
			answer.Store(bad)
			reply := c.Data(lab.Message("garbled"))
			if parameter == "PRDR" {
				c.Read().Expect("45")
				reply = c.Read()
			}
			reply.Expect("45")
		}
	}
	answer.Store("late")
	impatient := l.WiredExim(lab.WiredEximConfig{Main: macros + "POSTERN_RCPT_TIMEOUT = 1s"})
	lab.Dial(t, eximStranger, impatient.Addr).Try(eximSender, "a@example.org").Expect("451 4.3.5")
}
