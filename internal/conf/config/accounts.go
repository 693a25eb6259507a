package config

import (
	"math"
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// Accounts is the [accounts] section.
type Accounts struct {
	tomlfile.Where
	Owners      tomlfile.List `toml:"owners" doc:"The tables that give, for each address, the logins that may send as it. They are like smtpd_sender_login_maps in Postfix."`
	UnixDomains tomlfile.List `toml:"unix_domains" default:"the hostname and your main domain" doc:"The domains in which a name without a domain is a mailbox, as in Postfix's 'mydestination'. The login 'ann' owns ann@ in each of them."`
	Alert       string        `toml:"alert" doc:"The address that gets a mail for each lock."`
}

// Contacts is the [contacts] section.
type Contacts struct {
	tomlfile.Where
	Learn tomlfile.Duration `toml:"learn" doc:"Postern remembers whom each login writes to, for this long. Without this key, it learns nothing."`
}

// Over is a value of limit.over.
type Over string

// What a limit can do instead of deferring.
const (
	OverReject Over = "reject"
	OverHold   Over = "hold"
)

// LockTime is a length of time, or "forever".
type LockTime tomlfile.Duration

// UnmarshalText reads "forever" as the longest time there is.
func (t *LockTime) UnmarshalText(text []byte) error {
	if strings.TrimSpace(string(text)) == "forever" {
		*t = math.MaxInt64
		return nil
	}
	return (*tomlfile.Duration)(t).UnmarshalText(text)
}

func (t LockTime) String() string {
	if t == math.MaxInt64 {
		return "ever"
	}
	return tomlfile.Duration(t).String()
}

// ReadsLocks reports whether the policy looks for a lock on each login.
func (c *Config) ReadsLocks() bool {
	for r := range c.AllRules {
		if r.Limit != nil && r.Limit.Lock != 0 {
			return true
		}
	}
	return c.Has("accounts")
}
