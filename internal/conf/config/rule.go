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
	Name string `toml:"name" default:"the rule's line" doc:"The rule's name in the log and in default replies. If two rules share a name, or a rule takes one of Postern's own such as \"default\", 'postern check' warns. The log then calls the later one \"name #2\"."`

	Client    tomlfile.List `toml:"client" doc:"The rule applies only to clients in this list."`
	Helo      tomlfile.List `toml:"helo" doc:"The rule applies only to HELO names in this list."`
	Login     tomlfile.List `toml:"login" doc:"The rule applies only to logins in this list."`
	Sender    tomlfile.List `toml:"sender" doc:"The rule applies only to envelope senders in this list."`
	Recipient tomlfile.List `toml:"recipient" doc:"The rule applies only to recipients in this list."`
	When      string        `toml:"when" doc:"The rule applies only if this condition holds."`

	Action   Action         `toml:"action" default:"required" doc:"What the rule does when it applies."`
	Reply    string         `toml:"reply" default:"the action's own" doc:"The refusal, as in \"554 5.7.1 {client.ip} is listed\". It may have facts in braces. If you leave the codes out, the action's own codes are used."`
	Header   string         `toml:"header" doc:"For the action 'header', the \"Name: value\" to add, which may have facts in braces. For remove_header, the name to remove."`
	Limit    *Limit         `toml:"limit" doc:"What the action 'limit' counts, and how much it allows."`
	Greylist *GreylistTimes `toml:"greylist" doc:"The times that the action 'greylist' uses."`
	ListAdd  *ListAdd       `toml:"list_add" doc:"What the action list_add adds, and to which list."`
	With     tomlfile.Value `toml:"with" doc:"The new address, for replace_recipient and replace_sender. It is one or more addresses such as \"{local}{tag}@new.example\", a TOML table of old and new addresses, or a table such as \"file:PATH\"."`
	Reroute  bool           `toml:"reroute" doc:"If true, each new recipient of replace_recipient goes through the [[destination]] blocks again."`

	Shadow     *bool   `toml:"shadow" default:"the top-level key" doc:"If true, the rule only logs what it would do."`
	SoftReject *bool   `toml:"soft_reject" default:"the top-level key" doc:"If true, the rule answers 4xx in place of 5xx."`
	OnError    OnError `toml:"on_error" enum:"defer,ignore" default:"defer" doc:"What happens when something that the rule needs has failed. With \"defer\", the mail is deferred. With \"ignore\", the rule is skipped."`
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
	By         tomlfile.List     `toml:"by" default:"required" doc:"A fact, or a list of facts. Each value has its own counter. An empty list makes one counter for all mail."`
	Max        Maximum           `toml:"max" default:"required" doc:"The most that is allowed in any one period. Bytes may have a unit, as in \"500MB\". Write \"setting.NAME\" to look the number up."`
	Per        tomlfile.Duration `toml:"per" default:"required" doc:"The period, which is a second or more."`
	Unit       Unit              `toml:"unit" enum:"messages,recipients,bytes,connections" default:"messages" doc:"What is counted."`
	Distinct   string            `toml:"distinct" doc:"A fact whose different values are counted, in place of a unit."`
	Over       Over              `toml:"over" enum:"defer,reject,hold" default:"defer" doc:"What happens to mail that is over the limit. With \"defer\" it gets 450, and with \"reject\" it gets 550."`
	Lock       LockTime          `toml:"lock" doc:"Once a value of 'by' has gone over the limit, it stays locked for this long. Write \"forever\" for a lock that lasts until 'postern unlock'."`
	IPv4Prefix int               `toml:"ipv4_prefix" default:"32" doc:"An IPv4 address counts as its network of this length."`
	IPv6Prefix int               `toml:"ipv6_prefix" default:"64" doc:"An IPv6 address counts as its network of this length."`
}

// GreylistTimes is a rule's greylist table. The zero value means the defaults.
type GreylistTimes struct {
	tomlfile.Where
	Delay       *tomlfile.Duration `toml:"delay" default:"5m" doc:"How long after the first attempt a retry is let through."`
	RetryWindow *tomlfile.Duration `toml:"retry_window" default:"2d" doc:"How long after the first attempt a retry still counts as one. It must be longer than 'delay'."`
	Remember    *tomlfile.Duration `toml:"remember" default:"35d" doc:"How long a client, or a client with one sender and recipient, stays known without new mail once it has passed."`
}

// ListAdd is a rule's list_add table.
type ListAdd struct {
	tomlfile.Where
	List   string            `toml:"list" default:"required" doc:"The list, as state:NAME or redis:KEY. No rule may add to local_domains, or to a list that grants relay or trust."`
	Value  string            `toml:"value" default:"required" doc:"The fact to add. It must be an address, a domain, an IP address, a HELO name or a login."`
	Expire tomlfile.Duration `toml:"expire" doc:"How long the entry stays, which is a second or more. Without this key, it stays until you remove it."`
}

// Block is one [[destination]].
type Block struct {
	tomlfile.Where
	Match     tomlfile.List `toml:"match" default:"required" doc:"The addresses and domains that the block is for. The entry \"*\" matches all."`
	Use       tomlfile.List `toml:"use" doc:"The rulesets that run before the block's own rules."`
	Rules     []Rule        `toml:"rule" doc:"The block's own rules."`
	Inherit   bool          `toml:"inherit" doc:"If true, the next less specific block runs after this one."`
	DeliverTo string        `toml:"deliver_to" doc:"The MTA's transport for this mail, as in \"lmtp:[127.0.0.1]:24\"."`
}

// Source is one [[source]].
type Source struct {
	Block
	Destinations []Block `toml:"destination" doc:"Blocks for some recipients of these senders. They run before the top-level [[destination]] block, and do not replace it."`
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
