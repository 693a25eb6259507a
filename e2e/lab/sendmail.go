package lab

import (
	"cmp"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// SendmailConfig describes a sendmail that takes mail for [Domain], knows
// [Login], and retries only when its queue is flushed.
type SendmailConfig struct {
	IP       string   // from NewIP, if a policy must name it first
	Hostname string   // default: Hostname
	Postern  *Postern // if set, contrib/sendmail/postern.m4 is included
	NextHop  string   // host:port for all mail
	Settings string   // more lines for sendmail.mc
}

// m4's quotes are written ‘ and ' here, since Go's raw strings hold no backtick.
const sendmailMC = `include(‘/usr/share/sendmail/cf/m4/cf.m4')
OSTYPE(‘linux')
define(‘confDOMAIN_NAME', ‘{hostname}')
define(‘QUEUE_DIR', ‘{dir}/queue')
define(‘confPID_FILE', ‘{dir}/pid')
define(‘STATUS_FILE', ‘{dir}/statistics')
define(‘ALIAS_FILE', ‘')
define(‘confTO_IDENT', ‘0')
define(‘confDONT_PROBE_INTERFACES', ‘true')
define(‘confQUEUE_LA', ‘1000')
define(‘confREFUSE_LA', ‘1000')
define(‘confDONT_BLAME_SENDMAIL', ‘GroupReadableSASLDBFile,GroupReadableKeyFile')
define(‘confAUTH_MECHANISMS', ‘PLAIN')
define(‘confCACERT_PATH', ‘{dir}')
define(‘confCACERT', ‘{dir}/certificate.pem')
define(‘confSERVER_CERT', ‘{dir}/certificate.pem')
define(‘confSERVER_KEY', ‘{dir}/certificate.pem')
define(‘confDH_PARAMETERS', ‘none')
define(‘SMART_HOST', ‘esmtp:[{nexthost}]')
define(‘LOCAL_RELAY', ‘esmtp:[{nexthost}]')
define(‘ESMTP_MAILER_ARGS', ‘TCP $h {nextport}')
FEATURE(‘no_default_msa')
FEATURE(‘nocanonify')
FEATURE(‘accept_unresolvable_domains')
DAEMON_OPTIONS(‘Name=MTA, Addr={ip}, Port=25')
CLIENT_OPTIONS(‘Addr={ip}')
RELAY_DOMAIN(‘` + Domain + `')
`

// Sendmail starts a sendmail.
func (l *Lab) Sendmail(c SendmailConfig) *MTA {
	l.t.Helper()
	m := l.newMTA("sendmail", c.IP)
	name := filepath.Base(m.Dir)
	l.mkdir(name+"/log", 0)
	l.mkdir(name+"/queue", 0)
	certificate, err := os.ReadFile(CertificateFile)
	must(l.t, err)
	must(l.t, os.WriteFile(m.Dir+"/certificate.pem", certificate, 0o600)) // it refuses a key that others can read
	host, port, err := net.SplitHostPort(c.NextHop)
	must(l.t, err)

	mc := strings.NewReplacer("‘", "`", "{dir}", m.Dir, "{ip}", m.IP, "{hostname}", cmp.Or(c.Hostname, Hostname),
		"{nexthost}", host, "{nextport}", port).Replace(sendmailMC) + c.Settings + "\n"
	if c.Postern != nil {
		mc += "include(`" + l.WriteFile(name+"/postern.m4", c.Postern.Rewire(Contrib(l.t, "sendmail/postern.m4"))) + "')\n"
	}
	mc += "MAILER(`local')\nMAILER(`smtp')\n"
	config := l.WriteFile(name+"/sendmail.cf", l.Run(l.t, "m4", l.WriteFile(name+"/sendmail.mc", mc)))

	const sendmail = "/usr/libexec/sendmail/sendmail"
	m.daemon = []string{sendmail, "-C", config, "-X", m.logFile, "-bD"}
	m.flush = []string{sendmail, "-C", config, "-X", m.logFile, "-q"}
	m.queue = m.sendmailQueue
	m.Start()
	return m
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
