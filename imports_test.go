package postern_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// TestImportsFlowOneWay holds the code to docs/architecture.md.
func TestImportsFlowOneWay(t *testing.T) {
	const module = "github.com/postern/postern"
	// Each layer may import those after it, and never one before it. Packages
	// that are not named are in the last, unless they exist only for tests.
	layers := [][]string{
		{"cmd", "examples", "bench", "e2e"},
		{""},
		{"internal/cli"},
		{"internal/host/daemon", "internal/inspect/probe", "internal/inspect/bootstrap", "internal/inspect/replay", "internal/inspect/selftest", "internal/testkit/policytest"},
		{"policyd", "milter", "internal/inspect/explain"},
		{"internal/host/setup"},
		{"acl"},
	}
	layerOf := func(path string) int {
		path = strings.TrimPrefix(strings.TrimPrefix(path, module), "/")
		within := func(name string) bool { return path == name || name != "" && strings.HasPrefix(path, name+"/") }
		if i := slices.IndexFunc(layers, func(layer []string) bool { return slices.ContainsFunc(layer, within) }); i >= 0 {
			return i
		}
		return len(layers)
	}

	listing := must(exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...").Output())
	for line := range strings.Lines(string(listing)) {
		fields := strings.Fields(line)
		importer := fields[0]
		for _, imported := range fields[1:] {
			ours := strings.HasPrefix(imported, module)
			switch {
			case ours && layerOf(imported) < layerOf(importer):
				t.Errorf("%s must not import %s, which is above it", importer, imported)
			case importer == module+"/acl" && slices.Contains([]string{"net", "net/http", "os"}, imported):
				t.Errorf("acl opens no socket or file, and so must not import %s", imported)
			case importer == module+"/check" && strings.Contains(imported, "."):
				t.Errorf("check is for plugins, and so must import only the standard library, not %s", imported)
			}
		}
	}
}
