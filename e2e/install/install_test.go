package install_test

import (
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

const (
	stranger = "127.0.0.9"
	sender   = "sender@example.net"
	debName  = "postern_1.2.3_" + runtime.GOARCH + ".deb"
	newDeb   = "/run/dist/" + debName

	// addRules is the operator's first edit of the packaged policy.
	addRules = `sed -i 's/^local_domains.*/local_domains = "example.org"/' ` + policy + `
		printf '%s\n' '[[destination]]' 'match = "picky@example.org"' '[[destination.rule]]' 'name = "no invoices"' \
			"when = 'header(\"Subject\") contains \"invoice\"'" 'action = "reject"' 'reply = "550 5.7.1 No invoices"' >>` + policy

	// quickMake uses the build cache of make build, and does not compress.
	quickMake = "make -C /run/source RELEASE_FLAGS= DPKG_DEB_COMPRESSOR_TYPE=none "
)

// site is a Postfix, and the mailboxes behind it.
type site struct {
	*lab.MTA
	inbox *lab.Sink
}

// The subtests take turns, because the default policy has fixed ports.
func TestInstall(t *testing.T) {
	l := lab.New(t, `example.net TXT "v=spf1 ip4:`+stranger+` -all"`)
	proctest.Find(t, "systemd-analyze", "systemd")
	must(t, os.MkdirAll(work, 0o755))
	t.Cleanup(func() { _ = os.RemoveAll(work) })
	cloneCheckout(t)

	// Port 25 is wired as contrib has it. Port 2525 is chrooted, as in Debian.
	inbox := l.Sink()
	mx := site{inbox: inbox, MTA: l.Postfix(lab.PostfixConfig{
		Wiring: []string{"policy.cf", "milter.cf"}, NextHop: inbox.Addr,
		Settings: `2525 inet n - y - - smtpd
  -o smtpd_sasl_auth_enable=no
  -o smtpd_milters=unix:postern/milterd.sock
  -o { smtpd_recipient_restrictions = check_policy_service unix:postern/policyd.sock, reject_unauth_destination }
`})}
	t.Run("make install", func(t *testing.T) { testMakeInstall(t, mx) })
	t.Run("deb", func(t *testing.T) { testDeb(t, mx) })
	t.Run("port taken", testDebWherePostfwdListens)
	t.Run("upgrade", func(t *testing.T) { testUpgrade(t, l) })
	t.Run("unedited policy", testUpgradeOfUneditedPolicy)
	t.Run("rpm", func(t *testing.T) { testRPM(t, mx) })
}

func testMakeInstall(t *testing.T, mx site) {
	const units = "/usr/local/lib/systemd/system/"
	const install = quickMake + "install"
	m := newBuilder(t)
	m.boot()
	m.sh("umask 077; " + install)
	m.expect("git -C /run/source status --porcelain --ignored", "")
	m.expectInstalled("/usr/local", units)

	m.sh("systemctl enable --now postern@policyd postern@milterd")
	expectClosedGate(t, mx.Addr)
	expectPage(t, "http://127.0.0.1:10045/metrics", `postern_decisions_total{action="reject",door="policyd",rule="relay gate",stage="rcpt"} 2`)
	expectPage(t, "http://127.0.0.1:10046/metrics", `postern_build_info{daemon="milterd",`)
	expectPage(t, "http://127.0.0.1:10046/readyz", "ready")
	m.sh(addRules + "; systemctl restart postern@policyd postern@milterd")
	mx.expectMainJob(t, mx.Addr)
	m.reload("postern@milterd", `"msg":"reloaded"`)

	// Over running daemons, and with a program that is built already.
	m.sh("echo '# mine' >>" + policy + "; cp /usr/local/bin/postern /run/mine; " + install + " BINARY=/run/mine")
	m.expect("tail -1 "+policy, "# mine")
	m.stop("postern@policyd")
	m.stop("postern@milterd")

	m.sh("rm -r /etc/postern; " + install + " BINARY=/run/mine PREFIX=/opt/p; " + install + " BINARY=/run/mine DESTDIR='/run/a stage'")
	m.expect("grep ExecStart= /opt/p/lib/systemd/system/postern.service", "ExecStart=/opt/p/bin/postern serve --config /opt/p"+policy)
	m.sh("cmp /opt/p" + policy + " '/run/a stage'" + policy + "; test ! -e /etc/postern")
}

// newDebianMachine returns a machine with the clone's package as newDeb.
func newDebianMachine(t *testing.T) *machine {
	t.Helper()
	m := newMachine(t)
	if _, err := os.Stat(clone + "/dist/" + debName); err != nil {
		newBuilder(t).sh(quickMake + "deb DEB_ARCHS=" + runtime.GOARCH)
	}
	m.share(clone+"/dist", "/run/dist")
	return m
}

func testDeb(t *testing.T, mx site) {
	m := newDebianMachine(t)
	m.sharePostfix(mx.MTA)
	m.boot()

	m.sh("dpkg -i " + newDeb)
	m.expectInstalled("/usr", "/lib/systemd/system/")
	m.expect("systemctl is-enabled postern; systemctl is-active postern", "enabled\nactive")
	expectClosedGate(t, mx.Addr)

	// The operator moves to the sockets that the file suggests. A reload cannot do
	// that, and says so only in the log.
	m.sh(addRules + `; sed -i '/:1004[01]"/d; s/^# listen/listen/' ` + policy + `
		printf '%s\n' '[[rule]]' 'name = "one a day"' 'action = "limit"' 'limit = { by = "client.ip", max = 1, per = "1d" }' \
			"when = 'recipient.address == \"limited@example.org\"'" >>` + policy)
	edited := m.sh("cat " + policy)
	m.reload("postern", "takes a restart")
	m.sh("systemctl restart postern; systemctl disable postern")
	expectClosedGate(t, mx.Port(2525))
	mx.expectMainJob(t, mx.Port(2525))
	send(t, mx.Port(2525), "Hello", "limited@example.org").Expect("250")

	m.expectRestartOnlyIfCheckPasses("dpkg -i "+newDeb, "dpkg -i "+newDeb)
	m.expect("cat "+policy, edited)
	m.expect("systemctl is-enabled postern || true", "disabled")
	try(t, mx.Port(2525), "limited@example.org").Expect("450 4.7.1", "one a day") // the first message still counts

	// In its place, the packaged policy would refuse all mail.
	m.sh("mv " + policy + " /run; dpkg -i " + newDeb + "; test ! -e " + policy + "; mv /run/postern.toml " + policy)

	m.sh("dpkg --remove postern; test -s " + policy + " -a -s /var/lib/postern/state.db")
	m.expect("systemctl is-active postern || true", "inactive")
	m.sh("dpkg --purge postern; test ! -e /etc/postern -a ! -e /var/lib/postern -a ! -e /var/spool/postfix/postern")
}

// The daemon must not lie in wait for the port of a policy server that the MTA still asks.
func testDebWherePostfwdListens(t *testing.T) {
	postfwd, err := net.Listen("tcp", "127.0.0.1:10040")
	must(t, err)
	defer func() { _ = postfwd.Close() }()
	m := newDebianMachine(t)
	m.boot()
	if said := m.sh("dpkg -i " + newDeb); !strings.Contains(said, `"postern init" chooses other ports`) {
		t.Errorf("dpkg says:\n%s", said)
	}
	m.expect("systemctl is-enabled postern || systemctl show --value -p SubState postern | sed s/failed/dead/", "disabled\ndead")
}

// expectRestartOnlyIfCheckPasses runs one upgrade over a faulty policy, and one over the good policy.
func (m *machine) expectRestartOnlyIfCheckPasses(overFaulty, overGood string) {
	m.t.Helper()
	before := m.mainPID()
	m.sh("echo faulty >>" + policy + "; if systemctl reload postern; then exit 1; fi")
	if said := m.sh(overFaulty); !strings.Contains(said, `restarted, because "postern check" fails`) || m.mainPID() != before {
		m.t.Errorf("over a faulty policy, process %s became %s:\n%s", before, m.mainPID(), said)
	}
	m.sh("sed -i '$d' " + policy)
	if said := m.sh(overGood); m.mainPID() == before {
		m.t.Errorf("over a good policy, there was no restart:\n%s", said)
	}
}

func (m *machine) expectInstalled(prefix, units string) {
	m.t.Helper()
	m.expect("for c in postern policyd milterd relayd; do "+prefix+"/bin/$c --version; done", "postern 1.2.3\npolicyd 1.2.3\nmilterd 1.2.3\nrelayd 1.2.3")
	m.expect("ldd "+prefix+"/bin/postern || true", "not a dynamic executable")
	m.expect("stat -c '%U %G %a' /var/lib/postern "+policy, "postern postern 750\nroot root 644")
	m.sh("postern check")
	m.expect("systemd-analyze verify --man=no --recursive-errors=no "+units+"postern.service "+units+"postern@policyd.service", "")
	m.expect("systemd-analyze verify --man=no --recursive-errors=no "+units+"postern-queue.socket "+units+"postern-queue.service", "")
	m.expect("find /etc/systemd -name 'postern-queue*'", "")                                   // it is off until the operator enables it
	m.sh("systemd-analyze security --offline=yes --threshold=20 " + units + "postern.service") // 2.0 of 10
	m.sh("diff <(sed -n '/^ExecReload/,$p' " + units + "postern.service) <(sed -n '/^ExecReload/,$p' " + units + "postern@.service)")

	share := prefix + "/share/"
	m.sh("cd " + share + "; test -s postern/contrib/postfix/policy.cf -a -x postern/contrib/prometheus/postfix-queue-metrics")
	m.expect("find "+share+"postern ! -perm -o=r", "")
	m.expect(". "+share+`bash-completion/completions/policyd; COMP_WORDS=(postern ser) COMP_CWORD=1; _postern; echo "${COMPREPLY[@]}"`, "serve")
}

// expectMainJob has each recipient get its own verdict, under addRules.
func (s site) expectMainJob(t *testing.T, server string) {
	t.Helper()
	subject := "invoice for " + t.Name()
	send(t, server, subject, "picky@example.org").Expect("550 5.7.1", "No invoices")
	send(t, server, subject, "easy@example.org").Expect("250")
	s.WaitIdle(t)
	s.inbox.Expect(t, subject, "easy@example.org")
}

func send(t *testing.T, server, subject string, recipients ...string) lab.Reply {
	t.Helper()
	client := lab.Dial(t, stranger, server)
	defer client.Close()
	return client.Send(lab.Message(subject), sender, recipients...)
}

func try(t *testing.T, server, recipient string) lab.Reply {
	t.Helper()
	client := lab.Dial(t, stranger, server)
	defer client.Close()
	return client.Try(sender, recipient)
}

// expectClosedGate looks for Postern's reply: Postfix's own refusal is a 554.
func expectClosedGate(t *testing.T, server string) {
	t.Helper()
	for _, source := range []string{stranger, "127.0.0.1"} {
		client := lab.Dial(t, source, server)
		client.Try("a@example.net", "b@other.example").Expect("550 5.7.1", "Relay access denied")
		client.Close()
	}
}

func expectPage(t *testing.T, url, want string) {
	t.Helper()
	reply, err := http.Get(url)
	must(t, err)
	defer func() { _ = reply.Body.Close() }()
	if page, _ := io.ReadAll(reply.Body); reply.StatusCode != http.StatusOK || !strings.Contains(string(page), want) {
		t.Errorf("%s: want %s in %s\n%s", url, want, reply.Status, page)
	}
}
