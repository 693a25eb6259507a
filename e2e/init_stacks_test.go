package e2e_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// stack is a Postfix with a setup of its operator's own, which postern init wires.
type stack struct {
	*lab.Lab
	postfixSite
}

// startStack takes lines for main.cf and master.cf, in which {ip} is the server's address.
func startStack(l *lab.Lab, settings string) *stack {
	s, ip := &stack{Lab: l}, lab.NewIP()
	s.inbox = l.Sink()
	s.mx = l.Postfix(lab.PostfixConfig{IP: ip, NextHop: s.inbox.Addr, Settings: strings.ReplaceAll(settings, "{ip}", ip)})
	return s
}

// init returns the policy and the lines to paste.
func (s *stack) init(t *testing.T) (policy, lines string) {
	t.Helper()
	s.postern = s.Postern("")
	lines = s.postern.Run(t, "init", "--postfix-dir", s.mx.Dir, "--state-dir", filepath.Dir(s.postern.Config))
	text, err := os.ReadFile(s.postern.Config)
	if err != nil {
		t.Fatal(err)
	}
	return string(text), lines
}

// paste does as the quick start says.
func (s *stack) paste(t *testing.T, lines string) {
	t.Helper()
	t.Logf("init printed:\n%s", lines)
	s.mx.WaitIdle(t)
	s.mx.Stop()
	s.Run(t, "sh", "-ec", `postconf -c "$0" -# $(grep -o '^[a-z_]*' "$1")
		cat "$1" >>"$0/main.cf"
		touch -d '1 hour ago' "$0"/*.cf
		sed -n 's/^# run: //p' "$1" | sh -e
		touch -d '1 hour ago' "$0"/*.cf
		: >"$0/log/mainlog"`, s.mx.Dir, s.WriteFile("postern.cf", lines))
	if said, _ := s.Command("postconf", "-c", s.mx.Dir, "-n").CombinedOutput(); strings.Contains(string(said), "warning") {
		t.Errorf("postconf complains:\n%s", said)
	}
	s.mx.Start()
	s.mx.WaitLog(t, "daemon started")
}

// wire starts Postern on init's policy, as edit leaves it, and pastes init's lines.
func (s *stack) wire(t *testing.T, edit ...string) {
	t.Helper()
	policy, lines := s.init(t)
	s.postern.WritePolicy(strings.NewReplacer(edit...).Replace(policy))
	s.paste(t, s.postern.Start(lab.Serve).Rewire(lines))
}

// beforeAndAfter tells a story without Postern, and again with it.
func (s *stack) beforeAndAfter(t *testing.T, story func(t *testing.T, stage string)) {
	t.Helper()
	story(t, "before")
	s.wire(t)
	story(t, "after")
}

// expectFlow sends a message that must arrive once and, with Postern, be judged once.
func (s *stack) expectFlow(t *testing.T, client *lab.Client, sender, recipient string) lab.Delivery {
	t.Helper()
	client.Send(lab.Message(recipient), sender, recipient).Expect("250")
	s.expectDelivered(t, recipient, recipient)
	if t.Failed() {
		t.FailNow()
	}
	if s.postern != nil {
		daemon, about := s.postern.Daemon(lab.Serve), fmt.Sprintf(`"recipient":%q`, recipient)
		daemon.WaitLine(t, about, `"stage":"message"`)
		for _, verdict := range []string{`"stage":"message"`, `"door":"policyd"`} {
			if lines := daemon.Lines(about, verdict); len(lines) > 1 {
				t.Errorf("%s was judged more than once:\n%s", recipient, strings.Join(lines, ""))
			}
		}
	}
	return s.inbox.Wait(t, recipient)
}

// startOtherFilter stands for another maker's policy server or milter. It refuses
// mail from or to NAME.example, and as a milter adds the header X-NAME.
func startOtherFilter(l *lab.Lab, program lab.Program, name, addr string) string {
	policy := fmt.Sprintf("%s[%s]\nlisten = 'inet:%s'\n[[rule]]\nname = '%s'\nsender = '%[4]s.example'\naction = 'reject'\n", officePolicy, program, addr, name)
	policy += fmt.Sprintf("[[rule]]\nname = '%s, to'\nrecipient = '%[1]s.example'\naction = 'reject'\n", name)
	if program == lab.Milterd {
		policy += fmt.Sprintf("[[rule]]\naction = 'header'\nheader = 'X-%s: seen'\n", name)
	}
	other := l.Postern("")
	other.WriteFile("postern.toml", policy)
	other.Start(program)
	return "inet:" + addr
}

// The filter in these is the shortest there is: the hop leads straight to the return port.
func TestInitLeavesAContentFiltersReturnPortAlone(t *testing.T) {
	t.Parallel()
	const hop = "scan unix - - y - - smtp\n"
	for name, settings := range map[string]string{
		"with no restrictions of its own": "content_filter = scan:[{ip}]:10025\n" +
			"10025 inet n - y - - smtpd -o content_filter= -o mynetworks=127.0.0.0/8\n",
		"with a recipient list, and no milters": `content_filter = scan:[{ip}]:10025
smtpd_recipient_restrictions = permit_mynetworks, permit_sasl_authenticated, reject_unauth_destination, check_sender_access inline:{bad.example=REJECT}
10025 inet n - y - - smtpd -o content_filter= -o mynetworks=127.0.0.0/8 -o smtpd_delay_reject=no
  -o smtpd_client_restrictions=permit_mynetworks,reject -o smtpd_recipient_restrictions=permit_mynetworks,reject
  -o receive_override_options=no_unknown_recipient_checks,no_milters
`,
		"two of them, and the filter in master.cf": `smtp inet n - y - - smtpd -o content_filter=scan:[{ip}]:10025
submission inet n - y - - smtpd -o content_filter=scan:[{ip}]:10027
10025 inet n - y - - smtpd -o mynetworks=127.0.0.0/8 -o smtpd_recipient_restrictions=permit_mynetworks,reject
10027 inet n - y - - smtpd -o mynetworks=127.0.0.0/8
`,
	} {
		t.Run(name, func(t *testing.T) {
			s := startStack(lab.New(t), hop+"submission inet n - y - - smtpd\n"+settings)
			s.beforeAndAfter(t, func(t *testing.T, stage string) {
				in := s.expectFlow(t, lab.Dial(t, strangerIP, s.mx.Addr), outsideSender, stage+"@example.org")
				out := s.expectFlow(t, lab.Dial(t, strangerIP, s.mx.Port(587)).LogIn(), lab.Login, stage+"@other.example")
				if len(in.Header["Received"]) != 2 || len(out.Header["Received"]) != 2 {
					t.Errorf("%s: mail went past the filter:\n%s\n%s", stage, in.Data, out.Data)
				}
			})
			lab.Dial(t, strangerIP, s.mx.Addr).Try(outsideSender, outsideRecipient).Expect("530")
		})
	}
}

const owners = "smtpd_sender_login_maps = inline:{ann@example.org=ann@example.org, bob@example.org=bob@example.org}\n"

func TestInitKeepsWhatEachPortRefuses(t *testing.T) {
	l := lab.New(t)
	quota := startOtherFilter(l, lab.Policyd, "quota", lab.NewIP()+":12340")
	signer := startOtherFilter(l, lab.Milterd, "signer", lab.NewIP()+":8891")
	s := startStack(l, owners+strings.NewReplacer("QUOTA", quota, "SIGNER", signer).Replace(`
milter_default_action = accept
mua_restrictions = reject_sender_login_mismatch, check_policy_service QUOTA, permit_sasl_authenticated, reject
submission inet n - y - - smtpd -o smtpd_tls_security_level=encrypt -o smtpd_milters=SIGNER
  -o smtpd_relay_restrictions= -o smtpd_recipient_restrictions=permit_sasl_authenticated,reject
  -o { smtpd_sender_restrictions = reject_sender_login_mismatch, check_policy_service QUOTA }
submissions inet n - y - - smtpd -o smtpd_tls_wrappermode=yes -o smtpd_recipient_restrictions=$mua_restrictions
2525 inet n - y - - smtpd -o smtpd_client_restrictions=permit_sasl_authenticated,reject
  -o { smtpd_recipient_restrictions = reject_sender_login_mismatch, check_policy_service QUOTA }
`))
	ports := map[string]func() *lab.Client{
		"587":  func() *lab.Client { return lab.Dial(t, strangerIP, s.mx.Port(587)).StartTLS() },
		"465":  func() *lab.Client { return lab.DialTLS(t, strangerIP, s.mx.Port(465)) },
		"2525": func() *lab.Client { return lab.Dial(t, strangerIP, s.mx.Port(2525)) },
	}
	s.beforeAndAfter(t, func(t *testing.T, stage string) {
		for port, dial := range ports {
			dial().Try(outsideSender, "bob@example.org").Expect("5")
			if reply := dial().Try(outsideSender, outsideRecipient); reply.Code < 400 {
				t.Errorf("%s, port %s: a stranger may relay", stage, port)
			}
			client := dial().LogIn()
			client.Try("bob@example.org", outsideRecipient).Expect("553", "not owned by user")
			client.Try(lab.Login, "full@quota.example").Expect("550", "quota")
			d := s.expectFlow(t, client, lab.Login, stage+port+"@other.example")
			if signed := d.Header.Get("X-signer") != ""; signed != (port == "587") {
				t.Errorf("%s, port %s: the other milter saw it: %t", stage, port, signed)
			}
		}
	})
	s.postern.Daemon(lab.Serve).Stop()
	lab.Dial(t, strangerIP, s.mx.Port(2525)).Try(lab.Login, outsideRecipient).Expect("451")
}

// Ahead of permit_sasl_authenticated, a restriction in the relay list is for outgoing mail.
func TestInitKeepsARestrictionOnRelayedMail(t *testing.T) {
	t.Parallel()
	const relay = "smtpd_relay_restrictions = permit_mynetworks, reject_sender_login_mismatch, permit_sasl_authenticated, reject_unauth_destination\n"
	for name, recipient := range map[string]string{
		"the other list is free": "",
		"both lists are in use":  "smtpd_recipient_restrictions = permit_mynetworks, permit_sasl_authenticated, reject_unauth_destination, reject_non_fqdn_sender\n",
	} {
		t.Run(name, func(t *testing.T) {
			s := startStack(lab.New(t), owners+relay+recipient)
			s.beforeAndAfter(t, func(t *testing.T, stage string) {
				client := lab.Dial(t, strangerIP, s.mx.Addr).LogIn()
				client.Try("bob@example.org", outsideRecipient).Expect("553", "not owned by user")
				s.expectFlow(t, client, lab.Login, stage+"@other.example")
				s.expectFlow(t, lab.Dial(t, "127.0.0.1", s.mx.Addr), "bob@example.org", stage+"-own@other.example")
				s.expectFlow(t, lab.Dial(t, strangerIP, s.mx.Addr), outsideSender, stage+"@example.org")
			})
			probe(t, s.Lab, s.postern, s.mx.Addr).passes()
		})
	}
}

func TestInitWorksBehindPostscreenAndBesideOtherFilters(t *testing.T) {
	l := lab.New(t)
	grey := startOtherFilter(l, lab.Policyd, "grey", lab.NewIP()+":10023")
	scanner := startOtherFilter(l, lab.Milterd, "scanner", lab.NewIP()+":11332")
	s := startStack(l, strings.NewReplacer("GREY", grey, "SCANNER", scanner, "DOWN", lab.NewIP()).Replace(`
smtp inet n - y - 1 postscreen
smtpd pass - - y - - smtpd
postscreen_cache_map = internal:cache
postscreen_cache_cleanup_interval = 0
postscreen_access_list = cidr:{{127.0.0.66 reject}, {127.0.0.0/8 permit}}
postscreen_denylist_action = drop
scanner = SCANNER
smtpd_milters = $scanner, inet:DOWN:8893
milter_default_action = accept
smtpd_policy_service_default_action = DUNNO
smtpd_policy_service_try_limit = 1
smtpd_recipient_restrictions = permit_mynetworks, permit_sasl_authenticated, reject_unauth_destination,
  check_policy_service GREY, check_policy_service inet:DOWN:10031
`))
	s.beforeAndAfter(t, func(t *testing.T, stage string) {
		lab.Connect(t, "127.0.0.66", s.mx.Addr).Read().Expect("521")
		client := lab.Dial(t, strangerIP, s.mx.Addr)
		client.Try("a@grey.example", "bob@example.org").Expect("550", "grey")
		client.Try("a@scanner.example", "bob@example.org").Expect("550", "scanner")
		expectHeader(t, s.expectFlow(t, client, outsideSender, stage+"@example.org"), "X-Scanner", "seen")
	})
	probe(t, l, s.postern, s.mx.Addr, "--recipient", "bob@example.org").passes()

	// The others may be passed over while they are down, but Postern may not.
	s.postern.Daemon(lab.Serve).Stop()
	lab.Dial(t, strangerIP, s.mx.Addr).Try(outsideSender, "bob@example.org").Expect("451")
}

// No other test uses the sandbox's 127.0.0.1, so the usual ports are free there.
func TestInitMovesAsideForPostfwd(t *testing.T) {
	l := lab.New(t)
	postfwd := startOtherFilter(l, lab.Policyd, "postfwd", "127.0.0.1:10040")
	s := startStack(l, "smtpd_recipient_restrictions = check_policy_service "+postfwd+"\n")
	_, lines := s.init(t)
	s.postern.Start(lab.Serve)
	s.paste(t, lines)

	client := lab.Dial(t, strangerIP, s.mx.Addr)
	client.Try("a@postfwd.example", "bob@example.org").Expect("550", "postfwd")
	s.expectFlow(t, client, outsideSender, "carol@example.org")
	probe(t, l, s.postern, s.mx.Addr, "--recipient", "bob@example.org").passes()

	again := l.Command(lab.Binary(t, lab.Serve), "init", "--postfix-dir", s.mx.Dir, "--config", filepath.Join(t.TempDir(), "again.toml"))
	if said, err := again.CombinedOutput(); err == nil || !strings.Contains(string(said), "wired to Postern already") {
		t.Errorf("a second init gave %v:\n%s", err, said)
	}
}

func TestShippedSubmissionKeepsLoginsToTheirOwnAddresses(t *testing.T) {
	l := lab.New(t)
	postern := l.Postern(officePolicy + lab.BothDoors).Start(lab.Serve)
	mx := l.Postfix(lab.PostfixConfig{Postern: postern, Wiring: []string{"policy.cf", "milter.cf", "master-submission.cf"}, Settings: owners})
	client := lab.Dial(t, strangerIP, mx.Port(587)).StartTLS().LogIn()
	client.Try("bob@example.org", outsideRecipient).Expect("553", "not owned by user")
	client.Try(lab.Login, outsideRecipient).Expect("250")
}
