package table

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/suggest"
)

// Prefixes that a postmaster may bring from Postfix's and Exim's settings.
var (
	textTables  = []string{"cdb", "dbm", "sdbm", "lsearch"}
	otherTables = []string{"memcache", "proxy", "static", "inline", "tcp", "socketmap"}
	ourTables   = []string{"file", "redis", "hash", "btree", "lmdb", "texthash", "cidr", "regexp", "pcre", "pgsql", "mysql", "sqlite", "ldap"}
)

// tableType returns the known kind of table that text names, or "".
func tableType(text string) string {
	prefix, _, found := strings.Cut(text, ":")
	if !found {
		return ""
	}
	prefix = strings.ToLower(prefix)
	if slices.Contains(textTables, prefix) || slices.Contains(otherTables, prefix) || slices.Contains(ourTables, prefix) {
		return prefix
	}
	return ""
}

// diagnose says what to write in place of an entry that does not parse.
func diagnose(k kind, text string) error {
	for _, guess := range []func(kind, string) error{diagnoseTable, diagnoseSpelling, diagnosePattern} {
		if err := guess(k, text); err != nil {
			return err
		}
	}
	switch {
	case k == kindNetworks || k == kindMixed && looksLikeNetwork(text):
		return diagnoseNetwork(text)
	case k != kindLogins && looksLikeNetwork(text):
		return errors.New("it is an IP address or a network, which belongs in a list of networks")
	case strings.Contains(text, "*"):
		return errors.New("wildcards are not read; name each entry")
	case k == kindLogins:
		return errors.New("put a login with such characters in double quotes")
	case k != kindDomains && k != kindHelos:
		return errors.New(`write user@domain, domain, .domain, user@ or <>`)
	case strings.Contains(text, "@"):
		return errors.New("it is an address; write the domain alone")
	default:
		return errors.New(`write a name such as "example.org", or ".example.org" for its subdomains`)
	}
}

func diagnoseTable(k kind, text string) error {
	prefix, rest, hasPrefix := strings.Cut(text, ":")
	// These two are not among ourTables, since a login in a list file may begin so.
	hint := suggest.Hint(prefix, append([]string{"access", "state"}, ourTables...))
	switch known := tableType(text); {
	case prefix == "proxy" && tableType(rest) != "":
		return diagnoseTable(k, rest)
	case slices.Contains(textTables, known):
		return fmt.Errorf("%s: tables are not read; name the text file, as %s", known, quote("file:"+rest))
	case slices.Contains(otherTables, known):
		return fmt.Errorf("%s: tables are not read; a list takes entries, and sources such as file:PATH, redis:KEY and pgsql:FILE.cf", known)
	case known != "" && known != prefix:
		return fmt.Errorf("write %s", quote(known+":"+rest))
	case known != "":
		return errors.New("only the configuration file can name another list")
	case hasPrefix && !looksLikeNetwork(text) && hint != "":
		return fmt.Errorf("unknown prefix %s%s", quote(prefix), hint)
	case strings.HasPrefix(text, "./") || strings.HasPrefix(text, "/") && !strings.HasSuffix(text, "/") && !strings.ContainsAny(text, `^$\*`):
		return fmt.Errorf("to read a file, write %s", quote("file:"+text))
	}
	return nil
}

// diagnoseSpelling looks for a sound entry inside the wrong punctuation.
func diagnoseSpelling(k kind, text string) error {
	parses := func(guess string) bool {
		if guess == "" || guess == text {
			return false
		}
		_, err := parseAs(k, guess)
		return err == nil
	}
	if below := strings.TrimLeft(text, "*@"); k != kindLogins && strings.HasPrefix(below, ".") && parses(below) {
		return fmt.Errorf("write %s for the subdomains, and %s for the domain itself", quote(below), quote(below[1:]))
	}
	if domain, ok := strings.CutPrefix(strings.TrimPrefix(text, "*"), "@"); ok && k != kindLogins && parses(domain) {
		return fmt.Errorf("write %s for the whole domain", quote(domain))
	}
	if user := strings.TrimSuffix(text, "*"); strings.HasSuffix(user, "@") && k != kindLogins && parses(user) {
		return fmt.Errorf("write %s for that name in any domain", quote(user))
	}
	for _, bare := range []string{strings.Trim(text, `"'<>,;`), strings.TrimPrefix(text, "mailto:")} {
		if parses(bare) {
			return fmt.Errorf("write %s", quote(bare))
		}
	}
	if before, _, _ := strings.Cut(text, "#"); parses(before) {
		return errors.New("put a space before the # of a comment")
	}
	if i := strings.IndexAny(text, ",; "); i > 0 && parses(text[:i]) && !strings.Contains(text, " - ") {
		return errors.New("give each entry a line, or a string, of its own")
	}
	return nil
}

func diagnosePattern(_ kind, text string) error {
	switch text[0] {
	case '!':
		return errors.New(`a list has no exceptions; put an "accept" rule for them first`)
	case '/', '^':
		return errors.New(`a list has no regular expressions; name a file of them with regexp:, or use "matches" in a rule's condition`)
	}
	return nil
}
