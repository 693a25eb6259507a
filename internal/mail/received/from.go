package received

import (
	"cmp"
	"regexp"
	"strings"
)

const (
	ipText  = `((?i:IPv6:)?[[:xdigit:]]*[.:][[:xdigit:].:]+(?:%\w+)?)`
	literal = `\[` + ipText + `\](?::\d+)?`
	// eximWord stops at an "@": what follows may be sendmail's ident@[address].
	eximWord = `[^ @]*`
)

// The from clauses that MTAs write.
var (
	// name ([address]:port helo=helo ident=ident)
	eximNamed = regexp.MustCompile(`^from (\S+) \(` + literal +
		`(?: helo=(` + eximWord + `)(?: ident=` + eximWord + `)?| ident=` + eximWord + `)`)
	// [address] (port=port helo=helo ident=ident), or a local user for the address
	eximUnnamed = regexp.MustCompile(`^from (?:\[` + ipText + `\]|\S+) \((?:(?:port=\d+ )?(?:helo=(` + eximWord +
		`)(?: ident=` + eximWord + `)?|ident=` + eximWord + `)|port=\d+\))`)
	// [address], when the HELO was that too
	eximBare = regexp.MustCompile(`^from \[` + ipText + `\]$`)
	// name (HELO helo) (ident@address): qmail, qpsmtpd, early Haraka
	qmail = regexp.MustCompile(`^from \S+ \((?:HELO|EHLO) (\S*)\) \((?:\S*@)?\[?` + ipText + `\]?\)`)
	// helo (ident@name [address] remark): Postfix, sendmail, OpenSMTPD, Haraka, Gmail,
	// and Stalwart, whose remark is the client's AS and country
	// helo (ident@address): Exchange, and qmail when the HELO is the name
	heloFirst = regexp.MustCompile(`^from (?:(.+?) )?\((?:(?:\S*@)?(?:(\S*) )?` + literal +
		`( \((?:may be forged|AS\d+\b.*?|[A-Z]{2})\)| [A-Za-z ]+)?|(?:\S*@)?` + ipText + `)\)`)
)

// client is what a from clause says, as yet unchecked.
type client struct {
	ip, helo string
	name     string // confirmed
	ptr      string // confirmed or not, depending on the MTA
}

// readFrom reads the start of a from clause, and returns the rest.
func readFrom(from, by string) (c client, rest string, ok bool) {
	for _, d := range dialects {
		if d.by.MatchString(by) {
			c, ok = d.read(from)
			return c, "", ok
		}
	}
	if c, found := readEcelerity(from); found {
		return c, "", c.ip != ""
	}
	exim := byExim.MatchString(by)
	if m := eximNamed.FindStringSubmatch(from); m != nil {
		return client{ip: m[2], name: m[1], helo: eximHelo(m[3], m[1])}, from[len(m[0]):], true
	}
	if m := eximUnnamed.FindStringSubmatch(from); m != nil {
		return client{ip: m[1], helo: eximHelo(m[2], "["+m[1]+"]")}, from[len(m[0]):], true
	}
	if m := eximBare.FindStringSubmatch(from); m != nil {
		// From another MTA this could be a HELO, with the address left out.
		return client{ip: m[1], helo: "[" + m[1] + "]"}, "", exim
	}
	if m := qmail.FindStringSubmatch(from); m != nil {
		return client{ip: m[2], helo: m[1]}, from[len(m[0]):], true
	}
	return readHeloFirst(from, exim)
}

// eximHelo returns the HELO, which Exim leaves out when it names the host.
func eximHelo(written, host string) string {
	return cmp.Or(strings.TrimSuffix(written, ")"), host)
}

func readHeloFirst(from string, exim bool) (c client, rest string, ok bool) {
	m := heloFirst.FindStringSubmatch(from)
	if m == nil {
		return client{}, "", false
	}
	helo, ptr, remark := m[1], m[2], m[4]
	// The remark or the first word may hold the true address, if the client's words have imitated this form.
	if secondClause.MatchString(remark) || (ptr == "HELO" || ptr == "EHLO") && secondClause.MatchString(helo) {
		return client{}, "", false
	}
	c = client{ip: cmp.Or(m[3], m[5]), helo: helo}
	if exim {
		c.name = helo
	} else if remark == "" {
		c.ptr = ptr
	}
	// A HELO of several words may be the true clause, in a form not known here.
	return c, from[len(m[0]):], !strings.Contains(helo, " ") || !secondClause.MatchString(helo)
}
