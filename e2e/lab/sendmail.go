package lab

import (
	"cmp"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/postmaptest"
)

// SendmailConfig describes Debian's sendmail as a gateway that takes mail for
// [Domain], knows [Login], and retries only when its queue is flushed. Every client
// but 127.0.0.1 waits a second for the greeting, and may connect ten times.
type SendmailConfig struct {
	IP       string   // from NewIP, if a policy must name it first
	Hostname string   // default: Hostname
	Postern  *Postern // if set, contrib/sendmail/postern.m4 is included
	NextHop  string   // host:port for all mail
	Settings string   // more lines for sendmail.mc
	Access   string   // more lines for the access table, such as FrequentClients
	Aliases  string   // the text of /etc/mail/aliases
	Syslog   bool     // start an rsyslogd for it; see MTA.LogFile
}

// FrequentClients is for the access table of a sendmail whose story has more
// sessions than Debian allows a stranger. It lifts that limit and the wait for
// the greeting.
const FrequentClients = "GreetPause:127 0\nClientRate:127 0\n"

// sendmailDifferences is all that the lab adds to sendmail.mc. docs/testing.md must
// give the reason for each line that is not a path. m4's quotes are written
// ‘ and ' here, since Go's raw strings hold no backtick.
const sendmailDifferences = `define(‘QUEUE_DIR', ‘{dir}/queue')
define(‘confPID_FILE', ‘{dir}/pid')
define(‘confCONTROL_SOCKET_NAME', ‘{dir}/control')
define(‘STATUS_FILE', ‘{dir}/statistics')
define(‘confDEAD_LETTER_DROP', ‘{dir}/dead.letter')

define(‘confDOMAIN_NAME', ‘{hostname}')
CLIENT_OPTIONS(‘Addr={ip}')
RELAY_DOMAIN(‘` + Domain + `')
define(‘SMART_HOST', ‘esmtp:[{nexthost}]')
define(‘LOCAL_RELAY', ‘esmtp:[{nexthost}]')
define(‘ESMTP_MAILER_ARGS', ‘TCP $h {nextport}')
FEATURE(‘accept_unresolvable_domains')
define(‘confQUEUE_LA', ‘1000')
define(‘confREFUSE_LA', ‘1000')
define(‘confAUTH_MECHANISMS', ‘PLAIN')
define(‘confDONT_BLAME_SENDMAIL', defn(‘confDONT_BLAME_SENDMAIL')‘,GroupReadableSASLDBFile')
define(‘confCACERT_PATH', ‘{dir}')
define(‘confCACERT', ‘{dir}/certificate.pem')
define(‘confSERVER_CERT', ‘{dir}/certificate.pem')
define(‘confSERVER_KEY', ‘{dir}/certificate.pem')
define(‘confDH_PARAMETERS', ‘none')
`

const sendmailBinary = "/usr/libexec/sendmail/sendmail"

// Sendmail starts a sendmail.
func (l *Lab) Sendmail(c SendmailConfig) *MTA {
	l.t.Helper()
	m := l.newMTA("sendmail", c.IP)
	name := filepath.Base(m.Dir)
	l.mkdir(name+"/log", 0)
	l.mkdir(name+"/queue", 0)
	// It refuses a key that others can read.
	must(l.t, os.Chmod(l.WriteFile(name+"/certificate.pem", readFile(l.t, CertificateFile)), 0o600))
	for file, text := range map[string]string{
		"local-host-names": "localhost\n" + cmp.Or(c.Hostname, Hostname) + "\n",
		"service.switch":   readFile(l.t, postmaptest.Unpacked()+"/etc/mail/service.switch"),
		"aliases":          c.Aliases,
		"trusted-users":    "",
		"m4/dialup.m4":     "",
		"m4/provider.m4":   "",
	} {
		l.WriteFile(name+"/"+file, text)
	}
	config := l.WriteFile(name+"/sendmail.cf", l.Run(l.t, "m4", l.WriteFile(name+"/sendmail.mc", m.sendmailMC(c))))

	// The table trusts all of 127.0.0.0/8, where the lab's strangers are too.
	access := substitute(l.t, readFile(l.t, "/usr/share/sendmail/examples/db/access"), ":127\t", ":127.0.0.1\t")
	l.Run(l.t, "sh", "-c", `/usr/libexec/sendmail/makemap -C "$0" -r hash "$1" <"$1" && `+sendmailBinary+` -C "$0" -bi`,
		config, l.WriteFile(name+"/access", access+c.Access+"\n"))

	if c.Syslog {
		m.startSyslog()
	}
	m.daemon = m.Wrapped(sendmailBinary, "-C", config, "-X", m.logFile, "-bD")
	m.flush = m.Wrapped(sendmailBinary, "-C", config, "-X", m.logFile, "-q")
	m.queue = m.sendmailQueue
	m.Start()
	return m
}

// sendmailMC returns Debian's sendmail.mc, with m.Dir in place of /etc/mail.
func (m *MTA) sendmailMC(c SendmailConfig) string {
	t := m.lab.t
	t.Helper()
	host, port, err := net.SplitHostPort(c.NextHop)
	must(t, err)
	added := strings.NewReplacer("‘", "`", "{dir}", m.Dir, "{ip}", m.IP, "{hostname}", cmp.Or(c.Hostname, Hostname),
		"{nexthost}", host, "{nextport}", port).Replace(sendmailDifferences) + c.Settings + "\n"
	if c.Postern != nil {
		wiring := c.Postern.Rewire(Contrib(t, "sendmail/postern.m4"))
		added += "include(`" + m.lab.WriteFile(filepath.Base(m.Dir)+"/postern.m4", wiring) + "')\n"
	}

	mc := readFile(t, "/usr/share/sendmail/cf/debian/sendmail.mc")
	// The package's update_mc makes this one change on a new machine.
	mc = substitute(t, mc, "dnl undefine(`confHOST_STATUS_DIRECTORY')", "undefine(`confHOST_STATUS_DIRECTORY')")
	mc = substitute(t, mc, "/etc/mail/", m.Dir+"/")
	mc = substitute(t, mc, "Addr=127.0.0.1", "Addr="+m.IP)
	mc = substitute(t, mc, "\nMAILER_DEFINITIONS\n", "\n"+added+"MAILER_DEFINITIONS\n")
	return "define(`MAIL_SETTINGS_DIR', `" + m.Dir + "/')dnl\n" + mc
}

// sendmailQueue reads the control files: qfID, or hfID once quarantined.
func (m *MTA) sendmailQueue(t testing.TB) []Queued {
	t.Helper()
	paths, err := filepath.Glob(m.Dir + "/queue/[qh]f*")
	must(t, err)
	var queue []Queued
	for _, path := range paths {
		control, err := os.ReadFile(path)
		if os.IsNotExist(err) { // delivered meanwhile
			continue
		}
		must(t, err)
		file := filepath.Base(path)
		q := Queued{ID: file[2:], Held: file[0] == 'h'}
		for line := range strings.Lines(string(control)) {
			switch line[0] {
			case 'S':
				q.Sender = strings.Trim(strings.TrimPrefix(line[1:], "MAILER-DAEMON"), "<>\n")
			case 'R':
				_, recipient, _ := strings.Cut(line, ":") // after its flags
				q.Recipients = append(q.Recipients, strings.Trim(recipient, "<>\n"))
			}
		}
		queue = append(queue, q)
	}
	return queue
}
