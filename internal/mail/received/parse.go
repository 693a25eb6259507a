package received

import (
	"regexp"
	"strings"

	"github.com/postern/postern/internal/mail/address"
)

var (
	// clauseFold is the line break that MTAs put after the from clause. No HELO
	// can hold one. A fold with a single space is only a long line wrapped.
	clauseFold = regexp.MustCompile(`\n(?:\t|  )[ \t]*(?:by |\(using TLS|\([Aa]uthenticated (?:bits|sender))`)

	// secondClause is any sign that a client's words have imitated a from
	// clause, or that one lies in the words which were taken for the client's.
	secondClause = regexp.MustCompile(`\d+\.\d+\.\d+\.\d+|:[[:xdigit:]]*:| by(?: |$)`)

	// These match the by clause. Of the MTAs that put the HELO first, only
	// Postfix and sendmail are known to confirm the name that they write.
	// OpenSMTPD, Haraka, Stalwart and qmail write whatever the PTR record says.
	byExim      = regexp.MustCompile(`^\S+ (?:.* )?\(Exim `)
	byConfirmer = regexp.MustCompile(`^\S+ \((?:Postfix\b|8\.\d+\.)`)
	byStalwart  = regexp.MustCompile(`^\S+ \(Stalwart\b`)
	withTLS     = regexp.MustCompile(`(?i) with (?:E|UTF8)?[SL]MTPSA?\b|\((?:version=)?TLS| encrypted\)? E?SMTP`) // RFC 3848, 6531

	// envelope is where the by clause starts to quote the client again.
	envelope = regexp.MustCompile(`[<;]| for |envelope-`)
)

// Parse reads the value of one Received field (RFC 5321 section 4.4). Pass it
// with its folds: they show where the client's words end.
func Parse(value string) Hop {
	from, by := clauses(value)
	c, rest, ok := readFrom(from, by)
	if !ok || secondClause.MatchString(rest) {
		return Hop{}
	}
	ip, ok := address.ParseIP(c.ip)
	if !ok {
		return Hop{}
	}
	// Postfix writes this remark, whatever mail_name it goes by. So does Stalwart.
	usingTLS := c.ptr != "" && strings.HasPrefix(squeeze(value)[len(from)-len(rest):], " (using TLS")
	if usingTLS && !byStalwart.MatchString(by) || byConfirmer.MatchString(by) {
		c.name = c.ptr
	}
	return Hop{IP: ip, Name: hostName(c.name), Helo: c.helo, TLS: usingTLS || withTLS.MatchString(by)}
}

// clauses returns all the text in which the true from clause may lie, and what
// the receiver says of itself after it. A HELO can hold " by ", so where there
// is no fold to go by, only the last one is sure to be past the address.
func clauses(value string) (from, by string) {
	text := squeeze(value)
	from = text
	if last := strings.LastIndex(text, " by "); last >= 0 {
		from = text[:last]
	}
	if fold := clauseFold.FindStringIndex(value); fold != nil {
		from = from[:min(len(from), len(squeeze(value[:fold[0]])))]
	}
	_, by, _ = strings.Cut(text[len(from):], " by ")
	if quoted := envelope.FindStringIndex(by); quoted != nil {
		by = by[:quoted[0]]
	}
	return from, by
}

// squeeze puts one space between words.
func squeeze(s string) string {
	return strings.Join(strings.FieldsFunc(s, func(r rune) bool {
		return r == ' ' || r == '\t' || r == '\r' || r == '\n'
	}), " ")
}

func hostName(s string) string {
	name := address.Domain(s)
	if _, isIP := address.ParseIP(name); isIP || name == "unknown" || !address.ValidDomain(name) {
		return ""
	}
	return name
}
