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
	Include            tomlfile.List `toml:"include" doc:"More policy files, as in conf.d/*.toml. They are read after this one, in the order of their names."`
	Hostname           string        `toml:"hostname" doc:"This mail server's name, and its authserv-id. Default: the machine's name."`
	LocalDomains       tomlfile.List `toml:"local_domains" doc:"The domains that we take mail for. Any other recipient must pass the relay gate."`
	RecipientDelimiter string        `toml:"recipient_delimiter" doc:"The characters that start a tag in a local part."`
	Timezone           string        `toml:"timezone" doc:"The zone of time.hour and time.weekday, as in Europe/Berlin. Default: the machine's."`
	Shadow             bool          `toml:"shadow" doc:"Rules only log what they would do, unless they say otherwise."`
	SoftReject         bool          `toml:"soft_reject" doc:"Rules answer 4xx in place of 5xx, unless they say otherwise."`

	Relay          Relay           `toml:"relay" doc:"Who may send mail to other domains."`
	Message        Message         `toml:"message" doc:"What happens to a message as a whole."`
	Proxy          Proxy           `toml:"proxy" doc:"Load balancers in front of the MTA."`
	ExternalRelays []ExternalRelay `toml:"external_relay" doc:"A backup MX or gateway, whose mail is judged on its original client."`

	Accounts Accounts `toml:"accounts" doc:"Which addresses each login owns, and who is told of a lock."`
	Contacts Contacts `toml:"contacts" doc:"Learning whom each mailbox writes to."`
	Geo      Geo      `toml:"geo" doc:"The files that give a client's country and network operator."`

	Forwarding *Forwarding `toml:"forwarding" doc:"Mail that an alias sends on to another site."`
	SRS        *SRS        `toml:"srs" doc:"Rewriting the sender of forwarded mail, so that it passes SPF."`

	Policyd *Policyd `toml:"policyd" doc:"The door for Postfix policy delegation and for Exim."`
	Milterd *Milterd `toml:"milterd" doc:"The milter. Having this section says that it is wired into the MTA."`
	Relayd  *Relayd  `toml:"relayd" doc:"The SMTP proxy for outbound mail."`
	Console *Console `toml:"console" doc:"The web console, which postern serve runs."`

	Outbound Outbound `toml:"outbound" doc:"How well outbound mail must be protected."`

	Services
	Authentication

	Settings map[string]Setting `toml:"setting" doc:"A value from a table, for each mailbox, sender or login."`

	Conditions map[string]string             `toml:"condition" doc:"Named conditions, which rules read as condition.NAME."`
	Scores     map[string]map[string]float64 `toml:"score" doc:"Named conditions and their weights, whose sum rules read as score.NAME."`

	Rules        []Rule            `toml:"rule" doc:"Rules for every recipient, walked first."`
	Rulesets     map[string][]Rule `toml:"ruleset" doc:"Named lists of rules, for blocks to use."`
	Sources      []Source          `toml:"source" doc:"Rules for some senders."`
	Destinations []Block           `toml:"destination" doc:"Rules for some recipients."`
	Tests        []Test            `toml:"test" doc:"A case that postern check runs."`

	zone *time.Location
}

// Relay is the [relay] section.
type Relay struct {
	tomlfile.Where
	Enabled              bool          `toml:"enabled" doc:"Whether anyone may relay."`
	RequireAuth          bool          `toml:"require_auth" doc:"Peers outside networks must log in."`
	Networks             tomlfile.List `toml:"networks" doc:"Peers that may relay without a login."`
	AllowedSenderDomains tomlfile.List `toml:"allowed_sender_domains" doc:"Sender domains that may relay where require_auth is false."`
	RequireSPF           bool          `toml:"require_spf" doc:"An allowed sender must also pass SPF."`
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
	Mixed                 Mixed         `toml:"mixed" enum:"split,retry,divert,notify" doc:"How one message carries different verdicts."`
	SplitLimit            int           `toml:"split_limit" doc:"The most recipients that are asked to come again, with 452, on one connection."`
	JunkTo                string        `toml:"junk_to" doc:"Where a local recipient's junk goes, as in {local}+Junk@{domain}."`
	MaxSize               tomlfile.Size `toml:"max_size" doc:"The largest message that is judged; a larger one gets 552."`
	AuthenticationResults bool          `toml:"authentication_results" doc:"Add an Authentication-Results header to each message."`
}

// Proxy is the [proxy] section.
type Proxy struct {
	tomlfile.Where
	Networks  tomlfile.List `toml:"networks" doc:"The balancers' own addresses."`
	OnMissing OnMissing     `toml:"on_missing" enum:"defer,continue" doc:"What to do when the MTA reports a balancer as the client."`
}

// OnMissing is a value of proxy.on_missing.
type OnMissing string

// ContinueUnknown treats a balancer's own address as an unknown client.
const ContinueUnknown OnMissing = "continue"

// ExternalRelay is one [[external_relay]].
type ExternalRelay struct {
	tomlfile.Where
	Name     string        `toml:"name" doc:"Its name in the log and in peer.relay."`
	Networks tomlfile.List `toml:"networks" doc:"Its addresses."`
	Names    tomlfile.List `toml:"names" doc:"Its forward-confirmed host names."`
	Logins   tomlfile.List `toml:"logins" doc:"The logins that it uses."`
	Hops     int           `toml:"hops" doc:"How many Received headers it adds. Default: walk while the hop is a relay."`
	Cap      Cap           `toml:"cap" enum:"junk,none" doc:"The worst that can happen to its mail."`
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
