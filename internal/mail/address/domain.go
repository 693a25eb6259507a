package address

import (
	"net/netip"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

const (
	maxDomain = 253 // RFC 1035 2.3.4, as text without the final dot
	maxLabel  = 63

	// maxUnicodeDomain bounds the work of Punycode, which is quadratic.
	maxUnicodeDomain = 4096

	ipv6Tag = "ipv6:" // RFC 5321 4.1.3
)

// toASCII maps as UTS 46 does for IDNA 2008, which is Postfix's default. Which
// ASCII a name may hold is left to isHostname, so that both spellings agree.
var toASCII = idna.New(idna.MapForLookup(), idna.Transitional(false),
	idna.StrictDomainName(false), idna.CheckHyphens(false))

// Domain returns the one spelling of a domain or address literal: lower case,
// in xn-- form, without a final dot. Other text keeps all but its ASCII case.
func Domain(s string) string {
	s = trimRoot(lowerASCII(s))
	if ip, ok := parseLiteral(s); ok {
		if ip.Is4() {
			return "[" + ip.String() + "]"
		}
		return "[" + ipv6Tag + ip.String() + "]"
	}
	if isASCII(s) || len(s) > maxUnicodeDomain || !utf8.ValidString(s) {
		return s
	}
	if ascii, err := toASCII.ToASCII(s); err == nil && isHostname(trimRoot(ascii)) {
		return trimRoot(ascii)
	}
	return s
}

// ValidDomain reports whether s, in any spelling, is a host or domain name. An
// IP address is not, with or without brackets.
func ValidDomain(s string) bool { return isHostname(s) || isHostname(Domain(s)) }

// ParseIP reads an IP address as MTAs write it: bare or in brackets, with or
// without "IPv6:". A zone is dropped, and an IPv4-mapped address becomes IPv4.
func ParseIP(s string) (netip.Addr, bool) {
	if len(s) >= 2 && s[0] == '[' && s[len(s)-1] == ']' {
		s = s[1 : len(s)-1]
	}
	if len(s) > len(ipv6Tag) && strings.EqualFold(s[:len(ipv6Tag)], ipv6Tag) {
		s = s[len(ipv6Tag):]
	}
	ip, err := netip.ParseAddr(s)
	return ip.WithZone("").Unmap(), err == nil
}

// Fold returns the form in which local parts and logins are compared: without
// case, and with accents composed (RFC 6532 3.1).
func Fold(s string) string {
	if isASCII(s) || !utf8.ValidString(s) {
		return lowerASCII(s)
	}
	// Lowering first settles Cherokee, whose cases Fold would swap.
	return norm.NFC.String(cases.Fold().String(strings.ToLower(norm.NFD.String(s))))
}

func parseLiteral(s string) (netip.Addr, bool) {
	if !strings.HasPrefix(s, "[") || strings.Contains(s, "%") {
		return netip.Addr{}, false
	}
	return ParseIP(s)
}

// trimRoot removes one final dot. Two are a fault, and stay one.
func trimRoot(s string) string {
	if strings.HasSuffix(s, "..") {
		return s
	}
	return strings.TrimSuffix(s, ".")
}

// isHostname checks a lower-case name against RFC 1123 2.1. It allows the
// underscore, as Postfix does, because real hosts have them.
func isHostname(s string) bool {
	if len(s) > maxDomain {
		return false
	}
	numeric := true
	for label := range strings.SplitSeq(s, ".") {
		if label == "" || len(label) > maxLabel || label[0] == '-' || label[len(label)-1] == '-' {
			return false
		}
		numeric = true
		for _, c := range []byte(label) {
			switch {
			case 'a' <= c && c <= 'z', c == '-', c == '_':
				numeric = false
			case c < '0' || c > '9':
				return false
			}
		}
	}
	return !numeric
}

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

// lowerASCII leaves every other byte alone, where strings.ToLower would turn
// some letters into ASCII and broken UTF-8 into U+FFFD.
func lowerASCII(s string) string {
	var lower []byte
	for i := range len(s) {
		if c := s[i]; 'A' <= c && c <= 'Z' {
			if lower == nil {
				lower = []byte(s)
			}
			lower[i] = c + ('a' - 'A')
		}
	}
	if lower == nil {
		return s
	}
	return string(lower)
}
