package install_test

import (
	"io"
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
	// quickMake uses the build cache of make build, and does not compress.
	quickMake = "make -C /run/source RELEASE_FLAGS= DPKG_DEB_COMPRESSOR_TYPE=none "
)

// The subtests take turns, because the default policy has fixed ports.
func TestInstall(t *testing.T) {
	l := lab.New(t)
	proctest.Find(t, "systemd-analyze", "systemd")
	must(t, os.MkdirAll(work, 0o755))
	t.Cleanup(func() { _ = os.RemoveAll(work) })
	cloneCheckout(t)

	// Port 25 is wired as contrib has it. Port 2525 is chrooted, as in Debian.
	mx := l.Postfix(lab.PostfixConfig{
		Wiring: []string{"policy.cf", "milter.cf"}, NextHop: l.Sink().Addr,
		Settings: `2525 inet n - y - - smtpd
  -o smtpd_sasl_auth_enable=no
  -o smtpd_milters=unix:postern/milterd.sock
  -o { smtpd_recipient_restrictions = check_policy_service unix:postern/policyd.sock, reject_unauth_destination }
`})
	t.Run("make install", func(t *testing.T) { testMakeInstall(t, mx) })
	t.Run("deb", func(t *testing.T) { testDeb(t, mx) })
}

func testMakeInstall(t *testing.T, mx *lab.MTA) {
	const units = "/usr/local/lib/systemd/system/"
	const install = quickMake + "install"
	m := newBuilder(t)
	m.sh("umask 077; " + install)
	m.expect("git -C /run/source status --porcelain --ignored", "")
	m.expectInstalled("/usr/local", units)

	policyd, milterd := m.start(units+"postern@.service", "policyd"), m.start(units+"postern@.service", "milterd")
	expectClosedGate(t, mx.Addr)
	expectPage(t, "http://127.0.0.1:10045/metrics", `postern_decisions_total{action="reject",door="policyd",rule="relay gate",stage="rcpt"} 2`)
	expectPage(t, "http://127.0.0.1:10046/metrics", `postern_build_info{daemon="milterd",`)
	expectPage(t, "http://127.0.0.1:10046/readyz", "ready")
	milterd.reload()

	// Over running daemons, and with a program that is built already.
	m.sh("echo '# mine' >>" + policy + "; cp /usr/local/bin/postern /run/mine; " + install + " BINARY=/run/mine")
	m.expect("tail -1 "+policy, "# mine")
	policyd.stop()
	milterd.stop()

	m.sh("rm -r /etc/postern; " + install + " BINARY=/run/mine PREFIX=/opt/p; " + install + " BINARY=/run/mine DESTDIR='/run/a stage'")
	m.expect("grep ExecStart= /opt/p/lib/systemd/system/postern.service", "ExecStart=/opt/p/bin/postern serve --config /opt/p"+policy)
	m.sh("cmp /opt/p" + policy + " '/run/a stage'" + policy + "; test ! -e /etc/postern")
}

func testDeb(t *testing.T, mx *lab.MTA) {
	const units = "/lib/systemd/system/"
	const makeDeb = quickMake + "deb DEB_ARCHS=" + runtime.GOARCH
	newBuilder(t).sh(makeDeb + "; " + makeDeb + " VERSION=1.2.4")
	m := newMachine(t)
	m.sharePostfix(mx)
	m.share(clone+"/dist", "/run/debs")

	m.sh("dpkg -i /run/debs/postern_1.2.3_*.deb")
	m.expectInstalled("/usr", units)
	m.expect("systemctl --root=/ is-enabled postern", "enabled")
	postern := m.start(units+"postern.service", "")
	expectClosedGate(t, mx.Addr)
	postern.stop()

	// The operator moves to the sockets that the file suggests, and adds a limit.
	m.sh(`sed -i '/:1004[01]"/d; s/^# listen/listen/; s/^local_domains.*/local_domains = "example.org"/' ` + policy + `
		printf '%s\n' '[[rule]]' 'name = "one a day"' 'action = "limit"' 'limit = { by = "client.ip", max = 1, per = "1d" }' >>` + policy + `
		systemctl --root=/ disable postern`)
	edited := m.sh("cat " + policy)
	postern = m.start(units+"postern.service", "")
	expectClosedGate(t, mx.Port(2525))
	client := lab.Dial(t, stranger, mx.Port(2525))
	client.Send(lab.Message("Hello"), "a@example.net", "b@example.org").Expect("250")
	client.Close()
	postern.reload()

	m.sh("dpkg -i /run/debs/postern_1.2.4_*.deb")
	postern.stop()
	m.expect("postern --version", "postern 1.2.4")
	m.expect("cat "+policy, edited)
	m.expect("systemctl --root=/ is-enabled postern || true", "disabled")
	postern = m.start(units+"postern.service", "")
	client = lab.Dial(t, stranger, mx.Port(2525))
	client.Try("a@example.net", "b@example.org").Expect("450 4.7.1", "one a day") // the first message still counts
	client.Close()
	postern.stop()

	m.sh("dpkg --remove postern; test -s " + policy + " -a -s /var/lib/postern/state.db")
	m.sh("dpkg --purge postern; test ! -e /etc/postern -a ! -e /var/lib/postern -a ! -e /var/spool/postfix/postern")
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
