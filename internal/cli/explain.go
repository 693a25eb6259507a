package cli

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/net/resolver"
	"github.com/postern/postern/internal/policy/door"
)

type explainCommand struct {
	Client     string   `placeholder:"IP" help:"The address that connects to the MTA. It is required, except for the door 'local'."`
	ClientName string   `placeholder:"NAME" help:"The client's forward-confirmed name. It is not looked up."`
	Helo       string   `placeholder:"NAME" help:"The client's HELO name."`
	Login      string   `placeholder:"NAME" help:"The client's login."`
	TLS        bool     `help:"The client uses TLS."`
	Port       uint16   `default:"25" help:"The MTA's port."`
	Sender     *string  `placeholder:"ADDR" help:"The envelope sender, which is required. Write '<>' for the null sender."`
	Recipient  []string `sep:"none" placeholder:"ADDR" help:"A recipient. Give at least one."`
	More       []string `arg:"" optional:"" name:"recipient" help:"More recipients."`
	Message    string   `placeholder:"FILE" help:"The message, as an .eml file, or - for standard input. Leave out your own MTA's Received header, which Postern never sees."`
	Time       string   `placeholder:"TIME" help:"The time that rules see, as in 'sat 22:30' or '2026-01-10 22:30' (default: now). Counters and signatures still go by the real clock."`
	Door       string   `default:"milter" placeholder:"DOOR" help:"Who asks: milter (default), postfix, exim, exim-prdr or local."`
	DNS        []string `sep:"none" placeholder:"ZONELINE" help:"A DNS record to use; may be repeated. If you give any, the real DNS is not asked."`
	JSON       bool     `help:"Print JSON."`
	Outbound   string   `placeholder:"DOMAIN" help:"Show this domain's MX hosts and TLS mode instead."`

	client explain.Case
	zone   *resolver.Zone
}

// Validate reads the flags, so that a mistake in them is a usage error.
func (c *explainCommand) Validate() error {
	if len(c.DNS) > 0 {
		zone, err := resolver.ParseZone(c.DNS...)
		if err != nil {
			return fmt.Errorf("--dns: %w", err)
		}
		c.zone = zone
	}
	if c.Outbound == "" {
		return c.readEnvelope()
	}
	if c.JSON || c.Client != "" || c.Sender != nil || c.Message != "" || len(c.Recipient)+len(c.More) > 0 {
		return errors.New("--outbound is about a domain, and goes only with --dns")
	}
	return nil
}

func (c *explainCommand) readEnvelope() error {
	kind, err := explain.ParseDoor(c.Door)
	if err != nil {
		return fmt.Errorf("--door: %w", err)
	}
	ip, ok := address.ParseIP(strings.TrimSpace(c.Client))
	switch {
	case !ok && c.Client != "":
		return fmt.Errorf("--client: %q is not an IP address; a name goes in --client-name", c.Client)
	case !ok && kind != door.LocalMilter:
		return errors.New("give --client, the IP address that connects")
	case c.Sender == nil:
		return errors.New("give --sender; '<>' is the null sender")
	case len(c.Recipient)+len(c.More) == 0:
		return errors.New("give at least one --recipient")
	}
	if _, err := explain.ParseTime(c.Time, time.UTC); err != nil && c.Time != "" {
		return fmt.Errorf("--time: %w", err)
	}
	c.client = explain.Case{
		Door: kind,
		Peer: door.Peer{IP: ip, Name: c.ClientName, Helo: c.Helo, Login: c.Login, TLS: c.TLS, Port: int(c.Port)},
	}
	c.client.SetSender(*c.Sender)
	return eachRecipient(append(c.Recipient, c.More...), c.client.AddRecipient)
}

func eachRecipient(flags []string, add func(text string) error) error {
	for _, flag := range flags {
		for _, text := range explain.SplitRecipients(flag) {
			if err := add(text); err != nil {
				return fmt.Errorf("--recipient: %w", err)
			}
		}
	}
	return nil
}

func (c *explainCommand) Run(env *environment) error {
	options := setup.Options{Plugins: env.plugins, ReadOnly: true}
	if c.zone != nil {
		options.WrapResolver = func(resolver.Resolver) resolver.Resolver { return c.zone }
	}
	return env.withOptions(options, func(s *setup.Setup) error {
		if c.Outbound != "" {
			return s.Outbound.Explain(env.ctx, time.Now(), c.Outbound, env.stdout)
		}
		return c.play(env, s)
	})
}

func (c *explainCommand) play(env *environment, s *setup.Setup) error {
	if c.Message != "" {
		in, err := env.open(c.Message)
		if err != nil {
			return err
		}
		defer func() { _ = in.Close() }()
		if c.client.Message, err = message.Read(in); err != nil {
			return fmt.Errorf("%s: %w", inputName(c.Message), err)
		}
		defer func() { _ = c.client.Message.Close() }()
	}
	c.client.Time, _ = explain.ParseTime(c.Time, s.Config.Zone()) // Validate has let only "" fail, which is now
	result := explain.Play(env.ctx, s, c.client)
	if c.client.Door == door.Milter && s.Policyd != nil && s.Milter == nil {
		result.Notes = append(result.Notes, "this is what the milter would do, but there is no [milterd] section; add --door postfix or --door exim")
	}
	for _, fault := range s.Lists.Faults() {
		result.Notes = append(result.Notes, describeListFault(fault))
	}
	if c.JSON {
		return result.WriteJSON(env.stdout)
	}
	return result.WriteText(env.stdout)
}
