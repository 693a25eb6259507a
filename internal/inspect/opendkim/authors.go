package opendkim

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth"
)

// authors are the From addresses that a row is for. Each part is a pattern in
// which "*" stands for any text.
type authors struct{ local, domain string }

const anything = "*"

// plainPattern leaves out what OpenDKIM would pass on to its regular expression.
var plainPattern = regexp.MustCompile(`^[^\\^$|?()\[\]{}"@]+$`)

// parsePattern reads a key of a refile: SigningTable, which is matched against
// the whole address.
func parsePattern(text string) (authors, error) {
	local, domain, hasAt := strings.Cut(text, "@")
	switch {
	case hasAt:
	case strings.HasPrefix(text, anything) && strings.Count(text, anything) == 1:
		local, domain = anything, text
	case strings.Contains(text, anything):
		return authors{}, fmt.Errorf(`%q could match on either side of the "@"`, text)
	default:
		return authors{}, fmt.Errorf("%q matches no address in a refile:, so OpenDKIM never used it; *@%s would", text, text)
	}
	return newAuthors(text, local, domain)
}

// parseKey reads a key of any other SigningTable: user@host, host, user@.domain,
// .domain, user@* or *.
func parseKey(text string) (authors, error) {
	local, domain, hasAt := strings.Cut(text, "@")
	if !hasAt {
		local, domain = anything, text
	}
	if hasAt && strings.Contains(local, anything) || domain != anything && strings.Contains(domain, anything) {
		return authors{}, fmt.Errorf("%q is a pattern, but the table is not a refile:, so OpenDKIM never used it", text)
	}
	if strings.HasPrefix(domain, ".") {
		domain = anything + domain
	}
	return newAuthors(text, local, domain)
}

func newAuthors(text, local, domain string) (authors, error) {
	if !plainPattern.MatchString(local) || !plainPattern.MatchString(domain) {
		return authors{}, fmt.Errorf(`%q is not an address or a domain, with "*" as its only wildcard`, text)
	}
	return authors{address.Fold(local), address.Domain(domain)}, nil
}

// rank is the order in which OpenDKIM asks a table that is not a refile:.
func (a authors) rank() int {
	const furthest = 1000 // more than the length of any name
	distance := 0
	if !a.oneDomain() {
		distance = furthest - len(a.domain)
	}
	if a.local == anything {
		return 2*distance + 1
	}
	return 2 * distance
}

func (a authors) oneDomain() bool { return !strings.Contains(a.domain, anything) }

// parent is the domain that all of theirs are below, if the pattern shows one.
func (a authors) parent() string {
	tail := a.domain[strings.LastIndex(a.domain, anything)+1:]
	_, parent, _ := strings.Cut(tail, ".")
	return parent
}

// within reports whether each of them is in domain, or below it.
func (a authors) within(domain string) bool {
	if a.oneDomain() {
		return mailauth.Within(a.domain, domain)
	}
	return mailauth.Within(a.parent(), domain)
}

// mayShare reports whether an address could be among both. It errs towards true.
func (a authors) mayShare(b authors) bool {
	return mayMeet(a.local, b.local) && mayMeet(a.domain, b.domain)
}

// mayMeet compares what two patterns have before their first and after their last wildcard.
func mayMeet(a, b string) bool {
	if !strings.Contains(a, anything) {
		a, b = b, a
	}
	if !strings.Contains(a, anything) {
		return a == b
	}
	head := func(s string) string { return strings.SplitN(s, anything, 2)[0] }
	tail := func(s string) string { return s[strings.LastIndex(s, anything)+1:] }
	if strings.HasPrefix(b, head(a)) && strings.HasSuffix(b, tail(a)) {
		return true
	}
	return strings.Contains(b, anything) &&
		(strings.HasPrefix(head(a), head(b)) || strings.HasPrefix(head(b), head(a))) &&
		(strings.HasSuffix(tail(a), tail(b)) || strings.HasSuffix(tail(b), tail(a)))
}

// tests are the conditions that all hold for these authors, and for no others.
func (a authors) tests() []string {
	if !strings.Contains(a.local+a.domain, anything) {
		return []string{fmt.Sprintf("header_from.address == %q", a.local+"@"+a.domain)}
	}
	return append(test("header_from.local", a.local), test("header_from.domain", a.domain)...)
}

func test(fact, pattern string) []string {
	tail, open := strings.CutPrefix(pattern, anything)
	switch {
	case pattern == anything:
		return nil
	case strings.Contains(tail, anything):
		return []string{fmt.Sprintf("%s matches %q", fact, "^"+strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*")+"$")}
	case open:
		return []string{fmt.Sprintf("%s endsWith %q", fact, tail)}
	default:
		return []string{fmt.Sprintf("%s == %q", fact, pattern)}
	}
}
