// Package config is the shape of the policy file: its keys, their defaults and
// their one-line descriptions. Load finds unknown keys and unfit values. What
// the values mean together is for the packages that use them, which report to
// the same list of problems, so that one run shows every mistake.
package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

// Config is a whole policy file.
type Config struct {
	tomlfile.Where
	Include            tomlfile.List `toml:"include" doc:"More policy files, as in \"conf.d/*.toml\". They are read after the main file, in the order of their names. Only the main file can have this key."`
	Hostname           string        `toml:"hostname" default:"the machine's name" doc:"This mail server's name. It is also the authserv-id in Authentication-Results headers."`
	LocalDomains       tomlfile.List `toml:"local_domains" doc:"The domains that this server takes mail for. An entry such as .example.org stands for the subdomains. Mail to any other domain must be allowed by [relay]."`
	RecipientDelimiter string        `toml:"recipient_delimiter" doc:"The characters that start a tag in an address, as the plus does in ann+news@example.org."`
	Timezone           string        `toml:"timezone" default:"the machine's zone" doc:"The time zone of time.hour and the other facts about the time, such as \"Europe/Berlin\"."`
	Shadow             bool          `toml:"shadow" doc:"If true, rules only log what they would do, and change no mail. A rule's own 'shadow' key overrides this."`
	SoftReject         bool          `toml:"soft_reject" doc:"If true, rules answer 4xx in place of 5xx. A rule's own soft_reject key overrides this."`

	Relay          Relay           `toml:"relay" doc:"Who may send mail to domains outside local_domains. This is decided before any rule runs."`
	Message        Message         `toml:"message" doc:"What happens to a message as a whole."`
	Proxy          Proxy           `toml:"proxy" doc:"The load balancers in front of the MTA."`
	ExternalRelays []ExternalRelay `toml:"external_relay" doc:"A backup MX or gateway that passes mail on to this server. Its mail is judged by the client that first sent it. It is recognised by any one of 'networks', 'names' and 'logins'."`

	Accounts Accounts `toml:"accounts" doc:"Which addresses each login may send as, and who is told when a login is locked."`
	Contacts Contacts `toml:"contacts" doc:"Learning whom each mailbox writes to."`
	Geo      Geo      `toml:"geo" doc:"The files that give a client's country and network operator. They have the format of MaxMind's GeoLite2 databases."`

	Forwarding *Forwarding `toml:"forwarding" doc:"Mail that an alias sends on to another site."`
	SRS        *SRS        `toml:"srs" doc:"Rewriting the sender of forwarded mail, so that the mail passes SPF."`

	Policyd *Policyd `toml:"policyd" doc:"The daemon that Postfix and Exim ask about each recipient. It runs only if the file has this section."`
	Milterd *Milterd `toml:"milterd" doc:"The milter, which sees the whole message. It runs only if the file has this section. The section also tells policyd that Postfix calls the milter."`
	Relayd  *Relayd  `toml:"relayd" doc:"The SMTP proxy for outbound mail. It runs only if the file has this section."`
	Console *Console `toml:"console" doc:"The web console. It runs in 'postern serve', if the file has this section."`

	Outbound Outbound `toml:"outbound" doc:"How well TLS must protect outbound mail."`

	Services
	Authentication

	Settings map[string]Setting `toml:"setting" doc:"A value that is looked up in a table for each recipient, sender or login. Rules read it as setting.NAME."`

	Conditions map[string]string             `toml:"condition" doc:"Conditions that have a name. Each key is a name of letters, digits and underscores, and its value is the condition. Rules read it as condition.NAME."`
	Scores     map[string]map[string]float64 `toml:"score" doc:"A sum of weak signs, which rules read as score.NAME. Each key is a named condition, and its value is the weight that is added when the condition holds. A weight may be negative or a fraction."`

	Rules        []Rule            `toml:"rule" doc:"A rule for every recipient. These rules run first, from the top. A rule applies if the mail matches each of its keys 'client', 'helo', 'login', 'sender', 'recipient' and 'when'."`
	Rulesets     map[string][]Rule `toml:"ruleset" doc:"A named list of rules. It runs only where a [[source]] or [[destination]] block names it under 'use'."`
	Sources      []Source          `toml:"source" doc:"A block of rules for some senders. Only the most specific block that matches the sender applies."`
	Destinations []Block           `toml:"destination" doc:"A block of rules for some recipients. Only the most specific block that matches the recipient applies."`
	Tests        []Test            `toml:"test" doc:"A made-up message and the answer that it must get. The command 'postern check' runs each test, and asks no server for it."`

	zone *time.Location
}

// Relay is the [relay] section.
type Relay struct {
	tomlfile.Where
	Enabled              bool          `toml:"enabled" doc:"If false, nobody may relay. If true, a client that has logged in may relay, and so may those that the other keys allow."`
	RequireAuth          bool          `toml:"require_auth" doc:"If true, a host outside 'networks' must log in to relay, and gets 530 until it does."`
	Networks             tomlfile.List `toml:"networks" doc:"The hosts that may relay without a login. The policy does not load if they cover the whole Internet."`
	AllowedSenderDomains tomlfile.List `toml:"allowed_sender_domains" doc:"The sender domains that may relay from any host, if require_auth is false. Anyone can forge a sender, so use this only with require_spf."`
	RequireSPF           bool          `toml:"require_spf" doc:"If true, a sender in allowed_sender_domains must also pass SPF to relay."`
}

// Mixed says what to do when the recipients of a message may get different verdicts.
type Mixed string

// The values of message.mixed.
const (
	Split  Mixed = "split"
	Retry  Mixed = "retry"
	Divert Mixed = "divert"
	Notify Mixed = "notify"
)

// Message is the [message] section.
type Message struct {
	tomlfile.Where
	Mixed                 Mixed         `toml:"mixed" enum:"split,retry,divert,notify" doc:"What Postern does when the recipients of one message may get different verdicts. The policy that 'postern init' writes has \"retry\"."`
	SplitLimit            int           `toml:"split_limit" doc:"The most replies of 452, which ask a recipient to come again, that one connection gets. Postfix slows a client down after 10 errors and hangs up after 20. So raise this only together with smtpd_soft_error_limit and smtpd_hard_error_limit."`
	JunkTo                string        `toml:"junk_to" doc:"The address that gets a local recipient's junk, as in \"{local}+Junk@{domain}\". Here {local} has no tag. Make sure that the MTA can deliver there."`
	MaxSize               tomlfile.Size `toml:"max_size" doc:"A larger message is refused with 552. The milter knows the size only if some rule needs the size or the body."`
	AuthenticationResults bool          `toml:"authentication_results" doc:"If true, Postern checks SPF, DKIM, DMARC and ARC, and adds one Authentication-Results header at the top of the message."`
}

// Proxy is the [proxy] section.
type Proxy struct {
	tomlfile.Where
	Networks  tomlfile.List `toml:"networks" doc:"The load balancers' own addresses. They are never trusted, even if they are in relay.networks."`
	OnMissing OnMissing     `toml:"on_missing" enum:"defer,continue" default:"defer" doc:"What happens when the MTA reports a balancer as the client, because the PROXY protocol is off. With \"defer\", every recipient gets 451. With \"continue\", the client counts as unknown."`
}

// OnMissing is a value of proxy.on_missing.
type OnMissing string

// ContinueUnknown treats a balancer's own address as an unknown client.
const ContinueUnknown OnMissing = "continue"

// ExternalRelay is one [[external_relay]].
type ExternalRelay struct {
	tomlfile.Where
	Name     string        `toml:"name" default:"required" doc:"The relay's name in the log and in the fact peer.relay."`
	Networks tomlfile.List `toml:"networks" doc:"The addresses that the relay connects from."`
	Names    tomlfile.List `toml:"names" doc:"The relay's host names. A name counts only if it is forward-confirmed."`
	Logins   tomlfile.List `toml:"logins" doc:"The logins that the relay uses."`
	Hops     int           `toml:"hops" doc:"How many Received headers the relay adds, from 1 to 100. Without this key, Postern reads on as long as a header names a host in some relay's 'networks' or 'names'."`
	Cap      Cap           `toml:"cap" enum:"junk,none" default:"junk" doc:"With \"junk\", a rule that would refuse the relay's mail makes it junk, so that the relay sends no bounce. Use \"none\" only for a relay that can pass a refusal on to its client."`
}

// Cap is a value of external_relay.cap.
type Cap string

// Uncapped is for relays that can pass a refusal on to their client.
const Uncapped Cap = "none"

// Load reads a policy file. The result is whole only if there are no problems.
func Load(path string, problems *tomlfile.Problems) *Config {
	c := defaults()
	tomlfile.Load(path, c, problems)
	c.complete(problems)
	return c
}

// Parse is Load for the contents of the file called name.
func Parse(name string, data []byte, problems *tomlfile.Problems) *Config {
	c := defaults()
	tomlfile.Parse(name, data, c, problems)
	c.complete(problems)
	return c
}

func defaults() *Config {
	return &Config{
		RecipientDelimiter: "+",
		Relay:              Relay{RequireAuth: true},
		Message:            Message{Mixed: Split, SplitLimit: 9, MaxSize: 256 << 20},
		Outbound:           DefaultOutbound(),
	}
}

// complete fills in the defaults that cannot be known before the file is read.
func (c *Config) complete(problems *tomlfile.Problems) {
	if !c.Has("hostname") {
		c.Hostname = "localhost"
		if name, err := os.Hostname(); err == nil && address.ValidDomain(name) {
			c.Hostname = name
		}
	}
	if !address.ValidDomain(c.Hostname) {
		problems.Addf(c.At("hostname"), "hostname %q is not a host name", c.Hostname)
	}
	c.Hostname = address.Domain(c.Hostname)
	c.loadZone(problems)
	if strings.ContainsAny(c.RecipientDelimiter, "@ ") {
		problems.Addf(c.At("recipient_delimiter"), "recipient_delimiter cannot hold @ or a space")
	}
	if c.Message.MaxSize <= 0 {
		problems.Addf(c.Message.At("max_size"), "message.max_size must be more than 0")
	}
	if c.Message.SplitLimit < 0 {
		problems.Addf(c.Message.At("split_limit"), "message.split_limit must be 0 or more")
	}
	if c.Policyd != nil {
		listenByDefault(&c.Policyd.Config, "inet:127.0.0.1:10040")
	}
	if c.Milterd != nil {
		listenByDefault(&c.Milterd.Config, "inet:127.0.0.1:10041")
	}
	if c.Relayd != nil {
		listenByDefault(&c.Relayd.Config, "inet:127.0.0.1:10025")
	}
	for rule := range c.AllRules {
		rule.Action = Action(strings.TrimSpace(string(rule.Action)))
		if rule.Name == "" {
			rule.Name = usualName(rule.Pos())
		}
	}
}

// usualName has no folder, because replies show it.
func usualName(at tomlfile.Pos) string {
	if at.Included() {
		return fmt.Sprintf("%s line %d", filepath.Base(at.File), at.Line)
	}
	return fmt.Sprintf("line %d", at.Line)
}
