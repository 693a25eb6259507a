package parts

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/mail/message"
)

// maxParameters leaves room for a long name in many pieces.
const maxParameters = 64

// parameter is one name=value, or one piece of it (RFC 2231 3).
type parameter struct {
	name     string // in lower case, without its stars and number
	piece    int    // -1 if it has no number
	extended bool   // it is in percent signs (RFC 2231 4)
	readings []value
}

// value is one way to read a parameter.
type value struct {
	text     string
	unlikely bool // only a sloppy or a very strict program reads it so
}

type parameters []parameter

// readParameters finds those that matter here. It tries every "=", even one in quotes,
// since a missing semicolon or a stray quote stops few programs. It stops once it has
// more than maxParameters.
func readParameters(field string) parameters {
	var all parameters
	for start := 0; len(all) <= maxParameters; {
		before, rest, found := strings.Cut(field[start:], "=")
		if !found {
			break
		}
		start += len(before) + len("=")
		p, matters := readAttribute(before)
		if matters {
			p.readings = readValue(rest)
			all = append(all, p)
		}
	}
	return all
}

// size can be many times that of the field, since readings may overlap.
func (all parameters) size() (size int) {
	for _, p := range all {
		for _, v := range p.readings {
			size += len(v.text)
		}
	}
	return size
}

// readAttribute reads the word that text ends with.
func readAttribute(text string) (p parameter, matters bool) {
	text = strings.TrimRight(text, blanks)
	for strings.HasSuffix(text, ")") && strings.Contains(text, "(") {
		text = strings.TrimRight(text[:strings.LastIndexByte(text, '(')], blanks)
	}
	word := strings.ToLower(text[strings.LastIndexAny(text, blanks+`;")`)+1:])
	word, p.extended = strings.CutSuffix(word, "*")
	name, number, numbered := strings.Cut(word, "*")
	p.name, p.piece = name, -1
	if numbered {
		piece, err := strconv.ParseUint(number, 10, 31)
		if err != nil {
			return p, false
		}
		p.piece = int(piece)
	}
	return p, name == "filename" || name == "name" || name == "boundary" || name == "charset"
}

// readValue reads the value that text begins with. The usual reading is the first.
func readValue(text string) []value {
	text = strings.TrimLeft(text, blanks)
	toSemicolon, _, _ := strings.Cut(text, ";")
	toSemicolon = strings.TrimRight(toSemicolon, blanks)
	var usual string
	var others []string
	if quoted, isQuoted := strings.CutPrefix(text, `"`); isQuoted {
		var rest string
		var closed bool
		usual, rest, closed = unquote(quoted)
		literal, _, _ := strings.Cut(quoted, `"`) // a backslash may be that of a Windows path
		rest, _, _ = strings.Cut(rest, ";")
		others = []string{literal}
		if !closed {
			others = append(others, toSemicolon[len(`"`):])
		} else if !strings.Contains(rest, "=") {
			others = append(others, usual+strings.ReplaceAll(withoutComments(rest), `"`, ""))
		}
	} else {
		usual = toSemicolon
		bare := strings.Trim(withoutComments(usual), blanks)
		others = []string{strings.Trim(bare, `"'`)}
		if end := strings.IndexAny(bare, blanks+`<>@,:\"/[]`); end > 0 { // RFC 2045 5.1
			others = append(others, bare[:end])
		}
	}
	readings := []value{{text: usual}}
	for _, other := range others {
		if other != usual {
			readings = appendNew(readings, value{other, true})
		}
	}
	return readings
}

// unquote reads a quoted string from behind its opening quote.
func unquote(text string) (inside, rest string, closed bool) {
	var kept []byte
	for i := 0; i < len(text); i++ {
		if text[i] == '"' {
			return string(kept), text[i+1:], true
		}
		if text[i] == '\\' && i+1 < len(text) {
			i++
		}
		kept = append(kept, text[i])
	}
	return string(kept), "", false
}

// values gives every reading of a parameter.
func (all parameters) values(name string) []value {
	var values []value
	var pieces parameters
	for _, p := range all {
		if p.name != name {
			continue
		}
		if p.piece >= 0 || p.extended {
			pieces = append(pieces, p)
		}
		if p.piece >= 0 {
			continue
		}
		for _, v := range p.readings {
			alone := parameters{{extended: p.extended, readings: []value{v}}}
			values = append(values, value{alone.join(), v.unlikely})
		}
	}
	if len(pieces) == 0 {
		return values
	}
	return append(pieces.joinings(), values...)
}

// joinings puts pieces together. If numbers are missing, repeated or out of order,
// there is more than one way to do that.
func (all parameters) joinings() []value {
	byNumber := func(a, b parameter) int { return cmp.Compare(max(a.piece, 0), max(b.piece, 0)) }
	sameNumber := func(a, b parameter) bool { return byNumber(a, b) == 0 }
	sorted := slices.Clone(all)
	slices.SortStableFunc(sorted, byNumber)
	firsts := slices.CompactFunc(slices.Clone(sorted), sameNumber)
	lasts := slices.Clone(sorted)
	slices.Reverse(lasts)
	lasts = slices.CompactFunc(lasts, sameNumber)
	slices.Reverse(lasts)
	unbroken := 0
	for unbroken < len(firsts) && max(firsts[unbroken].piece, 0) == unbroken {
		unbroken++
	}

	values := []value{{text: firsts.join()}}
	for _, other := range []parameters{lasts, firsts[:unbroken], sorted, all} {
		if text := other.join(); text != values[0].text {
			values = appendNew(values, value{text, true})
		}
	}
	return values
}

// join decodes pieces as one, since a character may lie across two.
func (all parameters) join() string {
	var charset string
	var data []byte
	for i, p := range all {
		text := p.readings[0].text
		if !p.extended {
			data = append(data, text...)
			continue
		}
		if fields := strings.SplitN(text, "'", 3); len(fields) == 3 && (i == 0 || p.piece <= 0) {
			charset, text = fields[0], fields[2]
		}
		data = appendUnescaped(data, text)
	}
	if charset == "" {
		return string(data)
	}
	return message.ToUTF8(charset, data)
}

// appendUnescaped lets a stray "%" stand for itself.
func appendUnescaped(data []byte, text string) []byte {
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '%' && i+2 < len(text) && isHex(text[i+1]) && isHex(text[i+2]) {
			c = hexByte(text[i+1], text[i+2])
			i += 2
		}
		data = append(data, c)
	}
	return data
}
