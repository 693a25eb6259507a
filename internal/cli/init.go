package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/postern/postern/internal/inspect/bootstrap"
	"github.com/postern/postern/internal/inspect/page"
)

type initCommand struct {
	MTA        bootstrap.MTA `enum:"postfix,exim,sendmail" default:"postfix" help:"The MTA to set up for: postfix (default), exim or sendmail."`
	PostfixDir string        `type:"path" placeholder:"DIR" help:"Postfix's configuration folder, as for postconf -c."`
	Hostname   string        `placeholder:"NAME" help:"This server's name (default: the MTA's, or the machine's)."`
	Domain     []string      `placeholder:"DOMAIN" help:"A domain to take mail for, or a source such as file:PATH or pgsql:FILE.cf; may be repeated. It takes the place of those of the MTA's domains that cannot be carried over."`
	Network    []string      `placeholder:"CIDR" help:"Hosts that may relay besides logins, in place of mynetworks; may be repeated."`
	Logins     bool          `help:"Let logins relay, and no host that --network does not name."`
	StateDir   string        `type:"path" default:"/var/lib/postern" placeholder:"DIR" help:"Where the daemons may write (default: ${default})."`
	Listen     string        `placeholder:"PORT" help:"policyd's port or loopback address; milterd takes the next port, and metrics the fifth above (default: 10040, unless Postfix uses it)."`
	Force      bool          `help:"Replace a policy that you have changed, and keep a copy of it."`
}

func (*initCommand) Help() string {
	return "The policy starts in shadow mode. The lines for the MTA go to standard output, and all else to standard error; " +
		"nothing in the MTA is changed. If its domains or who may relay cannot be carried over exactly, init says why, writes nothing and fails."
}

func (c *initCommand) Validate() error {
	if c.PostfixDir != "" && c.MTA != bootstrap.Postfix {
		return errors.New("--postfix-dir goes only with --mta postfix")
	}
	return nil
}

func (c *initCommand) Run(env *environment) error {
	plan, err := bootstrap.Prepare(env.ctx, bootstrap.Options{
		MTA: c.MTA, PostfixDir: c.PostfixDir, Hostname: c.Hostname,
		Domains: c.Domain, Networks: c.Network, Logins: c.Logins, StateDir: c.StateDir, Listen: c.Listen,
	})
	if err != nil {
		return err
	}
	if err := plan.Write(env.ctx, env.config, c.Force); err != nil {
		return err
	}
	if _, err := io.WriteString(env.stdout, plan.Wiring); err != nil {
		return err
	}
	if isTerminal(env.stdout) {
		fmt.Fprintln(env.stdout)
	}
	out := page.New()
	out.Line("Wrote %s, in shadow mode.", env.config)
	out.List("Take note:", append(tryAsDaemon(env, plan.Files), plan.Notes...))
	out.List("Next:", []string{
		"1. Read the policy, and start Postern on it: systemctl restart postern",
		"2. " + plan.Paste,
		"3. Try it as a stranger would: postern probe HOST:25",
	})
	return out.Print(env.stderr)
}
