package address

import (
	"regexp"
	"strings"
)

var (
	// namedPath is "<a@example.org>" or "Name <a@example.org>", whose name may be quoted.
	namedPath = regexp.MustCompile(`^(?:[\w .'[:^ascii:]-]|"(?:\\.|[^"\\])*")*<(.*)>$`)
	quoting   = regexp.MustCompile(`(?s)\\.|"(?:\\.|[^"\\])*"`)
)

// Path is the argument of MAIL or RCPT, which Postfix and sendmail pass to a
// milter as the client wrote it.
type Path struct {
	Given   string // in angle brackets
	Bare    string // the same without a source route, a name or more brackets
	Address Address
	// Ambiguous says that the MTA might use another address than Address.
	Ambiguous bool
}

// ParsePath takes the text within the angle brackets.
func ParsePath(text string) Path {
	bare := text
	// Postfix cuts at the first colon, and only before it looks for brackets.
	if route, rest, found := strings.Cut(text, ":"); found && strings.HasPrefix(route, "@") {
		bare = rest
	}
	if strings.HasSuffix(bare, ">") {
		bare = namedPath.ReplaceAllString(bare, "$1")
	}
	return Path{Given: "<" + text + ">", Bare: "<" + bare + ">", Address: Parse(bare), Ambiguous: isAmbiguous(bare)}
}

// isAmbiguous finds what both MTAs read as they would a To header, so that
// Postfix delivers <,a@example.org> and <(x(y))a@example.org> to a@example.org.
// No such path is valid in SMTP (RFC 5321 4.1.2).
func isAmbiguous(text string) bool {
	const specials = ",;:<>() \t"
	if !strings.ContainsAny(text, specials) {
		return false
	}
	// A route that is still there is one that Parse would drop and Postfix has not.
	if trimmed := strings.Trim(text, blanks); dropSourceRoute(trimmed) != trimmed {
		return true
	}
	// What is quoted is safe. A % stands in for it, since Parse keeps a comment
	// that holds either. The x keeps it from dropping brackets or a route.
	unquoted := Parse("x." + quoting.ReplaceAllString(text, "%"))
	if strings.HasPrefix(unquoted.Domain, "[") {
		unquoted.Domain = strings.ReplaceAll(unquoted.Domain, ":", "")
	}
	return strings.ContainsAny(unquoted.Local+unquoted.Domain, specials)
}
