// Package postern lets another module build Postern with checks of its own:
//
//	func main() { postern.Main(check.Type{Name: "mine", New: newCheck}) }
//
// Package check says what a check is, and docs/plugins.md has a whole example.
package postern

import (
	"os"
	"path/filepath"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/cli"
	"github.com/postern/postern/internal/host/daemon"
)

// Main is the postern command, with these types of check beside the built-in
// ones. Run under the name policyd, milterd or relayd, it is that daemon. It
// does not return.
func Main(types ...check.Type) {
	switch name := daemon.Name(filepath.Base(os.Args[0])); name {
	case daemon.Policyd, daemon.Milterd, daemon.Relayd:
		os.Exit(cli.Daemon(name, types...))
	default:
		os.Exit(cli.Postern(types...))
	}
}
