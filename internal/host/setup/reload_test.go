package setup_test

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"weak"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/testkit/proctest"
)

func TestAReloadFreesTheOldPolicy(t *testing.T) {
	const policy = `
local_domains = "example.org"
history       = {}
rule = [
  { sender = "file:blocked.txt", action = "reject" },
  { name = "rate", action = "limit", limit = { by = "client.ip", max = 10, per = "1h" } },
]`
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "blocked.txt"), []byte("spam.example\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	var current *setup.Setup
	reload := func() {
		next, err := setup.Parse(filepath.Join(dir, "postern.toml"), []byte(policy), setup.Options{Previous: current})
		if err != nil {
			t.Fatal(err)
		}
		if current != nil {
			current.Lists.CloseBut(next.Lists)
		}
		current = next
	}
	reload() // the first lends its stores to all the others
	reload()
	old, oldPolicy, oldLists := weak.Make(current), weak.Make(current.Policy), weak.Make(current.Lists)
	reload()
	proctest.WaitFor(t, "the old policy to be collected", func() bool {
		runtime.GC()
		return old.Value() == nil && oldPolicy.Value() == nil && oldLists.Value() == nil
	})
	if err := current.Close(); err != nil {
		t.Error(err)
	}
}
