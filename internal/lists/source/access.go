package source

import (
	"context"
	"fmt"
	"iter"
	"net/netip"
	"strings"
	"unicode"

	"github.com/postern/postern/internal/mail/address"
)

// AccessFile is the type access:FILE: the text of an access(5) table, searched
// as smtpd does with its stock settings. The delimiters begin an address's tag.
func AccessFile(dir, delimiters string) Type {
	open := func(_ string, text []byte) (Table, error) { return readAccess(text, delimiters) }
	return fileType(ByValue, dir, file{prefix: "access:", open: open, settings: delimiters})
}

// AccessTable is an access file.
type AccessTable struct {
	written
	delimiters string
	places     map[string]int // in results, by key
	// Unreachable are the keys that smtpd never asks for, with why.
	Unreachable []Line
}

func readAccess(text []byte, delimiters string) (Table, error) {
	lines, err := Lines(text)
	if err != nil {
		return nil, err
	}
	t := &AccessTable{delimiters: delimiters, places: make(map[string]int, len(lines))}
	for _, line := range lines {
		key, action := line.Split()
		if action == "" {
			return nil, line.errorf("no action follows %.100q; add one such as REJECT, or name a plain list with file:", key)
		}
		if !strings.HasSuffix(key, ".") { // smtpd asks for no key with a final dot
			key = accessKey(key)
		}
		if _, seen := t.places[key]; !seen { // postmap keeps the first
			t.places[key], t.results = len(t.results), append(t.results, Line{line.Number, action})
		}
	}
	for _, line := range lines {
		key, _ := line.Split()
		if why := t.whyUnreachable(key); why != "" {
			t.Unreachable = append(t.Unreachable, Line{line.Number, fmt.Sprintf("%.100q %s", key, why)})
		}
	}
	return t, nil
}

func (t *AccessTable) whyUnreachable(key string) string {
	_, hasDomain := t.places[accessKey(strings.TrimLeft(key, ".@"))]
	_, notNetwork := netip.ParsePrefix(key)
	switch {
	case strings.ContainsFunc(key, func(r rune) bool { return !unicode.IsPrint(r) }):
		return "matches nothing, since it holds an invisible character"
	case notNetwork == nil:
		return "matches nothing in an access table; networks belong in a cidr: table"
	case strings.ContainsAny(key[:1], ".@") && !hasDomain:
		return "matches nothing in an access table; write the domain alone, which stands for its subdomains too"
	case strings.HasSuffix(key, "."):
		return "matches nothing in an access table; remove the final dot"
	case key[0] == '*' || key[0] == '/':
		return "matches only itself in an access table; patterns belong in a regexp: table"
	default:
		return ""
	}
}

// accessKey gives a key and a value their one spelling.
func accessKey(text string) string {
	at := strings.LastIndexByte(text, '@')
	if at < 0 {
		return address.Fold(address.Domain(text))
	}
	local := text[:at]
	if strings.HasPrefix(local, `"`) {
		local = address.Parse(local).Local
	}
	return address.Fold(local) + "@" + address.Domain(text[at+1:])
}

// Lookup tells a mail address, an IP address and a name apart by their looks.
// It gives the action of the first key that is there, even if that is DUNNO.
func (t *AccessTable) Lookup(_ context.Context, value string) (string, bool, error) {
	for key := range t.keysFor(accessKey(value)) {
		if place, found := t.places[key]; found {
			return t.results[place].Text, true, nil
		}
	}
	return "", false, nil
}

// Exact tries no part of the value, as for a login.
func (t *AccessTable) Exact(value string) (string, bool) {
	place, found := t.places[accessKey(value)]
	if !found {
		return "", false
	}
	return t.results[place].Text, true
}

func (t *AccessTable) keysFor(value string) iter.Seq[string] {
	return func(try func(string) bool) {
		at := strings.LastIndexByte(value, '@')
		if at >= 0 {
			local, domain := value[:at], value[at+1:]
			bare := t.untagged(local)
			_ = try(value) && try(bare+"@"+domain) && tryParents(domain, try) && try(local+"@") && try(bare+"@")
		} else if _, err := netip.ParseAddr(value); err == nil {
			tryNetworks(value, try)
		} else {
			tryParents(value, try)
		}
	}
}

// untagged spares the names that Postfix does not split at a hyphen.
func (t *AccessTable) untagged(local string) string {
	if local == "mailer-daemon" || local == "double-bounce" ||
		strings.Contains(t.delimiters, "-") && (strings.HasPrefix(local, "owner-") || strings.HasSuffix(local, "-request")) {
		return local
	}
	return address.Address{Local: local}.Untagged(t.delimiters).Local
}

// tryParents reports whether try wants more.
func tryParents(name string, try func(string) bool) bool {
	for ; name != ""; _, name, _ = strings.Cut(name, ".") {
		if !try(name) {
			return false
		}
	}
	return true
}

// tryNetworks drops one group after another from the end of the address's text.
func tryNetworks(ip string, try func(string) bool) {
	separator := "."
	if strings.Contains(ip, ":") {
		separator = ":"
	}
	for ip != "" && try(ip) {
		ip = ip[:max(strings.LastIndex(ip, separator), 0)]
	}
}
