package scannertest

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/dnstest"
	"github.com/postern/postern/internal/testkit/proctest"
)

// OwnLimit is the size above which Rspamd and Clamd refuse to scan.
const OwnLimit = 2 << 20

// Rspamd starts rspamd, for url = "http://" + Addr. It says "add header" from a
// score of 6 and "reject" from 15, and logs a line for each scan:
//
//	scanned qid=4F2A ip=203.0.113.9 helo=pc.example name=a.example user=ann from=... rcpts=...
func Rspamd(t testing.TB) *Scanner {
	t.Helper()
	return startRspamd(t, "")
}

// GreylistingRspamd is Rspamd with its own greylist module, which keeps its
// records in the Redis at redisURL.
func GreylistingRspamd(t testing.TB, redisURL string) *Scanner {
	t.Helper()
	return startRspamd(t, fmt.Sprintf(`
modules { path = "$PLUGINSDIR/settings.lua"; path = "$PLUGINSDIR/greylist.lua"; }
settings {}
greylist { servers = %q; }
`, strings.TrimPrefix(redisURL, "redis://")))
}

func startRspamd(t testing.TB, moreConfig string) *Scanner {
	t.Helper()
	dir, addr := t.TempDir(), proctest.FreeAddr(t)
	rules := write(t, dir, "rules.lua", fmt.Sprintf(`
rspamd_config:register_symbol{name = "MIDDLING", score = %v, callback = function(task)
  return string.find(tostring(task:get_rawbody()), %q, 1, true) ~= nil
end}
`, MiddlingScore, Middling))
	config := write(t, dir, "rspamd.conf", fmt.Sprintf(`
lua = %[1]q;
options {
  pidfile = "%[2]s/pid"; tempdir = %[2]q; hs_cache_dir = %[2]q; cache_file = "%[2]s/symbols";
  url_tld = %[3]q; filters = ""; disable_hyperscan = true; disable_monitoring = true;
  max_message = %[4]d; task_timeout = 60s;
  dns { nameserver = [%[5]q]; }
}
lang_detection { languages = %[2]q; }
logging {
  type = "console"; level = "info";
  log_format = "scanned qid=$qid ip=$ip helo=$lua{return function(t) return t:get_helo() or '' end} name=$lua{return function(t) return t:get_hostname() or '' end} user=$user from=$smtp_from rcpts=$smtp_rcpts";
}
actions { reject = 15; add_header = 6; }
worker "normal" { bind_socket = %[6]q; count = 1; }
`, rules, dir, write(t, dir, "tlds", "com\norg\n"), OwnLimit, dnstest.Start(t).Addr(), addr)+moreConfig)
	s := start(t, addr, "rspamd", "rspamd", "--no-fork", "--insecure", "--config", config, "--var", "DBDIR="+dir, "--var", "RUNDIR="+dir)
	t.Cleanup(s.Kill) // asked nicely, it waits some seconds for its workers
	return s
}

// Spamd starts SpamAssassin, for which 5 is spam. Extra lines go in its rules.
func Spamd(t testing.TB, rules ...string) *Scanner {
	t.Helper()
	dir, site, addr := openDir(t), openDir(t), proctest.FreeAddr(t)
	write(t, site, "init.pre", "loadplugin Mail::SpamAssassin::Plugin::Check\n")
	write(t, dir, "rules.cf", fmt.Sprintf(`
dns_available no
dns_server %s
use_bayes 0
required_score 5
body GTUBE /GTUBE-STANDARD-ANTI-UBE-TEST-EMAIL/
score GTUBE 1000
body MIDDLING /%s/
score MIDDLING %v
%s
`, dnstest.Start(t).Addr(), Middling, MiddlingScore, strings.Join(rules, "\n")))
	args := []string{
		"--local", "--nouser-config", "--syslog=stderr", "--listen=" + addr, "--max-children=1",
		"--configpath=" + dir, "--siteconfigpath=" + site,
	}
	if os.Getuid() == 0 {
		args = append(args, "--username=nobody")
	}
	s := start(t, addr, "spamd", "spamd", args...)
	s.WaitOutput("server started")
	return s
}

// Clamd starts ClamAV with one signature.
func Clamd(t testing.TB) *Scanner {
	t.Helper()
	dir, signatures, port := t.TempDir(), t.TempDir(), proctest.FreePort(t)
	write(t, signatures, "test.ndb", fmt.Sprintf("%s:0:*:%x\n", strings.TrimSuffix(VirusName, ".UNOFFICIAL"), Virus))
	config := write(t, dir, "clamd.conf", fmt.Sprintf(`
Foreground yes
DatabaseDirectory %s
TemporaryDirectory %s
TCPAddr 127.0.0.1
TCPSocket %d
StreamMaxLength %d
`, signatures, dir, port, OwnLimit))
	s := start(t, loopback(port), "clamd", "clamav-daemon", "--config-file", config)
	t.Cleanup(s.Kill)
	return s
}

// Postgrey starts postgrey, which greylists for five minutes. It passes the
// clients that are named.
func Postgrey(t testing.TB, passed ...string) *Scanner {
	t.Helper()
	dir, addr := t.TempDir(), proctest.FreeAddr(t)
	// "00" keeps root as root: postgrey takes a plain 0 for no value.
	return start(t, addr, "postgrey", "postgrey", "--inet="+addr, "--dbdir="+dir, "--hostname=localhost",
		"--user=0"+strconv.Itoa(os.Getuid()), "--group=0"+strconv.Itoa(os.Getgid()), "--greylist-text=Greylisted",
		"--whitelist-clients="+write(t, dir, "clients", strings.Join(passed, "\n")),
		"--whitelist-recipients="+write(t, dir, "recipients", ""))
}

// OpenDKIM starts opendkim as a milter. It signs mail from example.org that
// comes from the client inside, and rejects other mail whose signature fails.
// The record is the TXT value for test._domainkey.example.org.
func OpenDKIM(t testing.TB, inside string) (s *Scanner, record string) {
	t.Helper()
	dir, port := t.TempDir(), proctest.FreePort(t)
	key, record := dkimKey(t)
	config := write(t, dir, "opendkim.conf", fmt.Sprintf(`
Background no
Socket inet:%d@127.0.0.1
Mode sv
Domain example.org
Selector test
Canonicalization simple/simple
KeyFile %s
RequireSafeKeys no
InternalHosts %s
TestDNSData file:%s
On-BadSignature reject
`, port, write(t, dir, "key", key), write(t, dir, "inside", inside+"\n"),
		write(t, dir, "dns", "test._domainkey.example.org "+record+"\n")))
	s = start(t, loopback(port), "opendkim", "opendkim", "-f", "-x", config)
	t.Cleanup(s.Kill) // libmilter looks for signals only every few seconds
	return s, record
}

func dkimKey(t testing.TB) (key, record string) {
	t.Helper()
	private, err := rsa.GenerateKey(rand.Reader, 1024)
	if err != nil {
		t.Fatal(err)
	}
	public, err := x509.MarshalPKIXPublicKey(private.Public())
	if err != nil {
		t.Fatal(err)
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(private)})),
		"v=DKIM1;p=" + base64.StdEncoding.EncodeToString(public)
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
