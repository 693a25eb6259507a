package cli

import (
	"fmt"
	"io"

	"github.com/postern/postern/internal/inspect/authimport"
	"github.com/postern/postern/internal/inspect/opendkim"
	"github.com/postern/postern/internal/inspect/page"
	"github.com/postern/postern/internal/inspect/postfwd"
)

type importCommand struct {
	OpenDKIM   importOpenDKIMCommand   `cmd:"" name:"opendkim" help:"Print the [[sign]] lines for an opendkim.conf and its tables."`
	PolicydSPF importPolicydSPFCommand `cmd:"" name:"policyd-spf" help:"Print the rules for a policyd-spf.conf."`
	OpenDMARC  importOpenDMARCCommand  `cmd:"" name:"opendmarc" help:"Print the settings and rules for an opendmarc.conf."`
	Postfwd    importPostfwdCommand    `cmd:"" name:"postfwd" help:"Print the rules for a postfwd rule set."`
}

type importOpenDKIMCommand struct {
	File string `arg:"" help:"The file to read, such as /etc/opendkim.conf."`
}

func (c *importOpenDKIMCommand) Run(env *environment) error {
	policy, err := opendkim.Import(c.File)
	if err != nil {
		return err
	}
	return printImport(env, c.File, policy.Write, len(policy.Differences), "line")
}

type importPolicydSPFCommand struct {
	File string `arg:"" help:"The file to read, such as /etc/postfix-policyd-spf-python/policyd-spf.conf."`
}

func (c *importPolicydSPFCommand) Run(env *environment) error {
	policy, err := authimport.PolicydSPF(c.File)
	if err != nil {
		return err
	}
	return printImport(env, c.File, policy.Write, len(policy.Differences), "line")
}

type importOpenDMARCCommand struct {
	File string `arg:"" help:"The file to read, such as /etc/opendmarc.conf."`
}

func (c *importOpenDMARCCommand) Run(env *environment) error {
	policy, err := authimport.OpenDMARC(c.File)
	if err != nil {
		return err
	}
	return printImport(env, c.File, policy.Write, len(policy.Differences), "line")
}

type importPostfwdCommand struct {
	File string `arg:"" help:"The rule set, such as /etc/postfix/postfwd.cf. The lists that it names are read too, and a relative path starts in its folder."`
}

func (c *importPostfwdCommand) Run(env *environment) error {
	policy, err := postfwd.Import(c.File)
	if err != nil {
		return err
	}
	return printImport(env, c.File, policy.Write, len(policy.Differences), "rule")
}

// printImport prints the policy even if it differs from the file, and then fails.
func printImport(env *environment, file string, write func(io.Writer) error, differences int, unit string) error {
	if err := write(env.stdout); err != nil || differences == 0 {
		return err
	}
	return fmt.Errorf("%s: %s could not be carried over exactly; the comments say why", file, page.Count(differences, unit))
}
