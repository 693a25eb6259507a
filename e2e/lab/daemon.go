package lab

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/proctest"
)

// Daemon is a running daemon of Postern's. Stop drains it, and Kill is kill -9.
type Daemon struct{ *proctest.Process }

// Lines returns the whole log lines so far that hold all of parts.
func (d *Daemon) Lines(parts ...string) []string {
	var lines []string
	for line := range strings.Lines(d.Output()) {
		lacks := func(part string) bool { return !strings.Contains(line, part) }
		if strings.HasSuffix(line, "\n") && !slices.ContainsFunc(parts, lacks) {
			lines = append(lines, line)
		}
	}
	return lines
}

// WaitLine waits for a log line that holds all of parts, and returns the first.
func (d *Daemon) WaitLine(t testing.TB, parts ...string) string {
	t.Helper()
	proctest.WaitFor(t, fmt.Sprintf("a log line with %q", parts), func() bool { return len(d.Lines(parts...)) > 0 })
	return d.Lines(parts...)[0]
}

// WaitDecision is WaitLine for a decision, such as the one with
// `"recipient":"b@example.org"` and `"stage":"message"`.
func (d *Daemon) WaitDecision(t testing.TB, parts ...string) door.Decision {
	t.Helper()
	var decision door.Decision
	must(t, json.Unmarshal([]byte(d.WaitLine(t, append(parts, `"msg":"decision"`)...)), &decision))
	return decision
}

// Reload sends SIGHUP, and returns the log line that says how the reload went.
func (d *Daemon) Reload(t testing.TB) string {
	t.Helper()
	before := len(d.Lines("reload"))
	d.Signal(syscall.SIGHUP)
	proctest.WaitFor(t, "a reload", func() bool { return len(d.Lines("reload")) > before })
	return d.Lines("reload")[before]
}
