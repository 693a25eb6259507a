package table

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/mail/address"
)

// errMalformed says no more than that an entry is not of its list's kind.
var errMalformed = errors.New("malformed")

// parseEntry reads one entry. Its error quotes the text, and where the mistake
// is a known one, says what to write instead.
func parseEntry(k kind, text string) (entry, error) {
	item, err := entry{}, checkCharacters(text)
	if err == nil {
		item, err = parseAs(k, text)
	}
	if err == nil {
		return item, nil
	}
	if errors.Is(err, errMalformed) {
		err = diagnose(k, text)
	}
	return entry{}, fmt.Errorf("%s cannot be in a list of %s: %w", quote(text), k, err)
}

func parseAs(k kind, text string) (entry, error) {
	switch k {
	case kindAddresses, kindMap, kindValues:
		return parseAddressEntry(text)
	case kindDomains:
		return parseDomainEntry(text)
	case kindHelos:
		return parseHeloEntry(text)
	case kindNetworks:
		return parseNetworkEntry(text)
	case kindLogins:
		return parseWord(text, address.Fold)
	default:
		return parseMixedEntry(text)
	}
}

// checkCharacters finds what a word processor or a web page leaves in pasted
// text, and no entry means to hold.
func checkCharacters(text string) error {
	if text == "" {
		return errors.New("it is empty")
	}
	if !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return nil
	}
	if _, found := textfile.CurlyQuote(text); found {
		return errors.New("remove the curly quotes")
	}
	for _, r := range text {
		switch {
		case r == utf8.RuneError:
			return errors.New("it is not UTF-8")
		case unicode.IsControl(r) || r != ' ' && isBlank(r):
			return fmt.Errorf("remove the invisible character %U", r)
		}
	}
	return nil
}

func parseDomainEntry(text string) (entry, error) {
	name, below := strings.CutPrefix(text, ".")
	domain := address.Domain(name)
	switch {
	case !below && isLiteral(domain):
		return entry{form: formLiteral, key: domain}, nil
	case !address.ValidDomain(domain) || looksLikeNetwork(domain): // a range passes for a name
		return entry{}, errMalformed
	case below:
		return entry{form: formSubdomains, key: "." + domain}, nil
	default:
		return entry{form: formDomain, key: domain}, nil
	}
}

func isLiteral(domain string) bool {
	return strings.HasPrefix(domain, "[") && address.Address{Local: "postmaster", Domain: domain}.Valid()
}

func parseAddressEntry(text string) (entry, error) {
	at := strings.LastIndexByte(text, '@')
	switch {
	case text == nullKey:
		return entry{form: formNull, key: nullKey}, nil
	case text == anyKey:
		return entry{form: formAny, key: anyKey}, nil
	case at < 0:
		return parseDomainEntry(text)
	}
	local, ok := parseLocal(text[:at])
	if !ok {
		return entry{}, errMalformed
	}
	if at == len(text)-1 {
		return entry{form: formUser, key: address.Fold(local) + "@"}, nil
	}
	domain, err := parseDomainEntry(text[at+1:])
	if err != nil || domain.form == formSubdomains {
		return entry{}, errMalformed
	}
	if local = address.Fold(local); local != text[:at] || domain.key != text[at+1:] {
		text = local + "@" + domain.key
	}
	return entry{form: formMailbox, key: text}, nil
}

// parseLocal reads a local part. Without quotes it may not hold what is far
// more likely a pattern or a slip than part of a mailbox's name.
func parseLocal(text string) (string, bool) {
	if local, ok := unquote(text); ok {
		return local, true
	}
	return text, text != "" && !strings.ContainsAny(text, `*@<>()[],;:\" `) && !strings.ContainsAny(text[:1], "!/^#")
}

func parseHeloEntry(text string) (entry, error) {
	if item, err := parseDomainEntry(text); err == nil {
		return item, nil
	}
	if text[0] == '.' || strings.ContainsAny(text, `@/" <>`) {
		return entry{}, errMalformed
	}
	return parseWord(text, address.Domain)
}

func parseMixedEntry(text string) (entry, error) {
	if item, err := parseAddressEntry(text); err == nil && item.form != formLiteral {
		return item, nil
	}
	if looksLikeNetwork(text) {
		return parseNetworkEntry(text)
	}
	if word, _ := unquote(text); word[0] == '.' || word == anyKey || word == nullKey || strings.Contains(word, "@") {
		return entry{}, errMalformed
	}
	return parseWord(text, wordKey)
}

// wordKey spells a value of a mixed list that is neither an IP nor an address.
func wordKey(word string) string {
	if domain := address.Domain(word); address.ValidDomain(domain) {
		return domain
	}
	return address.Fold(word)
}

// parseWord takes any text in quotes, and without them any that does not look
// like a pattern, a table or several entries.
func parseWord(text string, spell func(string) string) (entry, error) {
	word, quoted := unquote(text)
	if !quoted && (strings.ContainsAny(text, `*,"`) || strings.ContainsAny(text[:1], "!/^#@") || tableType(text) != "") {
		return entry{}, errMalformed
	}
	return entry{form: formWord, key: spell(word)}, nil
}

// unquote returns what is between the quotes if text is one quoted string that
// is not empty, and otherwise text itself.
func unquote(text string) (string, bool) {
	if len(text) <= len(`""`) || text[0] != '"' || quotedLength(text) != len(text) {
		return text, false
	}
	return address.Parse(text).Local, true
}

// quotedLength measures the quoted string that text begins with. It is 0 if the
// quote is never closed.
func quotedLength(text string) int {
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return 0
}

// quote shows text in an error, cut short: a file that is no list at all can
// be one very long line.
func quote(text string) string {
	const longest = 100
	if utf8.RuneCountInString(text) > longest {
		return fmt.Sprintf("%.*q...", longest, text)
	}
	return fmt.Sprintf("%q", text)
}
