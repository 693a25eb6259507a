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
)

// PostfixConfig describes a Postfix. Left empty, it is one that takes mail for
// [Domain] from anyone, relays for 127.0.0.1 and for [Login], and retries only
// when its queue is flushed.
type PostfixConfig struct {
	IP       string   // from NewIP, if a policy must name it first
	Hostname string   // default: Hostname
	Postern  *Postern // whom the wiring asks
	Wiring   []string // files in contrib/postfix
	NextHop  string   // host:port for all mail; default: each domain's MX
	Settings string   // more lines for main.cf and master.cf, which win over the wiring's
}

const postfixMain = `compatibility_level = 3.6
queue_directory = {dir}/queue
data_directory = {dir}/data
meta_directory = {dir}
maillog_file = {dir}/log/mainlog
maillog_file_prefixes = {dir}
myhostname = {hostname}
myorigin = ` + Domain + `
mydestination = ` + Domain + `
mynetworks = 127.0.0.1/32
inet_interfaces = loopback-only
smtp_bind_address = {ip}
relayhost = {nexthop}
local_transport = smtp:{nexthop}
local_recipient_maps =
alias_maps =
recipient_delimiter = +
message_size_limit = 0
mailbox_size_limit = 0
smtpd_authorized_xclient_hosts = 127.0.0.0/8
smtpd_sasl_auth_enable = yes
smtpd_tls_chain_files = ` + CertificateFile + `
queue_run_delay = 1h
minimal_backoff_time = 1h
maximal_backoff_time = 1h
smtp_connection_cache_on_demand = no
in_flow_delay = 0
smtpd_error_sleep_time = 0
smtpd_soft_error_limit = 1000
smtpd_hard_error_limit = 1000
smtpd_client_connection_count_limit = 0
`

const postfixMaster = `pickup unix n - n 60 1 pickup
cleanup unix n - n - 0 cleanup
qmgr unix n - n 300 1 qmgr
tlsmgr unix - - n 1000? 1 tlsmgr
rewrite unix - - n - - trivial-rewrite
bounce unix - - n - 0 bounce
defer unix - - n - 0 bounce
trace unix - - n - 0 bounce
verify unix - - n - 1 verify
flush unix n - n 1000? 0 flush
proxymap unix - - n - - proxymap
proxywrite unix - - n - 1 proxymap
smtp unix - - n - - smtp
relay unix - - n - - smtp
lmtp unix - - n - - lmtp
showq unix n - n - - showq
error unix - - n - - error
retry unix - - n - - error
discard unix - - n - - discard
anvil unix - - n - 1 anvil
scache unix - - n - 1 scache
postlog unix-dgram n - n - 1 postlogd
smtp inet n - n - - smtpd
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

	text := strings.NewReplacer("{dir}", m.Dir, "{ip}", m.IP, "{hostname}", cmp.Or(c.Hostname, Hostname),
		"{nexthop}", postfixNextHop(c.NextHop)).Replace(postfixMain + postfixMaster)
	for _, file := range c.Wiring {
		text += c.Postern.Rewire(Contrib(l.t, "postfix/"+file))
	}
	for file, lines := range sortPostfixLines(text+c.Settings, m.IP) {
		// Postfix waits for a file that was written in the last second to settle.
		must(l.t, os.Chtimes(l.WriteFile(name+"/"+file, lines), time.Time{}, time.Now().Add(-time.Hour)))
	}

	m.daemon = []string{"/usr/lib/postfix/sbin/master", "-d", "-c", m.Dir}
	m.flush = []string{"postqueue", "-c", m.Dir, "-f"}
	m.queue = m.postfixQueue
	m.Start()
	m.WaitLog(l.t, "daemon started") // every listener is open
	return m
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
	postfixListener  = regexp.MustCompile(`^(?:\S+:)?(\w+\s+inet\s)`)
)

// sortPostfixLines deals entries out to main.cf and master.cf. The last value of
// a parameter is the only one kept, and every listener moves to ip.
func sortPostfixLines(text, ip string) map[string]string {
	var main, master strings.Builder
	parameters := map[string]string{}
	for _, entry := range postfixEntry.FindAllString(text, -1) {
		if match := postfixParameter.FindStringSubmatch(entry); match != nil {
			parameters[match[1]] = entry
		} else {
			fmt.Fprintln(&master, postfixListener.ReplaceAllString(entry, ip+":$1"))
		}
	}
	for _, entry := range parameters {
		fmt.Fprintln(&main, entry)
	}
	return map[string]string{"main.cf": main.String(), "master.cf": master.String()}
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
