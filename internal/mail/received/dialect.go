package received

import (
	"regexp"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

// dialect is a receiver whose from clause looks like another's with the address
// and the HELO swapped. So it is known by its by clause, and only its own forms
// are tried. Each has the groups ip and, if it is written, helo.
type dialect struct {
	by    *regexp.Regexp
	forms []*regexp.Regexp
}

const (
	ipGroup   = `(?P<ip>` + ipText + `)`
	heloGroup = `(?P<helo>\S*)`
	account   = `(?:account \S+ )?`
)

var dialects = []dialect{
	newDialect(`^\S+ \(CommuniGate Pro `,
		`\[`+ipGroup+`\] \(`+account+`(?:HELO|EHLO) `+heloGroup+`\)`,
		heloGroup+` ?\(`+account+`\[`+ipGroup+`\] verified\)`),
	newDialect(`^\S+ with \S+ \(fetchmail-`, `\S+ \[`+ipGroup+`\]`),
	// Yahoo's hosts often go by an address, but no one else writes "SMTPs".
	newDialect(`^(?:atlas\S+\.yahoo\.com |\S+ with SMTPs\b)`, ipGroup+` \((?:HELO|EHLO) `+heloGroup+`\)`),
}

func newDialect(by string, forms ...string) dialect {
	d := dialect{by: regexp.MustCompile(by)}
	for _, form := range forms {
		d.forms = append(d.forms, regexp.MustCompile(`^from `+form+`$`))
	}
	return d
}

func (d dialect) read(from string) (c client, ok bool) {
	for _, form := range d.forms {
		m := form.FindStringSubmatch(from)
		if m == nil {
			continue
		}
		c.ip = m[form.SubexpIndex("ip")]
		if helo := form.SubexpIndex("helo"); helo >= 0 {
			c.helo = m[helo]
		}
		return c, true
	}
	return client{}, false
}

// Ecelerity (Momentum) names itself only after it has quoted the sender, so it is
// known by its form: [address] ([address:port] helo=helo). Old versions leave out
// the first address.
var (
	ecelerityStart = regexp.MustCompile(`^from (?:\[` + ipText + `\] )?\(\[` + ipText + `:\d+\]`)
	ecelerityEnd   = regexp.MustCompile(`^(?: helo=(\S*))?\)$`)
)

// readEcelerity reports whether from starts in Ecelerity's way. If the rest does
// not fit, the client is left empty.
func readEcelerity(from string) (c client, found bool) {
	start := ecelerityStart.FindStringSubmatch(from)
	if start == nil {
		return client{}, false
	}
	first, ip := start[1], start[2]
	_, valid := address.ParseIP(ip)
	isV6 := strings.Contains(ip, ":")
	if !valid || first != ip && (first != "" || isV6) {
		return client{}, false
	}
	// Without "helo=", the first IPv6 address may be a HELO, and the port the last
	// group of the true one.
	end := ecelerityEnd.FindStringSubmatch(from[len(start[0]):])
	if end == nil || isV6 && end[0] == ")" {
		return client{}, true
	}
	return client{ip: ip, helo: end[1]}, true
}
