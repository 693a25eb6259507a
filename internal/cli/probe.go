package cli

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/probe"
	"github.com/postern/postern/internal/mail/address"
)

type probeCommand struct {
	Target     string        `arg:"" name:"host:port" help:"Your own MTA. The port is 25 if left out."`
	Source     string        `placeholder:"IP" help:"The address of this machine to connect from. Choose one that may not relay."`
	Recipient  string        `placeholder:"ADDR" help:"A local address that exists (default: postmaster at the first local domain)."`
	Sender     string        `placeholder:"ADDR" help:"The envelope sender (default: the null sender)."`
	Outside    string        `placeholder:"DOMAIN" help:"The domain to try relaying to (default: example.com)."`
	Helo       string        `default:"probe.example.net" placeholder:"NAME" help:"The name to greet with (default: ${default})."`
	MTA        string        `enum:"postfix,exim,sendmail," default:"" placeholder:"NAME" help:"postfix, exim or sendmail (default: as its greeting says)."`
	Submission bool          `help:"The port takes mail only from logins. This is assumed for the ports 465 and 587."`
	Log        []string      `sep:"none" placeholder:"FILE" help:"A daemon's log file, to read in place of its metrics; may be repeated. Use it if the policy has no [metrics] section, or if the server is so busy that other mail could be counted as the probe's."`
	Timeout    time.Duration `default:"45s" placeholder:"TIME" help:"How long one try may take (default: ${default})."`

	options probe.Options
}

func (*probeCommand) Help() string {
	return "It tries to relay by plain and odd addresses, tries a local recipient and the junk_to address, and asks each daemon " +
		"whether the MTA asked it. It sends no message. It fails on a fault, and when something could not be tested."
}

// Validate reads the flags, so that a mistake in them is a usage error.
func (c *probeCommand) Validate() (err error) {
	o := &c.options
	*o = probe.Options{
		MTA: c.MTA, Helo: c.Helo, Outside: address.Domain(c.Outside), Logs: c.Log, Timeout: c.Timeout,
		Sender: address.Parse(strings.TrimSpace(c.Sender)), Recipient: address.Parse(strings.TrimSpace(c.Recipient)),
	}
	if o.Host, o.Port, err = splitTarget(strings.TrimSpace(c.Target)); err != nil {
		return err
	}
	o.Submission = c.Submission || o.Port == 465 || o.Port == 587
	source, isIP := address.ParseIP(strings.TrimSpace(c.Source))
	switch o.Source = source; {
	case !isIP && c.Source != "":
		return fmt.Errorf("--source: %q is not an IP address", c.Source)
	case !o.Sender.IsNull() && !o.Sender.Valid():
		return fmt.Errorf("--sender: %q is not a mail address", c.Sender)
	case c.Recipient != "" && !o.Recipient.Valid():
		return fmt.Errorf("--recipient: %q is not a mail address", c.Recipient)
	case !address.ValidDomain(c.Helo):
		return fmt.Errorf("--helo: %q is not a host name", c.Helo)
	case c.Outside != "" && !address.ValidDomain(c.Outside):
		return fmt.Errorf("--outside: %q is not a domain", c.Outside)
	case c.Timeout <= 0:
		return errors.New("--timeout must be more than 0")
	}
	return nil
}

func splitTarget(target string) (host string, port uint16, err error) {
	host, digits, err := net.SplitHostPort(target)
	if err != nil {
		host, digits = target, "25"
	}
	number, err := strconv.ParseUint(digits, 10, 16)
	if ip, isIP := address.ParseIP(host); isIP {
		host = ip.String()
	} else if !address.ValidDomain(host) {
		number = 0
	}
	if err != nil || number == 0 {
		return "", 0, fmt.Errorf("%q is not HOST:PORT; name your MTA, as in mx.example.org:25", target)
	}
	return host, uint16(number), nil
}

func (c *probeCommand) Run(env *environment) error {
	return env.withPolicy(func(s *setup.Setup) error {
		report, err := probe.Run(env.ctx, s, c.options)
		if err != nil {
			return err
		}
		if err := report.Write(env.stdout); err != nil || report.Passed() {
			return err
		}
		return errReported
	})
}
