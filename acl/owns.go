package acl

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
)

// accounts says which addresses are a login's own.
type accounts struct {
	owners      *table.Values // nil without accounts.owners
	unixDomains *table.Domains
}

func (c *compiler) compileAccounts() {
	section := c.config.Accounts
	if len(section.Owners) > 0 {
		c.accounts.owners = c.lists.Values(section.Owners)
	}
	c.accounts.unixDomains = c.lists.Domains(section.UnixDomains)
}

// homeDomain is where a login without a domain has its mailbox.
func (p *compiled) homeDomain() string {
	domains, _ := p.homeDomains()
	return append(domains, p.config.Hostname)[0]
}

func (t *trial) isUnixDomain(domain string) bool {
	if !t.policy.config.Accounts.Has("unix_domains") {
		return domain == t.policy.config.Hostname || domain == t.policy.homeDomain()
	}
	return t.listed(t.policy.accounts.unixDomains.Has(t.ctx, domain))
}

// loginMailbox is the mailbox of the client's login.
func (f *facts) loginMailbox() address.Address {
	mailbox := address.ParseUnquoted(f.client.Login).Folded()
	if mailbox.Domain == "" {
		mailbox.Domain = f.policy.homeDomain()
	}
	return mailbox
}

// ownsText is owns() in a condition.
func (t *trial) ownsText(text string) bool {
	owned, why := t.owns(address.ParseUnquoted(text).Folded())
	if t.tracing {
		t.read(door.Reading{Name: fmt.Sprintf("owns(%q)", text), Value: strconv.FormatBool(owned), Reason: why})
	}
	return owned
}

// owns reports whether the client's login may send as a.
func (t *trial) owns(a address.Address) (owned bool, why string) {
	login := address.ParseUnquoted(t.client.Login).Folded()
	if login.IsNull() || a.Local == "" {
		return false, ""
	}
	isLogin := func(a address.Address) bool {
		return a == login || login.Domain == "" && a.Local == login.Local && t.isUnixDomain(a.Domain)
	}
	if isLogin(a) {
		return true, "it is the login's own address"
	}
	var row table.Row
	if owners := t.policy.accounts.owners; owners != nil {
		byName := t.isUnixDomain(a.Domain)
		row = t.lookUp(lookupKey{"accounts.owners", a.String()}, func() (table.Row, error) { return owners.ForOwner(t.ctx, a, byName) })
	}
	// With the delimiter "-", ann-marie@ may be another mailbox than ann@.
	if isLogin(t.base(a)) && row.Key != a.String() {
		return true, "it is the login's own address, with a tag"
	}
	if !row.Found {
		return false, "accounts.owners has no key for it"
	}
	logins := strings.FieldsFunc(row.Value, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	owned = slices.ContainsFunc(logins, func(name string) bool { return address.ParseUnquoted(name).Folded() == login })
	return owned, fmt.Sprintf("the key %q in %s gives %q", row.Key, row.Source, row.Value)
}
