package greylist

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"unicode"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/netset"
	"github.com/postern/postern/internal/mail/address"
)

// Kind says which of postgrey's two formats a file has.
type Kind string

// The formats of whitelist_clients and whitelist_recipients.
const (
	Clients    Kind = "clients"
	Recipients Kind = "recipients"
)

// ParsePostgrey returns the entries of one of postgrey's files, and adds each
// line that it cannot use to p.
func ParsePostgrey(path string, data []byte, kind Kind, p *tomlfile.Problems) []string {
	text, err := textfile.Decode(data)
	if err != nil {
		p.Addf(tomlfile.Pos{File: path}, "%v", err)
	}
	var entries []string
	trial := newAllowList()
	for i, line := range strings.Split(text, "\n") {
		entry, _, _ := strings.Cut(line, "#")
		entry = strings.TrimSpace(entry)
		if entry == "" {
			continue
		}
		if err := trial.add(kind, entry); err != nil {
			p.Addf(tomlfile.Pos{File: path, Line: i + 1}, "%q: %v", entry, err)
			continue
		}
		entries = append(entries, entry)
	}
	return entries
}

// allowList matches as postgrey does: a domain covers its subdomains, an
// address covers its +tags, and case never matters.
type allowList struct {
	networks            netset.Set
	clients, recipients names
	mailboxes           map[address.Address]bool // user@ has no Domain
}

type names struct {
	domains  map[string]bool
	patterns []*regexp.Regexp
}

func newAllowList() *allowList {
	return &allowList{
		networks:   netset.New(),
		clients:    names{domains: map[string]bool{}},
		recipients: names{domains: map[string]bool{}},
		mailboxes:  map[address.Address]bool{},
	}
}

func (l *allowList) add(kind Kind, entry string) error {
	isPattern := len(entry) > 2 && entry[0] == '/' && entry[len(entry)-1] == '/'
	switch {
	case strings.ContainsFunc(entry, unicode.IsSpace):
		return errors.New("an entry is one word")
	case kind == Clients && isPattern:
		return l.clients.addPattern(entry)
	case kind == Clients && (strings.Contains(entry, ":") || strings.Trim(entry, "0123456789./") == ""):
		return l.addNetwork(entry)
	case kind == Clients:
		return l.clients.addDomain(entry)
	case kind != Recipients:
		return fmt.Errorf("unknown kind of list %q", kind)
	case isPattern:
		return l.recipients.addPattern(entry)
	case strings.Contains(entry, "@"):
		return l.addMailbox(entry)
	}
	return l.recipients.addDomain(entry)
}

// addNetwork takes an address, a CIDR, or the first two or three numbers of an
// IPv4 address.
func (l *allowList) addNetwork(entry string) error {
	switch dots := strings.Count(entry, "."); {
	case strings.Contains(entry, "/"):
	case strings.Contains(entry, ":"):
		entry += "/128"
	case dots >= 1 && dots <= 3:
		entry += fmt.Sprintf("%s/%d", strings.Repeat(".0", 3-dots), 8*(dots+1))
	}
	prefix, err := netip.ParsePrefix(entry)
	if err != nil {
		return errors.New("not an IP address or network")
	}
	prefix = prefix.Masked()
	if prefix.Addr().Is4In6() {
		prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
	}
	l.networks.Insert(prefix)
	return nil
}

func (l *allowList) addMailbox(entry string) error {
	local, domain, _ := strings.Cut(entry, "@")
	if local == "" || domain != "" && !address.ValidDomain(domain) {
		return errors.New("not user@ or user@domain")
	}
	l.mailboxes[address.Address{Local: address.Fold(local), Domain: address.Domain(domain)}] = true
	return nil
}

func (n *names) addDomain(entry string) error {
	if !address.ValidDomain(entry) {
		return errors.New("not a domain, and not a /regexp/")
	}
	n.domains[address.Domain(entry)] = true
	return nil
}

func (n *names) addPattern(entry string) error {
	pattern, err := regexp.Compile("(?i)" + entry[1:len(entry)-1])
	if err != nil {
		return fmt.Errorf("%w (look-around and back-references are Perl's alone)", err)
	}
	n.patterns = append(n.patterns, pattern)
	return nil
}

func (n *names) covers(domain string) bool {
	for ; domain != ""; _, domain, _ = strings.Cut(domain, ".") {
		if n.domains[domain] {
			return true
		}
	}
	return false
}

func (n *names) matches(text string) bool {
	for _, pattern := range n.patterns {
		if pattern.MatchString(text) {
			return true
		}
	}
	return false
}

func (l *allowList) allows(a Attempt) bool {
	client, name := a.Client.Unmap().WithZone(""), address.Domain(a.ClientName)
	if l.networks.Contains(client) || name != "" && (l.clients.covers(name) || l.clients.matches(name)) {
		return true
	}
	recipient := a.Recipient.Folded()
	for _, r := range [...]address.Address{recipient, recipient.Untagged("+")} {
		if l.mailboxes[r] || l.mailboxes[address.Address{Local: r.Local}] {
			return true
		}
	}
	return l.recipients.covers(recipient.Domain) || l.recipients.matches(recipient.String())
}
