package parts

import (
	"bytes"
	"slices"
)

// uuencoded reads the files between "begin 644 NAME" and "end", which mail programs
// show as attachments even in plain text. It reports whether there are any.
func (s *scan) uuencoded(text span, names []string, depth int) bool {
	type block struct {
		name     string
		from, to int64
	}
	var blocks []block
	var open block // from is 0 outside one
	for l := range s.lines(text) {
		name, begins := cutBegin(l.text)
		switch {
		case begins:
			open = block{name: string(name), from: l.next}
		case open.from == 0:
		case l.start == open.from && looksUuencoded(l.text):
			open.to = l.next
			blocks = append(blocks, open)
		case l.start == open.from, string(bytes.TrimRight(l.text, blanks)) == "end":
			open.from = 0
		default:
			blocks[len(blocks)-1].to = l.next
		}
		if !s.within(s.parts+len(blocks), maxParts, "parts") || begins && !s.countHeader(len(name)) {
			break
		}
	}
	s.parts += len(blocks)
	for _, b := range blocks {
		all := slices.Clone(names)
		for _, name := range savedAs(b.name) {
			all = appendNew(all, name)
		}
		s.file(all, s.decodeWith(decodeUu, text.slice(b.from, b.to)), depth, false)
	}
	return len(blocks) > 0
}

func cutBegin(text []byte) (name []byte, found bool) {
	rest, found := bytes.CutPrefix(text, []byte("begin "))
	if !found {
		return nil, false
	}
	mode, name, found := bytes.Cut(bytes.TrimLeft(rest, " "), []byte(" "))
	return name, found && len(bytes.Trim(mode, "01234567")) == 0
}

// looksUuencoded tells a file from a sentence that happens to start with "begin 10".
func looksUuencoded(text []byte) bool {
	return len(text) > 0 && !slices.ContainsFunc(text, func(c byte) bool { return c < ' ' || c > '`' })
}

// decodeUu reads lines that start with their length.
func decodeUu(out, piece []byte, c *carry) []byte {
	for _, next := range piece {
		value := (next - ' ') & 0x3f
		switch {
		case next == '\r':
		case next == '\n':
			*c = carry{}
		case !c.begun:
			c.left, c.begun = value, true
		case c.left > 0:
			before := len(out)
			out = c.addSixBits(out, value)
			c.left -= uint8(len(out) - before)
		}
	}
	return out
}
