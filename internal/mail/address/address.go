// Package address gives one spelling to mail addresses, domains and IP
// addresses.
//
// The same recipient reaches Postern quoted through a milter and unquoted
// through a policy request, in any case, with or without a final dot, and with
// its domain in Unicode or as xn--. All of these parse to the same Address, so
// that the rest of the program can compare with ==. Parsing never fails, since
// the MTA has already accepted the text and wants an answer: what cannot be
// understood is kept as it came, where it matches no domain and is not Valid.
package address

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxMailbox is the longest path less its brackets (RFC 5321 4.5.3.1.3). The
// limit of 64 on the local part is not applied: SRS and VERP senders exceed it.
const maxMailbox = 254

// routing holds the characters with which a local part names a next hop.
const routing = "%!@"

// Address is an envelope address. The zero value is the null sender.
type Address struct {
	Local  string // unquoted, in its own case
	Domain string // as the function Domain spells it; empty for a bare name
}

// IsNull reports whether a is the null sender, <>.
func (a Address) IsNull() bool { return a == Address{} }

// String returns the address unquoted, and "" for the null sender.
func (a Address) String() string {
	if a.Domain == "" {
		return a.Local
	}
	return a.Local + "@" + a.Domain
}

// Quoted returns the address as SMTP carries it, without the brackets. SMTP
// has no spelling for a control character, so each becomes "?": ask Valid
// before sending mail to the result.
func (a Address) Quoted() string {
	if a.IsNull() {
		return ""
	}
	local := replace(a.Local, unicode.IsControl)
	if !isDotString(local) {
		local = `"` + quotedPairs.Replace(local) + `"`
	}
	if a.Domain == "" {
		return local
	}
	return local + "@" + replace(a.Domain, func(r rune) bool {
		return !isAtomText(r) && !strings.ContainsRune(".[:]", r)
	})
}

// Routes reports whether the local part could send the mail onward, as in
// user%other.example@example.org. Ask before removing a tag, which may hide it.
func (a Address) Routes() bool { return strings.ContainsAny(a.Local, routing) }

// NeedsDomain reports whether a is a plain name, such as root, to which the MTA
// adds a domain of its own. A bare postmaster needs none (RFC 5321 4.5.1).
func (a Address) NeedsDomain() bool {
	return a.Domain == "" && !a.Routes() && isDotString(a.Local) && !strings.EqualFold(a.Local, "postmaster")
}

// Valid reports whether a is a mailbox that SMTP can carry (RFC 5321 4.1.2,
// RFC 6531 3.3). The null sender and a name without a domain are not.
func (a Address) Valid() bool {
	if a.Local == "" || len(a.Local)+len("@")+len(a.Domain) > maxMailbox {
		return false
	}
	if !utf8.ValidString(a.Local) || strings.ContainsFunc(a.Local, unicode.IsControl) {
		return false
	}
	_, isLiteral := parseLiteral(a.Domain)
	return isLiteral || ValidDomain(a.Domain)
}

// Untagged cuts the local part at the first of the delimiters. As in Postfix,
// a local part that begins with one has no tag.
func (a Address) Untagged(delimiters string) Address {
	if i := strings.IndexAny(a.Local, delimiters); i > 0 {
		a.Local = a.Local[:i]
	}
	return a
}

// Folded returns the address with its local part case-folded, for use as a key.
func (a Address) Folded() Address {
	a.Local = Fold(a.Local)
	return a
}

var quotedPairs = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// replace puts "?" for each unwanted rune, and for bytes that are not UTF-8.
func replace(s string, unwanted func(rune) bool) string {
	return strings.Map(func(r rune) rune {
		if unwanted(r) {
			return '?'
		}
		return r
	}, strings.ToValidUTF8(s, "?"))
}

func isDotString(s string) bool {
	for atom := range strings.SplitSeq(s, ".") {
		if atom == "" || strings.ContainsFunc(atom, func(r rune) bool { return !isAtomText(r) }) {
			return false
		}
	}
	return true
}

// isAtomText is atext of RFC 5322 3.2.3, with the UTF-8 of RFC 6531 3.3.
func isAtomText(r rune) bool {
	return r > ' ' && !unicode.IsControl(r) && !strings.ContainsRune(`()<>[]:;@\,."`, r)
}
