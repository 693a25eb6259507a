//go:build bench

package bench

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/testkit/miltertest"
	"github.com/postern/postern/internal/testkit/proctest"
)

const dmarcRule = `
[message]
authentication_results = true

[[rule]]
name   = "dmarc"
when   = 'dmarc.disposition == "reject"'
action = "reject"
`

const letterHead = `From: Ann <ann@example.net>
To: Bob <bob@example.org>
Subject: The minutes of Monday's meeting
Date: Mon, 5 Jan 2026 10:00:00 +0000
Message-ID: <minutes.20260105@example.net>
MIME-Version: 1.0
Content-Type: text/plain; charset=us-ascii

`

// letter returns a message of about size bytes.
func letter(size int) string {
	const line = "The committee met at ten, and agreed to look at the figures once more.\r\n"
	return strings.ReplaceAll(letterHead, "\n", "\r\n") + strings.Repeat(line, size/len(line))
}

// signed returns a letter with a signature, and publishes its 2048-bit key.
func (r *run) signed(size int) string {
	key, err := dkim.GenerateKey(dkim.RSA, 2048)
	must(r.t, err)
	signer, err := dkim.NewSigner("example.net", fmt.Sprint("s", size), key)
	must(r.t, err)
	must(r.t, r.DNS.Add(signer.ZoneLine()))
	text := letter(size)
	m, err := message.Read(strings.NewReader(text))
	must(r.t, err)
	defer func() { _ = m.Close() }()
	fields, err := dkim.Sign(m, []dkim.Signer{signer}, time.Now())
	must(r.t, err)
	return fields[0].Name + ":" + fields[0].Value + "\r\n" + text
}

// milter is where one listens.
type milter struct{ network, address string }

func (m milter) connect(ip string) (*miltertest.MTA, error) {
	mta, err := miltertest.Dial(m.network, m.address)
	if err == nil {
		_, err = mta.Connect(miltertest.Client{IP: ip, Name: "mail.example.net", Helo: "mail.example.net", TLS: true, Port: 25})
	}
	return mta, err
}

// send uses a connection of its own, as each SMTP session does.
func (m milter) send(ip, text string, recipients ...string) (miltertest.Result, error) {
	mta, err := m.connect(ip)
	if err != nil {
		return miltertest.Result{}, err
	}
	result, err := mta.Send(text, sender, recipients...)
	return result, errors.Join(err, mta.Close())
}

// passes sends a message that must be taken for all, with three passes on it.
func (m milter) passes(ip, text string, recipients ...string) error {
	result, err := m.send(ip, text, recipients...)
	if err == nil && (len(result.Recipients) != len(recipients) || !authenticated(result.Header)) {
		err = fmt.Errorf("%s answered %q to a sound message, with edits %q", m.address, result.Reply, result.Edits)
	}
	return err
}

func authenticated(header message.Header) bool {
	for _, f := range header {
		if f.Is("Authentication-Results") {
			return strings.Contains(f.Value, "spf=pass") && strings.Contains(f.Value, "dkim=pass") && strings.Contains(f.Value, "dmarc=pass")
		}
	}
	return false
}

// mail sends text again and again. Every tenth copy is altered and comes from a
// stranger, and must be refused.
func (r *run) mail(m milter, text string) side {
	forged := text + "Please pay into our new account.\r\n"
	send := func(n int) error {
		if n%10 != 0 {
			return m.passes(clientIP(n%1000), text, "bob@example.org")
		}
		result, err := m.send("203.0.113.5", forged, "bob@example.org")
		if err == nil && !strings.HasPrefix(result.Reply, "5") {
			err = fmt.Errorf("%s answered %q to a forgery", m.address, result.Reply)
		}
		return err
	}
	return r.load(func() job { return send }).round
}

// milterd starts one with these rules, on network "unix" or "tcp".
func (r *run) milterd(network, rules string) (*daemon, milter) {
	if network == "tcp" {
		d := r.start(lab.Milterd, r.policy(rules+lab.MilterdAlone))
		return d, milter{network, d.IP + milterPort}
	}
	socket := "/run/milterd-" + lab.NewIP()
	return r.start(lab.Milterd, r.policy(rules+"[milterd]\nlisten = \"unix:"+socket+"\"\n")), milter{network, socket}
}

// rspamdConfig loads no module and no rules. The milter workers scan by themselves, which saves a hop.
const rspamdConfig = `
options {
  pidfile = "{dir}/pid"; tempdir = "{dir}"; hs_cache_dir = "{dir}"; cache_file = "{dir}/symbols";
  url_tld = "${SHAREDIR}/effective_tld_names.dat"; filters = "{filters}"; disable_hyperscan = true; disable_monitoring = true;
  dns { nameserver = ["{dns}"]; }
}
lang_detection { languages = "{dir}"; }
logging { type = "file"; filename = "{dir}/log"; level = "notice"; log_buffer = 32768;
  log_format = "id: <$mid>, qid: <$qid>, ip: $ip, from: <$smtp_from>, (default: $is_spam ($action): [$scores] [$symbols_scores_params])"; }
actions { reject = 15; }
worker "rspamd_proxy" {
  bind_socket = "{socket}"; count = {workers}; milter = true;
  upstream "local" { default = true; self_scan = true; }
}
`

// rspamdAuthentication is SPF, DKIM, DMARC and the module that writes their header.
const rspamdAuthentication = `
modules { path = "${PLUGINSDIR}/spf.lua"; path = "${PLUGINSDIR}/dmarc.lua"; path = "${PLUGINSDIR}/milter_headers.lua"; }
spf { spf_cache_size = 2k; spf_cache_expire = 1d; }
dkim { dkim_cache_size = 2k; dkim_cache_expire = 1d; }
dmarc { actions { reject = "reject"; } }
milter_headers { use = ["authentication-results"]; }
`

// rspamd starts one with these filters, which are written in C, and these modules.
func (r *run) rspamd(filters, modules string) (*proctest.Process, milter) {
	dir, socket := r.t.TempDir(), milter{"unix", "/run/rspamd-" + lab.NewIP()}
	config := strings.NewReplacer("{dir}", dir, "{dns}", r.DNS.Addr(), "{socket}", socket.address, "{filters}", filters,
		"{workers}", fmt.Sprint(runtime.NumCPU())).Replace(rspamdConfig)
	peer := r.Start(proctest.Find(r.t, "rspamd", "rspamd"), "--no-fork", "--insecure",
		"--config", r.WriteFile("rspamd.conf", config+modules), "--var", "DBDIR="+dir, "--var", "RUNDIR="+dir)
	r.t.Cleanup(peer.Kill) // asked nicely, it waits some seconds for its workers
	peer.WaitListening(socket.network, socket.address)
	return peer, socket
}

func besideRspamd(r *run) {
	text := r.signed(10 << 10)
	peer, theirSocket := r.rspamd("dkim", rspamdAuthentication)
	d, ourSocket := r.milterd("unix", dmarcRule)

	ours, theirs := alternate(r.mail(ourSocket, text), r.mail(theirSocket, text))
	r.compare("SPF, DKIM and DMARC on 10 KB", 3.5, entrant{"milterd", ours, memory(d.PID())}, entrant{"rspamd", theirs, memory(peer.PID())})
}

func milterOverTCP(r *run) {
	text := r.signed(10 << 10)
	tcpDaemon, port := r.milterd("tcp", dmarcRule)
	unixDaemon, socket := r.milterd("unix", dmarcRule)
	tcp, unix := alternate(r.mail(port, text), r.mail(socket, text))
	r.compare("The same over TCP", 0.8,
		entrant{"milterd", tcp, memory(tcpDaemon.PID())}, entrant{"milterd on a unix socket", unix, memory(unixDaemon.PID())})
}
