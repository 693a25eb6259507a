package source

import "strings"

// A matcher gives the result of the first of some lines that matches a key.
type matcher[Key any] func(Key) (result string, found bool)

// dialect is what sets regexp:, pcre: and cidr: files apart. They share the
// rest: the first line that matches wins, and if and endif nest.
type dialect[Key any] interface {
	// condition reads what follows "if".
	condition(Line) (func(Key) bool, error)
	// run reads lines that have no if or endif between them.
	run([]Line) (matcher[Key], error)
}

// block is the file, or what stands between an if and its endif.
type block[Key any] struct {
	opened   Line
	holds    func(Key) bool // nil for the file
	matchers []matcher[Key]
}

func (b *block[Key]) match(key Key) (string, bool) {
	if b.holds != nil && !b.holds(key) {
		return "", false
	}
	for _, match := range b.matchers {
		if result, found := match(key); found {
			return result, true
		}
	}
	return "", false
}

const indentAdvice = "do not indent the lines between if and endif, since an indented line continues the one before"

// readOrdered fails where Postfix would warn and skip a line, since the lines
// that are left would mean something else.
func readOrdered[Key any](data []byte, d dialect[Key]) (matcher[Key], error) {
	lines, err := Lines(data)
	if err != nil {
		return nil, err
	}
	open := []*block[Key]{{}}
	for len(lines) > 0 {
		line, inner := lines[0], open[len(open)-1]
		taken := 1
		switch word, rest := keyword(line); {
		case word == "if":
			holds, err := d.condition(Line{line.Number, rest})
			if err != nil {
				return nil, err
			}
			next := &block[Key]{opened: line, holds: holds}
			inner.matchers, open = append(inner.matchers, next.match), append(open, next)
		case word == "":
			taken = runLength(lines)
			match, err := d.run(lines[:taken])
			if err != nil {
				return nil, err
			}
			inner.matchers = append(inner.matchers, match)
		case len(open) == 1:
			return nil, line.errorf("this endif has no if")
		case rest != "":
			return nil, line.errorf("text follows endif; %s", indentAdvice)
		default:
			open = open[:len(open)-1]
		}
		lines = lines[taken:]
	}
	if len(open) > 1 {
		return nil, open[len(open)-1].opened.errorf("this if has no endif")
	}
	return open[0].match, nil
}

// keyword returns "if" or "endif" and what follows, or else nothing.
func keyword(line Line) (word, rest string) {
	end := 0
	for end < len(line.Text) && isAlphanumeric(line.Text[end]) {
		end++
	}
	word = strings.ToLower(line.Text[:end])
	if word != "if" && word != "endif" {
		return "", ""
	}
	return word, strings.TrimLeft(line.Text[end:], blanks)
}

func runLength(lines []Line) int {
	for i, line := range lines {
		if word, _ := keyword(line); word != "" {
			return i
		}
	}
	return len(lines)
}

// cutNegation takes off any number of "!", each of which turns the sense.
func cutNegation(text string) (negated bool, rest string) {
	rest = strings.TrimLeft(text, "!"+blanks)
	return strings.Count(text[:len(text)-len(rest)], "!")%2 == 1, rest
}
