package spf

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/mailauth"
)

const (
	version = "v=spf1"
	digits  = "0123456789"
	letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
)

// Record is a parsed SPF record.
type Record struct {
	mechanisms    []mechanism
	redirect, exp macroString // nil if absent
}

type kind string

const (
	kindAll     kind = "all"
	kindInclude kind = "include"
	kindA       kind = "a"
	kindMX      kind = "mx"
	kindPTR     kind = "ptr"
	kindIP4     kind = "ip4"
	kindIP6     kind = "ip6"
	kindExists  kind = "exists"
)

type mechanism struct {
	text         string
	kind         kind
	result       mailauth.Result // on a match
	target       macroString     // nil for the current domain
	network      netip.Prefix    // of ip4 and ip6
	bits4, bits6 int             // of a and mx
}

var qualifiers = map[byte]mailauth.Result{
	'+': mailauth.Pass, '-': mailauth.Fail, '~': mailauth.SoftFail, '?': mailauth.Neutral,
}

// isRecord tells an SPF record from other TXT records (§4.5).
func isRecord(text string) bool {
	first, _, _ := strings.Cut(text, " ")
	return len(first) == len(version) && strings.EqualFold(first, version)
}

// parseRecord reads a whole record, since an error anywhere voids it (§4.6).
func parseRecord(text string) (*Record, error) {
	if !isRecord(text) {
		return nil, fmt.Errorf("an SPF record begins with %q", version)
	}
	record := new(Record)
	for term := range strings.SplitSeq(text[len(version):], " ") {
		if err := record.add(term); err != nil {
			return nil, fmt.Errorf("%.80q: %w", term, err)
		}
	}
	return record, nil
}

func (r *Record) add(term string) error {
	if term == "" {
		return nil
	}
	if !isPrintable(term) {
		return errors.New("only printable ASCII is allowed")
	}
	if name, value, ok := strings.Cut(term, "="); ok && isModifierName(name) {
		return r.addModifier(strings.ToLower(name), value)
	}
	m, err := parseMechanism(term)
	r.mechanisms = append(r.mechanisms, m)
	return err
}

func (r *Record) addModifier(name, value string) (err error) {
	var slot *macroString
	switch name {
	case "redirect":
		slot = &r.redirect
	case "exp":
		slot = &r.exp
	default: // §6: ignored, if well formed
		_, err = parseMacros(value, explanationMacros)
		return err
	}
	if *slot != nil { // §6
		return fmt.Errorf("%s is given twice", name)
	}
	*slot, err = parseDomainSpec(value)
	return err
}

func parseMechanism(term string) (m mechanism, err error) {
	m = mechanism{text: term, result: mailauth.Pass}
	if result, ok := qualifiers[term[0]]; ok {
		m.result, term = result, term[1:]
	}
	rest := ""
	if i := strings.IndexAny(term, ":/"); i >= 0 {
		term, rest = term[:i], term[i:]
	}
	m.kind = kind(strings.ToLower(term))
	switch m.kind {
	case kindAll:
		if rest != "" {
			err = errors.New("nothing may follow all")
		}
	case kindIP4, kindIP6:
		m.network, err = parseNetwork(rest, m.kind == kindIP4)
	case kindInclude, kindExists:
		m.target, err = parseTarget(rest)
	case kindA, kindMX:
		// In "a:example.org/24//64" the IPv6 length comes last, and so is cut first (§5.6).
		rest, m.bits6, err = cutLength(rest, "//", 128)
		if err != nil {
			break
		}
		rest, m.bits4, err = cutLength(rest, "/", 32)
		if err != nil {
			break
		}
		fallthrough
	case kindPTR:
		if rest != "" {
			m.target, err = parseTarget(rest)
		}
	default:
		err = errors.New("no such mechanism")
	}
	return m, err
}

func parseTarget(text string) (macroString, error) {
	spec, ok := strings.CutPrefix(text, ":")
	if !ok {
		return nil, errors.New("a colon and a domain must follow")
	}
	return parseDomainSpec(spec)
}

func parseNetwork(text string, v4 bool) (netip.Prefix, error) {
	most := 128
	if v4 {
		most = 32
	}
	text, bits, err := cutLength(text, "/", most)
	if err != nil {
		return netip.Prefix{}, err
	}
	ip, err := netip.ParseAddr(strings.TrimPrefix(text, ":"))
	if err != nil || ip.Is4() != v4 || ip.Zone() != "" {
		return netip.Prefix{}, errors.New("the address is not valid")
	}
	return ip.Prefix(bits)
}

// cutLength takes a prefix length off the end of text, or else gives most (§5.6).
func cutLength(text, slash string, most int) (rest string, bits int, err error) {
	head := strings.TrimRight(text, digits)
	number := text[len(head):]
	rest, ok := strings.CutSuffix(head, slash)
	if !ok || number == "" {
		return text, most, nil
	}
	bits, err = strconv.Atoi(number)
	if err != nil || bits > most || strconv.Itoa(bits) != number {
		return "", 0, fmt.Errorf("the prefix length must be 0 to %d", most)
	}
	return rest, bits, nil
}

func isModifierName(name string) bool {
	return name != "" && only(name[:1], letters) && only(name, letters+digits+"-_.")
}

// isTopLabel is "toplabel" of §7.1.
func isTopLabel(label string) bool {
	return only(label, letters+digits+"-") && !only(label, digits) && strings.Trim(label, "-") == label
}

func only(text, allowed string) bool {
	return strings.TrimLeft(text, allowed) == ""
}

func isPrintable(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
}
