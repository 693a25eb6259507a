package milter

import (
	"regexp"
	"strings"

	"github.com/postern/postern/internal/address"
)

var (
	// namedPath is "<a@example.org>" or "Name <a@example.org>".
	namedPath = regexp.MustCompile(`^[\w .-]*<(.*)>$`)
	quoting   = regexp.MustCompile(`(?s)\\.|"(?:\\.|[^"\\])*"`)
)

// path is the argument of MAIL or RCPT, which both MTAs pass on as the client
// wrote it.
type path struct {
	given   string
	bare    string // without a source route, a name or more brackets
	address address.Address
}

// newPath takes what go-milter leaves: the text within the angle brackets.
func newPath(text string) path {
	bare := text
	// Postfix cuts at the first colon, and only before it looks for brackets.
	if route, rest, found := strings.Cut(text, ":"); found && strings.HasPrefix(route, "@") {
		bare = rest
	}
	if strings.HasSuffix(bare, ">") {
		bare = namedPath.ReplaceAllString(bare, "$1")
	}
	return path{bracket(text), bracket(bare), address.Parse(bare)}
}

// ambiguous reports whether the MTA might use another address than we judge.
// Both read a path as they would a To header, so that Postfix delivers
// <,a@example.org> and <(x(y))a@example.org> to a@example.org. No such path is
// valid in SMTP (RFC 5321 4.1.2).
func (p path) ambiguous() bool {
	const specials = ",;<>() \t"
	text := p.bare[1 : len(p.bare)-1]
	if !strings.ContainsAny(text, specials+":") {
		return false
	}
	// What is quoted is safe. A % stands in for it, since address.Parse keeps a
	// comment that holds either. The x keeps it from dropping brackets or a route.
	unquoted := address.Parse("x." + quoting.ReplaceAllString(text, "%"))
	if strings.HasPrefix(unquoted.Domain, "[") {
		unquoted.Domain = strings.ReplaceAll(unquoted.Domain, ":", "")
	}
	return strings.ContainsAny(unquoted.Local+unquoted.Domain, specials+":")
}

func bracket(text string) string { return "<" + text + ">" }
