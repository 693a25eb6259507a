// Package postern puts Postern into another module's program, in one of two ways.
//
// [Main] is the postern command, with checks of your own:
//
//	func main() { postern.Main(check.Type{Name: "mine", New: newCheck}) }
//
// Package check says what a check is, and docs/plugins.md has a whole example.
//
// [Open] loads a policy file for a server of your own. The [Policy] can answer an
// MTA on your listener, or judge mail directly: a [Session] is one SMTP connection,
// and a [Transaction] is one message. docs/embedding.md is the guide. Structs here
// may gain fields, so name the fields in their literals.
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
