package cli

import "github.com/postern/postern/check"

// postern is the grammar of the postern command.
type postern struct {
	common

	Serve serveCommand `cmd:"" help:"Run every configured daemon in one process."`
}

// Postern runs the postern command, and returns its exit status.
func Postern(plugins ...check.Type) int {
	var grammar postern
	return run("postern", "A policy host for Postfix, Exim and sendmail.", &grammar, &grammar.common, plugins)
}
