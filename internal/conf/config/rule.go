package config

import (
	"maps"
	"slices"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// Action is what a rule does when it applies. Package acl has the table of them.
type Action string

// Rule is one [[rule]], wherever it stands.
type Rule struct {
	tomlfile.Where
	Name string `toml:"name" doc:"Its name in replies and in the log. Default: its line number."`

	Client    tomlfile.List `toml:"client" doc:"It applies only to clients in these networks."`
	Helo      tomlfile.List `toml:"helo" doc:"It applies only to these HELO names."`
	Login     tomlfile.List `toml:"login" doc:"It applies only to these logins."`
	Sender    tomlfile.List `toml:"sender" doc:"It applies only to these senders."`
	Recipient tomlfile.List `toml:"recipient" doc:"It applies only to these recipients."`
	When      string        `toml:"when" doc:"It applies only if this condition holds."`

	Action   Action         `toml:"action" doc:"What it does."`
	Reply    string         `toml:"reply" doc:"The refusal, as in \"554 5.7.1 {client.ip} is listed\"."`
	Header   string         `toml:"header" doc:"\"Name: value\" to add, or the name to remove."`
	Limit    *Limit         `toml:"limit" doc:"What the action limit counts."`
	Greylist *GreylistTimes `toml:"greylist" doc:"The times of the action greylist."`
	ListAdd  *ListAdd       `toml:"list_add" doc:"What the action list_add puts where."`
	With     tomlfile.Value `toml:"with" doc:"The new address: templates, an inline table, or tables such as file:PATH."`
	Reroute  bool           `toml:"reroute" doc:"Walk the destination blocks again for each new recipient."`

	Shadow     *bool   `toml:"shadow" doc:"Only log what it would do."`
	SoftReject *bool   `toml:"soft_reject" doc:"Answer 4xx in place of 5xx."`
	OnError    OnError `toml:"on_error" enum:"defer,ignore" doc:"What to do when something that it needs has failed."`
}

// OnError is a value of a rule's on_error.
type OnError string

// IgnoreErrors passes over a rule that cannot be decided.
const IgnoreErrors OnError = "ignore"

// Unit is what a limit counts.
type Unit string

// The units of a limit.
const (
	Messages    Unit = "messages"
	Recipients  Unit = "recipients"
	Bytes       Unit = "bytes"
	Connections Unit = "connections"
)

// Limit is a rule's limit table.
type Limit struct {
	tomlfile.Where
	By         tomlfile.List     `toml:"by" doc:"The facts whose values each have a counter."`
	Max        Maximum           `toml:"max" doc:"The most in any one period, or \"setting.NAME\". Bytes may have a unit, as in \"500MB\"."`
	Per        tomlfile.Duration `toml:"per" doc:"The period."`
	Unit       Unit              `toml:"unit" enum:"messages,recipients,bytes,connections" doc:"What is counted. Default: messages."`
	Distinct   string            `toml:"distinct" doc:"Count the different values of this fact, in place of a unit."`
	Over       Over              `toml:"over" enum:"defer,reject,hold" doc:"What happens to mail that is over the limit. Default: defer."`
	Lock       LockTime          `toml:"lock" doc:"Once over, stay so for this long, or \"forever\"."`
	IPv4Prefix int               `toml:"ipv4_prefix" doc:"IPv4 addresses count as their network of this length. Default: 32."`
	IPv6Prefix int               `toml:"ipv6_prefix" doc:"IPv6 addresses count as their network of this length. Default: 64."`
}

// GreylistTimes is a rule's greylist table. The zero value means the defaults.
type GreylistTimes struct {
	tomlfile.Where
	Delay       *tomlfile.Duration `toml:"delay" doc:"How long after the first attempt a retry is let through; 5m by default."`
	RetryWindow *tomlfile.Duration `toml:"retry_window" doc:"How long after the first attempt a retry is still known as one; 2d by default."`
	Remember    *tomlfile.Duration `toml:"remember" doc:"How long a triplet or client that has passed stays known without new mail; 35d by default."`
}

// ListAdd is a rule's list_add table.
type ListAdd struct {
	tomlfile.Where
	List   string            `toml:"list" doc:"The list, as state:NAME or redis:KEY."`
	Value  string            `toml:"value" doc:"The fact to put into it."`
	Expire tomlfile.Duration `toml:"expire" doc:"How long the entry stays. Default: until it is removed."`
}

// Block is one [[destination]].
type Block struct {
	tomlfile.Where
	Match     tomlfile.List `toml:"match" doc:"The addresses and domains that the block is for, or \"*\"."`
	Use       tomlfile.List `toml:"use" doc:"Rulesets to walk before the block's own rules."`
	Rules     []Rule        `toml:"rule" doc:"The block's own rules."`
	Inherit   bool          `toml:"inherit" doc:"After this block, walk the next less specific one too."`
	DeliverTo string        `toml:"deliver_to" doc:"The MTA transport for this mail, as in lmtp:[127.0.0.1]:24."`
}

// Source is one [[source]].
type Source struct {
	Block
	Destinations []Block `toml:"destination" doc:"Rules for some recipients of these senders."`
}

// AllRules yields every rule in the file, once.
func (c *Config) AllRules(yield func(*Rule) bool) {
	lists := [][]Rule{c.Rules}
	for _, name := range slices.Sorted(maps.Keys(c.Rulesets)) {
		lists = append(lists, c.Rulesets[name])
	}
	for _, source := range c.Sources {
		lists = append(lists, source.Rules)
		for _, block := range source.Destinations {
			lists = append(lists, block.Rules)
		}
	}
	for _, block := range c.Destinations {
		lists = append(lists, block.Rules)
	}
	for _, rules := range lists {
		for i := range rules {
			if !yield(&rules[i]) {
				return
			}
		}
	}
}
