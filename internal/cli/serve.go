package cli

import (
	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/console"
	"github.com/postern/postern/internal/host/daemon"
)

type serveCommand struct{}

func (serveCommand) Run(env *environment) error { return env.serve(daemon.All, console.Serve) }

// daemonCommand is the grammar of policyd, milterd and relayd.
type daemonCommand struct {
	common
	name daemon.Name
}

func (c *daemonCommand) Run(env *environment) error { return env.serve(c.name, nil) }

// Daemon runs one daemon's command, and returns its exit status.
func Daemon(name daemon.Name, plugins ...check.Type) int {
	grammar := daemonCommand{name: name}
	return run(string(name), describe(name), &grammar, &grammar.common, plugins)
}

func describe(name daemon.Name) string {
	return map[daemon.Name]string{
		daemon.Policyd: "Answers Postfix policy delegation and Exim ACLs.",
		daemon.Milterd: "A milter that gives each recipient of a message its own verdict.",
		daemon.Relayd:  "Hands outbound mail to the recipient's MX, under the domain's TLS policy.",
	}[name]
}

func (e *environment) serve(name daemon.Name, pages daemon.ServeConsole) error {
	return daemon.Run(e.ctx, daemon.Options{Name: name, Config: e.config, Version: Version(), Plugins: e.plugins, Log: e.stderr, Console: pages})
}
