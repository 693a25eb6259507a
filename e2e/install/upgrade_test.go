package install_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/smtp"
	"net/textproto"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

const (
	// oldCommit is also named in packaging/install.mk, which builds its package.
	oldCommit = "80251933063da5bd0ee36b07a41e77abc1bf4ebc"

	countingRules = `
[message]
mixed = "notify"

[[rule]]
name   = "three a day"
when   = 'recipient.address == "limited@example.org"'
action = "limit"
limit  = { by = "client.ip", max = 3, per = "1d" }

[[rule]]
name     = "greylist"
when     = 'recipient.address startsWith "grey"'
action   = "greylist"
greylist = { delay = "1s" }
`
)

// newOldMachine returns a booted machine that runs the package of oldCommit.
func newOldMachine(t *testing.T) *machine {
	t.Helper()
	if _, err := os.Stat(cache() + "/old-debs/" + oldCommit + ".deb"); err != nil {
		t.Fatalf("the old package is not built; run make test-deps-install: %v", err)
	}
	m := newDebianMachine(t)
	m.share(cache()+"/old-debs", "/run/old")
	m.boot()
	m.sh("dpkg -i /run/old/" + oldCommit + ".deb")
	m.waitLog("postern", ".g"+oldCommit[:7])
	return m
}

func testUpgrade(t *testing.T, l *lab.Lab) {
	m := newOldMachine(t)
	inbox, outbound := l.Sink(), l.Sink()
	outbound.Refuse(sender, 451, "Not yet")
	oldWiring := m.sh("cd /usr/share/postern/contrib/postfix; cat policy.cf milter.cf")
	mx := site{l.Postfix(lab.PostfixConfig{Settings: oldWiring + "\n", NextHop: inbox.Addr}), inbox}
	m.sh(addRules + "; cat >>" + policy + " <<'END'" + countingRules + "\n[dns]\nservers = ['" + l.DNS.Addr() + "']\nEND")
	m.sh(`sed -i 's/^enabled = false/enabled = true/; s/^# networks/networks/; /^\[submit\]/a server = "` + outbound.Addr + `"' ` + policy)
	m.sh("systemctl restart postern")
	edited := m.sh("cat " + policy)

	// The old version counts, greylists, spools notices and logs.
	try(t, mx.Addr, "grey-waiting@example.org").Expect("450 4.7.1")
	try(t, mx.Addr, "grey-passed@example.org").Expect("450 4.7.1")
	send(t, mx.Addr, "limited 1", "limited@example.org").Expect("250")
	send(t, mx.Addr, "limited 2", "limited@example.org").Expect("250")
	invoices := []string{"invoice 1", "invoice 2", "invoice 3"}
	for _, subject := range invoices {
		send(t, mx.Addr, subject, "easy@example.org", "picky@example.org").Expect("250")
	}
	proctest.WaitFor(t, "the end of the greylist's delay", func() bool { return try(t, mx.Addr, "grey-passed@example.org").Code == 250 })
	m.waitLog("postern", "Not yet")
	try(t, mx.Addr, "last@other.example").Expect("530 5.7.0")
	m.waitLog("postern", "last@other.example")
	m.sh("journalctl -o cat -u postern >/run/old.log")
	oldPID := m.mainPID()

	// With no terminal, dpkg fails if it has a question.
	flow := startFlow(t, mx.Addr)
	flow.waitForMore(t)
	m.sh("dpkg -i " + newDeb)
	flow.waitForMore(t)
	flow.stop()
	t.Logf("%d messages flowed, and %d attempts were deferred", flow.accepted.Load(), flow.deferred.Load())

	m.expect("cat "+policy, edited)
	m.expect("ls -A /etc/postern", "postern.toml")
	if m.mainPID() == oldPID {
		t.Fatal("the package did not restart the daemon")
	}
	expectPage(t, "http://127.0.0.1:10045/metrics", `version="1.2.3"`)

	send(t, mx.Addr, "limited 3", "limited@example.org").Expect("250")
	try(t, mx.Addr, "limited@example.org").Expect("450 4.7.1", "three a day")
	try(t, mx.Addr, "grey-passed@example.org").Expect("250")
	try(t, mx.Addr, "grey-waiting@example.org").Expect("250")
	try(t, mx.Addr, "grey-new@example.org").Expect("450 4.7.1")
	if story := m.sh("postern why picky@example.org /run/old.log"); strings.Count(story, "no invoices") < len(invoices) {
		t.Errorf("postern why tells this of the old log:\n%s", story)
	}

	m.expect("ls /var/lib/postern/spool/waiting | wc -l", fmt.Sprint(len(invoices)))
	outbound.Refuse(sender, 250, "")
	m.reload("postern", `"msg":"reloaded"`) // which tries the spool at once
	proctest.WaitFor(t, "an empty spool", func() bool { return m.sh("ls /var/lib/postern/spool/waiting") == "" })
	expectOneNoticeEach(t, outbound, invoices)

	try(t, mx.Addr, "b@other.example").Expect("530 5.7.0") // the relay gate, and not Postfix's own refusal
	mx.expectMainJob(t, mx.Addr)
	for _, subject := range invoices {
		inbox.Expect(t, subject, "easy@example.org")
	}
	for n := range flow.numbered.Load() {
		inbox.Expect(t, fmt.Sprint("number ", n+1), "flow@example.org")
	}

	m.sh("dpkg --purge postern; test ! -e /etc/postern")
}

// The old packaged policy gives way to the new, which "postern init" may replace.
func testUpgradeOfUneditedPolicy(t *testing.T) {
	m := newOldMachine(t)
	m.sh("cp " + policy + " /run/old.toml; dpkg -i " + newDeb)
	m.sh("cmp " + policy + " /usr/share/postern/postern.toml; ! cmp " + policy + " /run/old.toml")
	m.expect("ls -A /etc/postern", "postern.toml")
}

func expectOneNoticeEach(t *testing.T, outbound *lab.Sink, subjects []string) {
	t.Helper()
	var all string
	for _, notice := range outbound.Deliveries() {
		all += notice.Data
	}
	if got := len(outbound.Deliveries()); got != len(subjects) {
		t.Errorf("%d notices were delivered, want %d", got, len(subjects))
	}
	for _, subject := range subjects {
		if got := strings.Count(all, "\nSubject: "+subject+"\r\n"); got != 1 {
			t.Errorf("%d notices tell of %q, want one", got, subject)
		}
	}
}

// flow sends numbered messages without a pause, and each again after a 4xx.
type flow struct {
	numbered, accepted, deferred atomic.Int64

	stop func() // returns once each numbered message is accepted
}

func startFlow(t *testing.T, server string) *flow {
	ctx, cancel := context.WithCancel(t.Context())
	var senders sync.WaitGroup
	f := &flow{stop: func() { cancel(); senders.Wait() }}
	t.Cleanup(f.stop)
	for range 3 {
		senders.Go(func() {
			for ctx.Err() == nil {
				subject := fmt.Sprint("number ", f.numbered.Add(1))
				if err := f.deliver(t.Context(), server, subject); err != nil {
					t.Errorf("%s: %v", subject, err)
					return
				}
			}
		})
	}
	return f
}

func (f *flow) waitForMore(t *testing.T) {
	t.Helper()
	want := f.accepted.Load() + 10
	proctest.WaitFor(t, "more mail to be accepted", func() bool { return f.accepted.Load() >= want || t.Failed() })
}

func (f *flow) deliver(ctx context.Context, server, subject string) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	for {
		err := attempt(ctx, server, subject)
		if err == nil {
			f.accepted.Add(1)
			return nil
		}
		var reply *textproto.Error
		if !errors.As(err, &reply) || reply.Code/100 != 4 {
			return err
		}
		f.deferred.Add(1)
	}
}

// attempt does not use the lab's client, which can only run in the test's own goroutine.
func attempt(ctx context.Context, server, subject string) error {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(stranger)}}
	conn, err := dialer.DialContext(ctx, "tcp", server)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	deadline, _ := ctx.Deadline()
	_ = conn.SetDeadline(deadline)
	client, err := smtp.NewClient(conn, lab.Hostname)
	if err != nil {
		return err
	}
	if err := client.Mail(sender); err != nil {
		return err
	}
	if err := client.Rcpt("flow@example.org"); err != nil {
		return err
	}
	data, err := client.Data()
	if err != nil {
		return err
	}
	_, err = io.WriteString(data, lab.Message(subject))
	return errors.Join(err, data.Close())
}
