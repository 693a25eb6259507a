package spf

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// The macro letters of §7.2.
const (
	domainMacros      = "slodiphv"
	explanationMacros = domainMacros + "crt"
)

const (
	maxDomain    = 253
	maxExpansion = 8 << 10 // far above any honest use
)

var escapes = map[string]string{"%%": "%", "%_": " ", "%-": "%20"}

// macroString is text with macros in it (§7.1).
type macroString []piece

// piece is literal text, or a macro if it has a letter.
type piece struct {
	literal    string
	escaped    bool // literal was written with a percent sign
	letter     byte // in lower case
	urlEncode  bool
	keep       int // this many parts from the right; 0 for all
	reverse    bool
	delimiters string
}

// parseDomainSpec reads a domain that must end in a macro or a top-level label.
func parseDomainSpec(text string) (macroString, error) {
	spec, err := parseMacros(text, domainMacros)
	if err != nil {
		return nil, err
	}
	if len(spec) == 0 {
		return nil, errors.New("the domain is missing")
	}
	last := spec[len(spec)-1]
	end := strings.TrimSuffix(last.literal, ".")
	dot := strings.LastIndexByte(end, '.')
	if last.letter == 0 && !last.escaped && (dot < 0 || !isTopLabel(end[dot+1:])) {
		return nil, errors.New("not a full domain name")
	}
	return spec, nil
}

func parseMacros(text, allowed string) (macroString, error) {
	var pieces macroString
	for text != "" {
		if text[0] != '%' {
			literal, _, _ := strings.Cut(text, "%")
			pieces, text = append(pieces, piece{literal: literal}), text[len(literal):]
			continue
		}
		if literal, ok := escapes[text[:min(2, len(text))]]; ok {
			pieces, text = append(pieces, piece{literal: literal, escaped: true}), text[2:]
			continue
		}
		macro, rest, closed := strings.Cut(text, "}")
		body, opened := strings.CutPrefix(macro, "%{")
		if !opened || !closed || body == "" {
			return nil, errors.New("a percent sign begins no macro")
		}
		p, ok := parseMacro(body, allowed)
		if !ok {
			return nil, fmt.Errorf("%%{%.20s} is not a macro that may stand here", body)
		}
		pieces, text = append(pieces, p), rest
	}
	return pieces, nil
}

// parseMacro reads what stands between the braces.
func parseMacro(body, allowed string) (piece, bool) {
	// A capital letter means the same macro, URL-escaped (§7.3).
	p := piece{letter: body[0] | 0x20, urlEncode: body[0] < 'a'}
	rest := strings.TrimLeft(body[1:], digits)
	if number := body[1 : len(body)-len(rest)]; number != "" {
		// Atoi gives its largest value for one too large, which keeps all parts.
		p.keep, _ = strconv.Atoi(number)
		if p.keep == 0 {
			return p, false
		}
	}
	p.reverse = rest != "" && rest[0]|0x20 == 'r'
	if p.reverse {
		rest = rest[1:]
	}
	p.delimiters = cmp.Or(rest, ".")
	return p, strings.IndexByte(allowed, p.letter) >= 0 && only(rest, ".-+,/_=")
}

// targetName expands spec to a name to look up, cut from the left to fit (§7.3).
func (e *evaluation) targetName(spec macroString, domain string) string {
	if spec == nil {
		return domain
	}
	name := strings.TrimSuffix(e.expand(spec, domain), ".")
	for len(name) > maxDomain {
		_, name, _ = strings.Cut(name, ".")
	}
	return name
}

// expand returns "" for text that grows beyond reason.
func (e *evaluation) expand(text macroString, domain string) string {
	var b strings.Builder
	for _, p := range text {
		if p.letter == 0 {
			b.WriteString(p.literal)
		} else {
			b.WriteString(p.transform(e.macro(p.letter, domain)))
		}
		if b.Len() > maxExpansion {
			return ""
		}
	}
	return b.String()
}

func (p piece) transform(value string) string {
	for _, delimiter := range p.delimiters {
		value = strings.ReplaceAll(value, string(delimiter), "\x00")
	}
	parts := strings.Split(value, "\x00")
	if p.reverse {
		slices.Reverse(parts)
	}
	if p.keep > 0 && p.keep < len(parts) {
		parts = parts[len(parts)-p.keep:]
	}
	value = strings.Join(parts, ".")
	if p.urlEncode {
		return strings.ReplaceAll(url.QueryEscape(value), "+", "%20")
	}
	return value
}

func (e *evaluation) macro(letter byte, domain string) string {
	ip := e.query.IP
	switch letter {
	case 's':
		return e.sender.Local + "@" + e.sender.Domain
	case 'l':
		return e.sender.Local
	case 'o':
		return e.sender.Domain
	case 'd':
		return domain
	case 'h':
		return e.query.Helo
	case 'p':
		return e.clientName(domain)
	case 'r':
		return cmp.Or(e.query.Receiver, "unknown")
	case 't':
		return strconv.FormatInt(e.query.Now.Unix(), 10)
	case 'v':
		if ip.Is4() {
			return "in-addr"
		}
		return "ip6"
	}
	// An IPv6 address is written as dotted nibbles (§7.3).
	if letter == 'i' && ip.Is6() {
		return strings.Join(strings.Split(strings.ToUpper(hex.EncodeToString(ip.AsSlice())), ""), ".")
	}
	return ip.String() // c, and i for IPv4
}
