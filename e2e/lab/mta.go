package lab

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/proctest"
)

// MTA is a running Postfix, Exim or sendmail.
type MTA struct {
	IP   string // it listens here, and connects from here
	Addr string // its SMTP port, as host:port
	Dir  string // its configuration and queue

	lab     *Lab
	daemon  []string // the command that runs it in the foreground
	flush   []string // the command that retries its queue
	queue   func(testing.TB) []Queued
	logFile string
	process *proctest.Process

	operatorsLog string
	wrapper      []string // goes before a command that is to reach the MTA's syslog
}

// Queued is a message in an MTA's queue.
type Queued struct {
	ID         string
	Sender     string   // empty for a bounce
	Recipients []string // those still to be delivered
	Held       bool     // on hold, frozen or quarantined
}

// shownLog is how much of a log's end a failed test shows.
const shownLog = 1 << 20

// newMTA picks an address unless ip is one, and makes a folder.
func (l *Lab) newMTA(kind, ip string) *MTA {
	ip = cmp.Or(ip, NewIP())
	m := &MTA{IP: ip, Addr: ip + ":25", Dir: l.mkdir(kind+"-"+ip, 0), lab: l}
	m.logFile = m.Dir + "/log/mainlog"
	m.operatorsLog = m.logFile
	l.t.Cleanup(func() {
		if l.t.Failed() {
			l.t.Logf("log of %s at %s:\n%s", kind, ip, m.logFrom(-shownLog))
			if m.operatorsLog != m.logFile {
				l.t.Logf("its syslog:\n%s", readFile(l.t, m.operatorsLog))
			}
		}
	})
	return m
}

// Start starts the MTA again after Stop, with the queue that it had.
func (m *MTA) Start() {
	m.lab.t.Helper()
	m.process = m.lab.Start(m.daemon[0], m.daemon[1:]...)
	waitBound(m.process, m.Addr)
}

// Stop ends the MTA and the sessions that it has open.
func (m *MTA) Stop() { m.process.Stop() }

// Port returns the address of another of the MTA's listeners.
func (m *MTA) Port(port int) string { return fmt.Sprintf("%s:%d", m.IP, port) }

// Log returns the MTA's log so far. For sendmail, which logs only to syslog, it
// is a transcript of its SMTP sessions.
func (m *MTA) Log() string { return m.logFrom(0) }

// LogFromNow returns a function that gives what has been logged since this call.
func (m *MTA) LogFromNow() func() string {
	info, err := os.Stat(m.logFile)
	must(m.lab.t, err)
	return func() string { return m.logFrom(info.Size()) }
}

// logFrom counts a negative offset from the end.
func (m *MTA) logFrom(offset int64) string {
	file, err := os.Open(m.logFile)
	if err != nil {
		return "" // there is no file before the first line
	}
	defer func() { _ = file.Close() }()
	whence := io.SeekStart
	if offset < 0 {
		whence = io.SeekEnd
	}
	_, _ = file.Seek(offset, whence) // a shorter file is read whole
	text, _ := io.ReadAll(file)
	return string(text)
}

// WaitLog waits until the log holds text.
func (m *MTA) WaitLog(t testing.TB, text string) {
	t.Helper()
	proctest.WaitFor(t, fmt.Sprintf("%q in the log of %s", text, m.IP), func() bool { return strings.Contains(m.Log(), text) })
}

// Queue lists the messages in the queue.
func (m *MTA) Queue(t testing.TB) []Queued {
	t.Helper()
	return m.queue(t)
}

// Flush asks for one more try of every deferred message. The tries may go on
// after it returns.
func (m *MTA) Flush(t testing.TB) {
	t.Helper()
	m.lab.Run(t, m.flush[0], m.flush[1:]...)
}

// WaitIdle waits until the queue has nothing left but held messages. After it, a
// sink that lacks a message will not get it from this MTA.
func (m *MTA) WaitIdle(t testing.TB) {
	t.Helper()
	proctest.WaitFor(t, "the queue of "+m.IP+" to empty", func() bool { return m.idle(t) })
}

// Drain is WaitIdle for a queue with deferred mail: it keeps flushing.
func (m *MTA) Drain(t testing.TB) {
	t.Helper()
	proctest.WaitFor(t, "the queue of "+m.IP+" to drain", func() bool {
		m.Flush(t)
		return m.idle(t)
	})
}

// idle looks several times, because one listing can miss a message that moves
// between Postfix's queues, or a bounce that takes its place.
func (m *MTA) idle(t testing.TB) bool {
	t.Helper()
	for range 3 {
		if slices.ContainsFunc(m.queue(t), func(q Queued) bool { return !q.Held }) {
			return false
		}
	}
	return true
}

// waitBound waits for a TCP listener without connecting to it, which would show
// in logs and counters.
func waitBound(p *proctest.Process, addr string) {
	p.WaitFor("a listener on "+addr, func() bool {
		tcp, err := net.ResolveTCPAddr("tcp4", addr)
		if err != nil {
			return false
		}
		sockets, _ := os.ReadFile("/proc/net/tcp")
		listening := fmt.Sprintf("%08X:%04X 00000000:0000 0A", binary.NativeEndian.Uint32(tcp.IP.To4()), tcp.Port)
		return strings.Contains(string(sockets), listening)
	})
}
