//go:build bench

package bench

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/proctest"
)

// Where the doors listen on a daemon's address, by lab's sections.
const (
	policyPort = ":10040"
	milterPort = ":10041"
)

// doors are where a policy server and a milter listen.
type doors struct{ network, policy, milter string }

func onTCP(ip string) doors { return doors{"tcp", ip + policyPort, ip + milterPort} }

// gate begins every policy.
const gate = `hostname = "mx.example.org"
local_domains = ["example.org"]
relay = { enabled = true, networks = ["192.0.2.0/24"] }
`

// daemon is one of Postern's. Its log and state are on disk, since the Lab's own
// folder is in memory.
type daemon struct {
	*proctest.Process
	*lab.Postern
	log     *logFile
	startup time.Duration
}

// policy writes a policy that begins with the gate.
func (r *run) policy(text string) *lab.Postern {
	return r.Postern(fmt.Sprintf("%sstate.url = \"sqlite:%s/state.db\"\n%s", gate, r.t.TempDir(), text))
}

func (r *run) start(program lab.Program, p *lab.Postern) *daemon {
	file, err := os.Create(filepath.Join(r.t.TempDir(), "log"))
	must(r.t, err)
	defer func() { _ = file.Close() }()
	cmd := r.Command(lab.Binary(r.t, program), p.Args(program)...)
	cmd.Stdout, cmd.Stderr = file, file
	began := time.Now()
	d := &daemon{Process: proctest.StartCmd(r.t, cmd), Postern: p, log: r.follow(file.Name())}
	d.log.await(`"msg":"ready"`, 1)
	d.startup = time.Since(began)
	return d
}

// idleTime holds five whole seconds without work, by which a daemon knows it is idle.
const idleTime = 6200 * time.Millisecond

// resident is the daemon's megabytes now, and peak the most that it has held.
func (d *daemon) resident() float64 { return procMegabytes(d.PID(), "status", "VmRSS") }
func (d *daemon) peak() float64     { return procMegabytes(d.PID(), "status", "VmHWM") }

// logFile reads a growing log once through.
type logFile struct {
	*run
	file   *os.File
	unread []byte
}

func (r *run) follow(path string) *logFile {
	file, err := os.Open(path)
	must(r.t, err)
	r.t.Cleanup(func() { _ = file.Close() })
	return &logFile{run: r, file: file}
}

// await reads on until it has passed n lines that hold text. It looks often, since
// some rounds end with it.
func (f *logFile) await(text string, n int) {
	var last []byte
	for deadline := time.Now().Add(time.Minute); n > 0; {
		line, rest, whole := bytes.Cut(f.unread, []byte("\n"))
		if whole {
			if last, f.unread = line, rest; bytes.Contains(line, []byte(text)) {
				n--
			}
			continue
		}
		if time.Now().After(deadline) {
			f.t.Fatalf("%s lacks %d lines with %s; the last is %s", f.file.Name(), n, text, last)
		}
		more, err := io.ReadAll(io.LimitReader(f.file, 1<<20))
		must(f.t, err)
		if f.unread = append(f.unread, more...); len(more) == 0 {
			time.Sleep(2 * time.Millisecond)
		}
	}
}

// numbered repeats a format with each number below n.
func numbered(format string, n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}
