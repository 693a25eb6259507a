package postern_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const modulePath = "github.com/postern/postern"

// testPrograms may import anything, and they alone may import internal/testkit.
var testPrograms = []string{"e2e", "bench", "examples/demo", "internal/testkit"}

// layers is the order in docs/architecture.md. A package may import from its own
// row and from those below it. "." is the root package.
var layers = [][]string{
	testPrograms,
	{"cmd", "examples", "."},
	{"internal/cli"},
	{"internal/console"},
	{"internal/inspect"},
	{"internal/host"},
	{"policyd", "milter"},
	{"acl"},
	{"internal/observe"},
	{"internal/outbound"},
	{"internal/policy"},
	{"internal/checks"},
	{"internal/mailauth"},
	{"internal/state"},
	{"internal/net"},
	{"internal/lists"},
	{"internal/conf"},
	{"internal/mail"},
	{"internal/task"},
	{"check", "contrib", "packaging"},
}

// within reports whether the package is in one of the folders, or below it.
func within(pkg string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return pkg == folder || strings.HasPrefix(pkg, folder+"/") })
}

// folderOf returns the folder of one of this module's packages.
func folderOf(pkg string) (folder string, ours bool) {
	if pkg == modulePath {
		return ".", true
	}
	return strings.CutPrefix(pkg, modulePath+"/")
}

func layerOf(folder string) int {
	return slices.IndexFunc(layers, func(layer []string) bool { return within(folder, layer...) })
}

// importsByFolder leaves out what only a package's tests import.
func importsByFolder() map[string][]string {
	imports := map[string][]string{}
	listing := must(exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...").Output())
	for line := range strings.Lines(string(listing)) {
		fields := strings.Fields(line)
		folder, _ := folderOf(fields[0])
		imports[folder] = fields[1:]
	}
	return imports
}

func TestImportsFlowOneWay(t *testing.T) {
	for importer, imports := range importsByFolder() {
		if layerOf(importer) < 0 {
			t.Errorf("%s is in no layer; move it, or give it a row here and in docs/architecture.md", importer)
			continue
		}
		for _, pkg := range imports {
			imported, ours := folderOf(pkg)
			switch {
			case ours && layerOf(imported) >= 0 && layerOf(imported) < layerOf(importer):
				t.Errorf("%s must not import %s, which is above it", importer, imported)
			case ours && within(importer, "internal/conf") && !within(imported, "internal/conf", "internal/mail"):
				t.Errorf("%s only describes the file, and so must not import %s", importer, imported)
			case importer == "acl" && slices.Contains([]string{"net", "net/http", "os"}, pkg):
				t.Errorf("acl opens no socket or file, and so must not import %s", pkg)
			case importer == "check" && strings.Contains(pkg, "."):
				t.Errorf("check is for plugins, and so must import only the standard library, not %s", pkg)
			}
		}
	}
}

func TestACLLinksNoDriverOrMetrics(t *testing.T) {
	// A SQL driver imports database/sql/driver, whoever makes it.
	unwanted := []string{"database/sql", "modernc.org", "github.com/redis", "github.com/jackc", "github.com/go-ldap", "github.com/prometheus"}
	linked := strings.Fields(string(must(exec.Command("go", "list", "-deps", "./acl").Output())))
	if !slices.Contains(linked, modulePath+"/acl") {
		t.Fatalf("go list gave %q", linked)
	}
	for _, pkg := range linked {
		if within(pkg, unwanted...) {
			t.Errorf("acl is handed its state and hooks, and so must not link %s", pkg)
		}
	}
}
