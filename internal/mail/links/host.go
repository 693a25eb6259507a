package links

import (
	"net/url"
	"strings"
	"unicode"

	"golang.org/x/net/publicsuffix"

	"github.com/postern/postern/internal/mail/address"
)

// wideDots are dots to a browser (UTS 46, 2.3).
const wideDots = "。．｡"

// longLabel is more than any label takes in UTF-8, unless it is padded with what a
// browser drops. The work of spelling one in xn-- form grows with its square.
const longLabel = 255

func labelsOf(host string) []string {
	return strings.FieldsFunc(host, func(r rune) bool { return r == '.' || r > unicode.MaxASCII && strings.ContainsRune(wideDots, r) })
}

// inHost includes what a browser drops from a host or maps to a letter.
func inHost(r rune) bool {
	if r <= unicode.MaxASCII {
		return 'a' <= r|0x20 && r|0x20 <= 'z' || '0' <= r && r <= '9' || r == '.' || r == '-' || r == '_' || r == '%'
	}
	return unicode.In(r, unicode.L, unicode.M, unicode.N, unicode.Cf, unicode.So) || strings.ContainsRune(wideDots, r)
}

// maxName is the most characters that a name in the DNS has (RFC 1035 2.3.4).
const maxName = 253

// hostMayGoOn reports whether all of text could be the start of a host. Prose in a
// script without spaces could not: it has too many letters that no browser drops.
func hostMayGoOn(text string) bool {
	letters := 0
	for _, r := range text {
		if !inHost(r) {
			return false
		}
		if unicode.IsLetter(r) && unicode.In(r, unicode.Han, unicode.Hiragana, unicode.Katakana, unicode.Thai, unicode.Lao, unicode.Khmer, unicode.Myanmar) {
			letters++
		}
	}
	return letters <= maxName
}

// withoutProse cuts off what only follows a host in a sentence: a full stop, or the
// next words of a language that has no spaces.
func withoutProse(host string) string {
	host = strings.TrimRight(host, ".-_%"+wideDots)
	foreign := strings.IndexFunc(host, func(r rune) bool { return r > unicode.MaxASCII })
	if foreign < 0 || hasKnownSuffix(host) {
		return host
	}
	return strings.TrimRight(host[:foreign], ".-_%")
}

func hasKnownSuffix(host string) bool {
	labels := labelsOf(host)
	last := labels[len(labels)-1]
	if len(last) > longLabel {
		return false
	}
	last = address.Domain(last)
	_, known := publicsuffix.PublicSuffix("x." + last)
	return known || last == "example" || last == "test" // RFC 2606
}

// registered returns the domain that someone has registered to have this host, or ""
// for an IP address and for what is no host.
func registered(host string) string {
	plain, err := url.PathUnescape(host)
	if err != nil {
		return ""
	}
	// Labels further left need not be sound for a browser to follow the link.
	labels := labelsOf(plain)
	labels = labels[max(len(labels)-8, 0):]
	for i, label := range labels {
		labels[i] = address.Domain(label)
	}
	domain, err := publicsuffix.EffectiveTLDPlusOne(strings.Join(labels, "."))
	if err != nil || !address.ValidDomain(domain) || strings.HasPrefix(labels[len(labels)-1], "0x") {
		return ""
	}
	return address.Domain(domain)
}
