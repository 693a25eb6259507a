package e2e_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/emersion/go-smtp"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/testca"
)

// remoteWorld is the rest of the Internet. Each domain's first MX is dead.
type remoteWorld struct {
	*lab.Lab
	t        *testing.T
	ca       *testca.CA
	caFile   string
	policyIP string
	policies *testca.PolicyHost
	inbox    *lab.Sink // behind the remotes that are real MTAs
	modes    string    // lines for [outbound.domains]
}

func newRemoteWorld(t *testing.T) *remoteWorld {
	t.Helper()
	l := lab.New(t, "dead.example A "+lab.NewIP())
	w := &remoteWorld{Lab: l, t: t, ca: testca.New(t), policyIP: lab.NewIP(), inbox: l.Sink()}
	w.caFile, _ = w.ca.Write(t, filepath.Dir(l.WriteFile("README", "")), "ca")
	w.policies = w.ca.StartPolicyHost(w.policyIP + ":443")
	return w
}

func (w *remoteWorld) publish(lines ...string) {
	w.t.Helper()
	if err := w.DNS.Add(lines...); err != nil {
		w.t.Fatal(err)
	}
}

// domain sets up NAME.example. Its mode is an entry in our policy, or
// "mta-sts:MX" for a policy of its own, or "" for neither.
func (w *remoteWorld) domain(name, mode, mx string) {
	w.t.Helper()
	name += ".example"
	w.publish(name+" MX 5 dead.example", name+" MX 10 "+mx)
	if allowed, ok := strings.CutPrefix(mode, "mta-sts:"); ok {
		w.policies.Publish(name, testca.Policy("enforce", allowed))
		w.publish("_mta-sts."+name+` TXT "v=STSv1; id=1"`, "mta-sts."+name+" A "+w.policyIP)
	} else if mode != "" {
		w.modes += fmt.Sprintf("%q = %q\n", name, mode)
	}
}

// smtpSink starts Postfix's smtp-sink, which has no TLS, and returns its name.
func (w *remoteWorld) smtpSink(name string, options ...string) string {
	w.t.Helper()
	ip := lab.NewIP()
	w.Start("smtp-sink", append(options, "-u", "nobody", ip+":25", "50")...).WaitListening("tcp", ip+":25")
	w.publish(name + ".mx.example A " + ip)
	return name + ".mx.example"
}

// postfix starts a remote with a certificate for good.mx.example and no staple.
// It is also misnamed.mx.example and other.mx.example.
func (w *remoteWorld) postfix(settings ...string) *lab.MTA {
	w.t.Helper()
	cert, key := w.ca.Issue("good.mx.example").Write(w.t, filepath.Dir(w.caFile), "postfix")
	remote := w.Postfix(lab.PostfixConfig{Hostname: "good.mx.example", NextHop: w.inbox.Addr, Settings: fmt.Sprintf(
		"relay_domains = static:all\nsmtpd_tls_key_file = %s\nsmtpd_tls_cert_file = %s\n%s", key, cert, strings.Join(settings, ""))})
	w.publish("good.mx.example A "+remote.IP, "misnamed.mx.example A "+remote.IP, "other.mx.example A "+remote.IP)
	return remote
}

// stapledExim starts a remote that serves what "postern ocsp fetch" wrote.
func (w *remoteWorld) stapledExim() string {
	w.t.Helper()
	const name = "stapled.mx.example"
	w.ca.StartResponder()
	cert, key := w.ca.Issue(name).Write(w.t, filepath.Dir(w.caFile), "exim")
	w.Run(w.t, lab.Binary(w.t, lab.Serve), "ocsp", "fetch", "--cert", cert, "--issuer", w.caFile, "--out", cert+".der")
	remote := w.Exim(lab.EximConfig{Hostname: name, Text: fmt.Sprintf(`tls_certificate = %s
tls_privatekey = %s
tls_ocsp_file = %[1]s.der
acl_smtp_rcpt = accept
begin routers
all:
  driver = manualroute
  route_list = * %[3]s
  self = send
  transport = smtp
begin transports
smtp:
  driver = smtp
`, cert, key, w.inbox.IP)})
	w.publish(name + " A " + remote.IP)
	return name
}

// faultyTLS starts a remote whose TLS is what no MTA can be made to serve. It
// takes all mail, so a client that wrongly goes on is seen to deliver.
func (w *remoteWorld) faultyTLS(name string, config func(*testca.Cert) *tls.Config) string {
	w.t.Helper()
	name += ".mx.example"
	ip := lab.NewIP()
	server := smtp.NewServer(smtp.BackendFunc(func(*smtp.Conn) (smtp.Session, error) { return takesAll{}, nil }))
	server.Domain, server.TLSConfig = name, config(w.ca.Issue(name))
	listener := listenAsMX(w.t, ip)
	go func() { _ = server.Serve(listener) }()
	w.publish(name + " A " + ip)
	return name
}

func listenAsMX(t *testing.T, ip string) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", ip+":25")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

type takesAll struct{}

func (takesAll) Mail(string, *smtp.MailOptions) error { return nil }
func (takesAll) Rcpt(string, *smtp.RcptOptions) error { return nil }
func (takesAll) Reset()                               {}
func (takesAll) Logout() error                        { return nil }

func (takesAll) Data(r io.Reader) error {
	_, err := io.Copy(io.Discard, r)
	return err
}

// tlsDomains sets up a domain for each way in which a mode is met or missed.
func (w *remoteWorld) tlsDomains() {
	w.t.Helper()
	w.postfix()
	plain := w.smtpSink("plain")
	w.domain("plain", "", plain)
	w.domain("broken-tls", "", w.faultyTLS("broken", func(*testca.Cert) *tls.Config { return &tls.Config{} }))
	w.domain("no-tls", "require-tls", plain) // its failure must not hold up that host's other mail
	w.domain("any-name", "require-tls", "other.mx.example")
	w.domain("verified", "verify", "good.mx.example")
	w.domain("misnamed", "verify", "misnamed.mx.example")
	w.domain("sts", "mta-sts:*.mx.example", "good.mx.example")
	w.domain("sts-no-tls", "mta-sts:*.mx.example", w.smtpSink("sts"))
	w.domain("sts-outside", "mta-sts:elsewhere.example", "good.mx.example")
	w.domain("sts-partly", "mta-sts:dead.example", w.smtpSink("unlisted"))
	w.domain("stapled", "require-ocsp", w.stapledExim())
	w.domain("no-staple", "require-ocsp", w.faultyTLS("bare", func(c *testca.Cert) *tls.Config {
		return &tls.Config{Certificates: []tls.Certificate{c.TLS(nil)}}
	}))
	for _, answer := range []testca.Answer{testca.Revoked, testca.Expired} {
		w.domain(string(answer), "require-ocsp", w.faultyTLS(string(answer), func(c *testca.Cert) *tls.Config {
			return &tls.Config{Certificates: []tls.Certificate{c.TLS(w.ca.Staple(c, answer))}}
		}))
	}
}

func (w *remoteWorld) start(sections string) *lab.Postern {
	w.t.Helper()
	return w.Postern(fmt.Sprintf("hostname = %q\nlocal_domains = %q\n%s\n[outbound]\nca_file = %q\nmta_sts_allow_private = true\n[outbound.domains]\n%s",
		lab.Hostname, lab.Domain, sections, w.caFile, w.modes)).Start(lab.Serve)
}

// relayingPostfix sends through relayd. Its bounces go to the world's inbox.
func (w *remoteWorld) relayingPostfix(p *lab.Postern, settings ...string) *lab.MTA {
	return w.Postfix(lab.PostfixConfig{Postern: p, Wiring: []string{"relayd.cf", "master-relayd.cf"},
		Settings: "local_transport = smtp:[" + w.inbox.IP + "]\n" + strings.Join(settings, "")})
}

const (
	relaydSection = "[relayd]\nlisten = \"inet:127.0.0.1:10025\"\n"
	mapSection    = lab.PolicydAlone + "socketmap = \"inet:127.0.0.1:10042\"\n"
)

// expectOutcomes sends one message to two users at each NAME.example, and flushes
// nothing. Each user's line in the log must match the pattern, and whoever was
// deferred must still be in the queue.
func expectOutcomes(t *testing.T, mta *lab.MTA, patterns map[string]string) {
	t.Helper()
	var recipients, deferred []string
	for _, name := range slices.Sorted(maps.Keys(patterns)) {
		recipients = append(recipients, "a@"+name+".example", "b@"+name+".example")
	}
	lab.Dial(t, "127.0.0.1", mta.Addr).Send(lab.Message("outbound"), "ann@example.org", recipients...).Expect("250")
	for _, recipient := range recipients {
		outcome := regexp.MustCompile(fmt.Sprintf(`(?m)(to=<%s>.* status=| (=>|->|==|\*\*) %[1]s ).*`, regexp.QuoteMeta(recipient)))
		var line string
		proctest.WaitFor(t, "an outcome for "+recipient, func() bool {
			line = outcome.FindString(mta.Log())
			return line != ""
		})
		if want := patterns[strings.TrimSuffix(recipient[2:], ".example")]; !regexp.MustCompile(want).MatchString(line) {
			t.Errorf("got  %s\nwant %s", line, want)
		}
		if strings.Contains(line, "status=deferred") || strings.HasPrefix(line, " == ") {
			deferred = append(deferred, recipient)
		}
	}
	waitQueuedFor(t, mta, deferred...)
}

const sentByRelayd = `status=sent \(250 2\.0\.0 Message accepted by remote MX\)`

func TestOutboundRelaydKeepsItsStatusContract(t *testing.T) {
	w := newRemoteWorld(t)
	want := map[string]string{"taken": sentByRelayd}
	w.domain("taken", "", w.smtpSink("taken"))
	for stage, command := range map[string]string{"rcpt": "rcpt", "data-command": "data", "data-final": "."} {
		for class, how := range map[string]struct{ option, code string }{"transient": {"-r", "450"}, "permanent": {"-f", "500"}} {
			name := stage + "-" + class
			w.domain(name, "", w.smtpSink(name, how.option, command))
			want[name] = fmt.Sprintf(`status=deferred .* 451 4\.4\.0 Delivery deferred for retry \(stage=%s, class=remote-%s, upstream=%s\)`, stage, class, how.code)
		}
	}
	w.domain("hangs-up", "", w.smtpSink("hangs-up", "-q", "."))
	want["hangs-up"] = `status=deferred .*\(stage=data-final, class=remote-transient, upstream=none\)`
	w.domain("all-dead", "", "dead.example")
	w.publish("null-mx.example MX 0 .", "no-mx.example A "+w.inbox.IP)
	want["all-dead"] = `status=deferred .* 451 4\.4\.0 Outbound MX temporarily unavailable`
	want["null-mx"], want["no-mx"] = want["all-dead"], sentByRelayd

	p := w.start(relaydSection)
	expectOutcomes(t, w.relayingPostfix(p), want)
	w.inbox.Expect(t, "outbound", "a@no-mx.example", "b@no-mx.example")

	// Postfix logs neither of these replies.
	c := lab.Dial(t, "127.0.0.1", p.IP+":10025")
	c.Mail("ann@example.org").Expect("250")
	c.Rcpt("a@taken.example").Expect("250 2.1.5 Recipient accepted for remote delivery")
	c.Rcpt("a@no-mx.example").Expect("452 4.5.3")
}

func TestOutboundRelaydCanBounceAtOnce(t *testing.T) {
	w := newRemoteWorld(t)
	w.domain("typo", "", w.smtpSink("typo", "-f", "rcpt", "-B", "550 5.1.1 No such user"))
	w.domain("busy", "", w.smtpSink("busy", "-r", "rcpt"))
	expectOutcomes(t, w.relayingPostfix(w.start(relaydSection+`permanent = "bounce"`)), map[string]string{
		"typo": `status=bounced .* 550 5\.1\.1 No such user`, "busy": `status=deferred .*upstream=450`,
	})
}

func TestOutboundRelaydEnforcesEachMode(t *testing.T) {
	w := newRemoteWorld(t)
	w.tlsDomains()
	const unmet = `status=deferred .* 451 4\.7\.5 Outbound TLS policy defer: .*`
	expectOutcomes(t, w.relayingPostfix(w.start(relaydSection)), map[string]string{
		"plain": sentByRelayd, "broken-tls": sentByRelayd, "any-name": sentByRelayd, "verified": sentByRelayd,
		"sts": sentByRelayd, "stapled": sentByRelayd,
		"no-tls": unmet + "STARTTLS", "misnamed": unmet + "certificate", "sts-no-tls": unmet + "STARTTLS", "sts-outside": unmet + "MTA-STS",
		"sts-partly": unmet + "MTA-STS",
		"no-staple":  unmet + "staple", "revoked": unmet + ": .*revoked", "expired": unmet + ": .*expired",
	})
	for _, name := range []string{"any-name", "verified", "sts", "stapled"} {
		if d := w.inbox.Wait(t, "a@"+name+".example"); !strings.Contains(strings.ToUpper(d.Header.Get("Received")), "ESMTPS") {
			t.Errorf("the remote got it in plain text:\n%s", d.Data)
		}
	}
}

func TestOutboundMapMakesPostfixDefer(t *testing.T) {
	w := newRemoteWorld(t)
	w.tlsDomains()
	mx := w.Postfix(lab.PostfixConfig{Postern: w.start(mapSection), Wiring: []string{"tls-policy.cf"}, Settings: "smtp_tls_CAfile = " + w.caFile})
	const sent, noTLS, noPolicy = "status=sent", "status=deferred .*TLS is required", "status=deferred .*client TLS configuration problem"
	expectOutcomes(t, mx, map[string]string{
		"plain": sent, "any-name": sent, "verified": sent, "sts": sent,
		"no-tls": noTLS, "sts-no-tls": noTLS, "misnamed": "status=deferred .*certificate not verified",
		"sts-outside": noPolicy, "stapled": noPolicy, // Postfix cannot check a staple
	})
}

// mappedExim has the outbound files where the docs put them on Debian.
func (w *remoteWorld) mappedExim(p *lab.Postern) *lab.MTA {
	w.t.Helper()
	contrib := func(name string) string { return lab.Contrib(w.t, "exim/"+name) }
	return w.WiredExim(lab.WiredEximConfig{
		Postern: p, WithoutACLs: true, Main: "POSTERN_IGNORED_HOSTS = 0.0.0.0\n" + contrib("events.conf"),
		Files: map[string]string{
			"conf.d/router/060_postern_routing": contrib("routing.router"),
			"conf.d/router/190_postern_tls":     contrib("tls.router"),
			"conf.d/transport/40_postern":       contrib("outbound.transport") + "  tls_verify_certificates = " + w.caFile + "\n",
		},
	})
}

func TestOutboundMapMakesEximDefer(t *testing.T) {
	w := newRemoteWorld(t)
	w.tlsDomains()
	w.modes += fmt.Sprintf("%q = \"require-tls\"\n", w.smtpSink("hop")) // a route's own next hop counts
	events := w.WriteFile("events/log", "")
	p := w.start(mapSection + fmt.Sprintf("[events]\nfile = %q\n", events) + `[[destination]]
match      = "routed.example"
deliver_to = "smtp:[hop.mx.example]"`)
	const sent, encrypted, noTLS, failed = "^ [=-]> ", "^ [=-]> .* X=TLS", "^ == .*TLS session is required", "^ == .*TLS session"
	expectOutcomes(t, w.mappedExim(p), map[string]string{
		"plain": sent, "broken-tls": sent, "any-name": encrypted, "verified": encrypted, "sts": encrypted, "stapled": encrypted,
		"no-tls": noTLS, "sts-no-tls": noTLS, "routed": noTLS, "misnamed": failed, "sts-outside": "^ == .*MTA-STS policy",
		"sts-partly": `^ == .*defer \(-58\)`, "no-staple": failed, "revoked": failed, "expired": failed,
	})
	proctest.WaitFor(t, "an event from the shipped transport", func() bool {
		text, _ := os.ReadFile(events)
		return strings.Contains(string(text), "a@verified.example")
	})
}

func TestOutboundMapMakesMailWaitWhilePosternIsDown(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"Postfix", "Exim"} {
		t.Run(name, func(t *testing.T) {
			w := newRemoteWorld(t)
			w.publish("inbox.example A " + w.inbox.IP)
			p := w.start(mapSection)
			p.Daemon(lab.Serve).Stop()
			var mx *lab.MTA
			if name == "Exim" {
				mx = w.mappedExim(p)
			} else {
				mx = w.Postfix(lab.PostfixConfig{Postern: p, Wiring: []string{"tls-policy.cf"}})
			}
			expectOutcomes(t, mx, map[string]string{"inbox": "status=deferred|^ == "})
			p.Start(lab.Serve)
			mx.Drain(t)
			w.inbox.Expect(t, "outbound", "a@inbox.example", "b@inbox.example")
		})
	}
}

func TestOutboundRelaydKilledInMidDataLosesNothing(t *testing.T) {
	w := newRemoteWorld(t)
	remote, slowIP := w.postfix(takesLargeMail), lab.NewIP()
	w.publish("slow.mx.example A " + slowIP)
	w.domain("slow", "", "slow.mx.example")
	midway, killed := make(chan struct{}), make(chan struct{})
	go forwardWithAPause(listenAsMX(t, slowIP), remote.Addr, midway, killed)
	p := w.start(relaydSection)
	mx := w.relayingPostfix(p, takesLargeMail)

	// It is larger than the sockets' buffers, so relayd cannot have sent its end.
	body := strings.Repeat(strings.Repeat("x", 998)+"\n", 12_000) + "The end\n"
	lab.Dial(t, "127.0.0.1", mx.Addr).Send(lab.Message("large")+body, "ann@example.org", "a@slow.example").Expect("250")
	proctest.WaitFor(t, "the message to be under way", func() bool {
		select {
		case <-midway:
			return true
		default:
			return false
		}
	})
	p.Daemon(lab.Serve).Kill()
	close(killed)
	remote.WaitLog(t, "lost connection after DATA")
	mx.WaitLog(t, "status=deferred")
	waitQueuedFor(t, mx, "a@slow.example")

	p.Start(lab.Serve)
	mx.Drain(t)
	remote.WaitIdle(t)
	w.inbox.Expect(t, "large", "a@slow.example")
	if d := w.inbox.Wait(t, "a@slow.example"); !strings.HasSuffix(d.Data, strings.ReplaceAll(body, "\n", "\r\n")) {
		t.Errorf("the message arrived changed, with %d bytes", len(d.Data))
	}
}

// forwardWithAPause passes connections on to addr. After 100 kB of the first it
// closes paused, and waits for resume.
func forwardWithAPause(listener net.Listener, addr string, paused chan<- struct{}, resume <-chan struct{}) {
	for first := true; ; first = false {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		if server, err := net.Dial("tcp", addr); err == nil {
			go func() { _, _ = io.Copy(client, server) }()
			if first {
				_, _ = io.CopyN(server, client, 100_000)
				close(paused)
				<-resume
			}
			_, _ = io.Copy(server, client)
			_ = server.Close()
		}
		_ = client.Close()
	}
}
