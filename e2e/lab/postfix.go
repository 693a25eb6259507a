package lab

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/testkit/postmaptest"
)

// PostfixConfig describes a Postfix. Left empty, it is Debian's "Internet Site",
// which takes mail for [Domain] from anyone, relays for 127.0.0.1 and for [Login],
// and retries only when its queue is flushed.
type PostfixConfig struct {
	IP       string   // from NewIP, if a policy must name it first
	Hostname string   // default: Hostname
	Postern  *Postern // whom the wiring asks
	Wiring   []string // files in contrib/postfix
	NextHop  string   // host:port for all mail; default: each domain's MX
	Settings string   // more lines for main.cf and master.cf, which win over the wiring's
}

// postfixInternetSite is what the package's postinst adds to its main.cf files,
// given the default answers and Domain as the mail name.
const postfixInternetSite = `
smtpd_relay_restrictions = permit_mynetworks permit_sasl_authenticated defer_unauth_destination
myhostname = {hostname}
alias_maps = hash:{dir}/aliases
alias_database = hash:{dir}/aliases
myorigin = {dir}/mailname
mydestination = $myhostname, ` + Domain + `, localhost.$mydomain, localhost
relayhost =
mynetworks = 127.0.0.0/8 [::ffff:127.0.0.0]/104 [::1]/128
mailbox_size_limit = 0
recipient_delimiter = +
inet_interfaces = all
inet_protocols = all
`

// postfixDifferences is all that the lab changes. docs/testing.md must give the
// reason for each line that is not a path, a log or a retry timer.
const postfixDifferences = `
queue_directory = {dir}/queue
data_directory = {dir}/data
meta_directory = {dir}
smtpd_tls_cert_file = ` + CertificateFile + `
smtpd_tls_key_file = ` + CertificateFile + `
maillog_file = {dir}/log/mainlog
maillog_file_prefixes = {dir}
queue_run_delay = 1h
minimal_backoff_time = 1h
maximal_backoff_time = 1h

mynetworks = 127.0.0.1/32
smtp_bind_address = {ip}
relayhost = {nexthop}
local_transport = smtp:{nexthop}
local_recipient_maps =
smtpd_sasl_auth_enable = yes
smtpd_authorized_xclient_hosts = 127.0.0.0/8
`

// Postfix starts a Postfix. It runs the master daemon itself, because the checks
// in "postfix start" take seconds.
func (l *Lab) Postfix(c PostfixConfig) *MTA {
	l.t.Helper()
	m := l.newMTA("postfix", c.IP)
	name := filepath.Base(m.Dir)
	l.mkdir(name+"/log", 0)
	l.mkdir(name+"/queue/pid", 0)
	l.mkdir(name+"/data", postfixID)
	for _, queue := range strings.Fields("active bounce corrupt defer deferred flush hold incoming maildrop private public saved trace") {
		l.mkdir(name+"/queue/"+queue, postfixID)
	}
	l.furnishChroot(name + "/queue")
	l.WriteFile(name+"/mailname", Domain+"\n")
	l.WriteFile(name+"/dynamicmaps.cf", readFile(l.t, postmaptest.Unpacked()+"/etc/postfix/dynamicmaps.cf"))

	var text string
	for _, file := range []string{"main.cf.debian", "main.cf.tls", "master.cf.dist"} {
		text += readFile(l.t, "/usr/share/postfix/"+file)
	}
	text += strings.NewReplacer("{dir}", m.Dir, "{ip}", m.IP, "{hostname}", cmp.Or(c.Hostname, Hostname),
		"{nexthop}", postfixNextHop(c.NextHop)).Replace(postfixInternetSite + postfixDifferences)
	for _, file := range c.Wiring {
		text += c.Postern.Rewire(Contrib(l.t, "postfix/"+file))
	}
	for file, lines := range sortPostfixLines(text+c.Settings, m.IP) {
		// Postfix waits for a file that was written in the last second to settle.
		must(l.t, os.Chtimes(l.WriteFile(name+"/"+file, lines), time.Time{}, time.Now().Add(-time.Hour)))
	}
	l.Run(l.t, "postalias", "-c", m.Dir, "hash:"+l.WriteFile(name+"/aliases", "postmaster: root\n"))

	m.daemon = []string{"/usr/lib/postfix/sbin/master", "-d", "-c", m.Dir}
	m.flush = []string{"postqueue", "-c", m.Dir, "-f"}
	m.queue = m.postfixQueue
	m.Start()
	m.WaitLog(l.t, "daemon started") // every listener is open
	return m
}

// furnishChroot copies in what Debian's start script does, and the logins.
func (l *Lab) furnishChroot(queue string) {
	l.t.Helper()
	l.WriteFile(queue+"/etc/resolv.conf", readFile(l.t, l.dir+"/resolv.conf"))
	for _, file := range []string{"/etc/hosts", "/etc/nsswitch.conf", "/etc/services", saslDatabase} {
		l.WriteFile(queue+file, readFile(l.t, file))
	}
}

func postfixNextHop(addr string) string {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return addr
	}
	return fmt.Sprintf("[%s]:%s", host, port)
}

var (
	postfixEntry     = regexp.MustCompile(`(?m)^[^\s#].*(\n[ \t].*)*`) // a line and its continuations
	postfixParameter = regexp.MustCompile(`^([\w-]+)\s*=`)
	postfixService   = regexp.MustCompile(`^\S+\s*\S*`) // its name and type
	postfixListener  = regexp.MustCompile(`^(?:\S+:)?(\w+\s+inet\s)`)
)

// sortPostfixLines deals entries out to main.cf and master.cf, and moves every
// listener to ip. An entry replaces any earlier one for its parameter or service.
func sortPostfixLines(text, ip string) map[string]string {
	type key struct{ file, name string }
	var order []key
	entries := map[key]string{}
	for _, entry := range postfixEntry.FindAllString(text, -1) {
		var k key
		if match := postfixParameter.FindStringSubmatch(entry); match != nil {
			k = key{"main.cf", match[1]}
		} else {
			entry = postfixListener.ReplaceAllString(entry, ip+":$1")
			k = key{"master.cf", strings.Join(strings.Fields(postfixService.FindString(entry)), " ")}
		}
		if entries[k] == "" {
			order = append(order, k)
		}
		entries[k] = entry
	}
	files := map[string]string{}
	for _, k := range order {
		files[k.file] += entries[k] + "\n"
	}
	return files
}

func (m *MTA) postfixQueue(t testing.TB) []Queued {
	t.Helper()
	var queue []Queued
	for line := range strings.Lines(m.lab.Run(t, "postqueue", "-c", m.Dir, "-j")) {
		var entry struct {
			Queue      string `json:"queue_name"`
			ID         string `json:"queue_id"`
			Sender     string
			Recipients []struct{ Address string }
		}
		must(t, json.Unmarshal([]byte(line), &entry))
		q := Queued{ID: entry.ID, Sender: strings.TrimPrefix(entry.Sender, "MAILER-DAEMON"), Held: entry.Queue == "hold"}
		for _, recipient := range entry.Recipients {
			q.Recipients = append(q.Recipients, recipient.Address)
		}
		queue = append(queue, q)
	}
	return queue
}
