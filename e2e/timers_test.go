package e2e_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/postern/postern/e2e/lab"
)

func TestDaemonsRelaxTimersUnlessTheOperatorHasSetThem(t *testing.T) {
	l := lab.New(t)
	for _, c := range []struct{ inherited, want string }{ // nanoseconds
		{inherited: "50000", want: "500000"},
		{inherited: "1000", want: "1000"},
	} {
		policy := l.Postern(officePolicy + lab.PolicydAlone).Config
		daemon := l.Start("sh", "-c", `echo "$0" >/proc/self/timerslack_ns && exec "$@"`,
			c.inherited, lab.Binary(t, lab.Policyd), "--config", policy)
		daemon.WaitOutput(`"msg":"ready"`)

		// The setting is each thread's own, and Go's monitor is older than main.
		threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", daemon.PID()))
		if err != nil || len(threads) < 2 {
			t.Fatalf("found %d threads: %v", len(threads), err)
		}
		for _, thread := range threads {
			slack, err := os.ReadFile("/proc/" + thread.Name() + "/timerslack_ns")
			if got := strings.TrimSpace(string(slack)); err != nil || got != c.want {
				t.Errorf("started with a slack of %s ns, thread %s has %q (%v), want %s", c.inherited, thread.Name(), got, err, c.want)
			}
		}
	}
}
