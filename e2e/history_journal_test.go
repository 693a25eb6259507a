package e2e_test

import (
	"errors"
	"os"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

// The sandbox has one /run, so this is the only test that may start a journal.
func TestHistoryFollowsTheJournal(t *testing.T) {
	l := lab.New(t)
	const machine, socket = "0123456789abcdef0123456789abcdef", "/run/systemd/journal/dev-log"
	l.Run(t, "sh", "-c", `rm -f /etc/machine-id && echo $0 >/etc/machine-id &&
		printf '[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\nRuntimeMaxUse=16M\n' >/etc/systemd/journald.conf`, machine)
	l.Start("/lib/systemd/systemd-journald").WaitFor("a journal", func() bool {
		_, err := os.Stat("/run/log/journal/" + machine + "/system.journal")
		return err == nil
	})
	s := startHistorySite(l, viaSendmail, historyOptions{mtaLog: "journal"})
	s.mx.Stop()
	if err := errors.Join(os.Remove(s.mx.Dir+"/dev/log"), os.Symlink(socket, s.mx.Dir+"/dev/log")); err != nil {
		t.Fatal(err)
	}
	s.mx.Start()

	// The byte that is not UTF-8 makes journalctl print an array.
	logAs := func(user string) {
		l.Run(t, "setpriv", "--reuid", user, "logger", "--socket", socket, "--priority", "mail.info", "--tag", "postfix/smtpd",
			"NOQUEUE: reject: RCPT from h[192.0.2.1]: 550 \xff; from=<"+user+"@example.net> to=<x@example.org> proto=SMTP")
	}
	logAs("nobody")
	logAs("postfix")
	s.expectOffer(t, "2 2", "late@example.net", "Hello", "full")
	s.waitHistory(t, "postfix: x refused", "late: full delayed")

	s.postern.Daemon(lab.Serve).Stop()
	s.inbox.Refuse("full@example.org", 250, "")
	s.mx.Drain(t)
	logAs("root")
	s.postern.Start(lab.Serve)
	s.expectWholeHistory(t, "postfix: x refused", "root: x refused", "late: full delivered")

	expectRemedy(t, l, "journal", "adduser postern systemd-journal")
}

func TestAnUnreadableLogGetsARemedy(t *testing.T) {
	l := lab.New(t)
	log := l.WriteFile("mail.log", "")
	if err := os.Chmod(log, 0o640); err != nil {
		t.Fatal(err)
	}
	expectRemedy(t, l, log, "adduser postern adm")
}

// expectRemedy runs Postern as a user who is in no group.
func expectRemedy(t *testing.T, l *lab.Lab, mtaLog, remedy string) {
	t.Helper()
	p := l.Postern("local_domains = [\"example.org\"]\n[history]\nmta_log = \"" + mtaLog + "\"\n" + lab.PolicydAlone)
	// The checkout may be where that user cannot go.
	program := p.WriteFile("postern", "")
	l.Run(t, "sh", "-c", `install "$0" "$1" && chown nobody "$(dirname "$1")"`, lab.Binary(t, lab.Serve), program)
	l.Start("setpriv", "--reuid", "nobody", "--regid", "nogroup", "--clear-groups", program, "serve", "--config", p.Config).WaitOutput(remedy)
}
