package source

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/postern/postern/internal/conf/textfile"
)

// Line is a logical line of one of Postfix's table files.
type Line struct {
	Number int // of its first physical line
	Text   string
}

// blanks are white space as Postfix's C locale has it.
const blanks = " \t\n\v\f\r"

// Lines reads a file as postmap(1) does: it drops empty lines and comments, and
// joins an indented line to the one before. Its error is a *textfile.Error.
func Lines(data []byte) ([]Line, error) {
	text, err := textfile.DecodeForeign(data)
	if err != nil {
		return nil, err
	}
	isUTF8 := utf8.Valid(data)
	var lines []Line
	for i, physical := range strings.Split(text, "\n") {
		content := strings.TrimLeft(physical, blanks)
		switch {
		case content == "" || content[0] == '#':
		case strings.Contains(content, "\ufffd") && !isUTF8: // only a comment may be in another charset
			return nil, Line{Number: i + 1}.errorf("the text is neither UTF-8 nor UTF-16; save the file as UTF-8")
		case content == physical:
			lines = append(lines, Line{i + 1, physical})
		case len(lines) == 0:
			return nil, Line{Number: i + 1}.errorf("an indented line continues the one before, and there is none; remove the indent")
		default:
			lines[len(lines)-1].Text += physical
		}
	}
	for i := range lines {
		lines[i].Text = strings.TrimRight(lines[i].Text, blanks)
	}
	return lines, nil
}

// Split returns the key and the value of a line of an indexed table. Blanks
// between double quotes belong to the key.
func (l Line) Split() (key, value string) {
	quoted := false
	for i := 0; i < len(l.Text); i++ {
		switch c := l.Text[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case !quoted && isBlank(c):
			return l.Text[:i], strings.TrimLeft(l.Text[i:], blanks)
		}
	}
	return l.Text, ""
}

func (l Line) errorf(format string, args ...any) error {
	return &textfile.Error{Line: l.Number, Reason: fmt.Sprintf(format, args...)}
}

func isBlank(c byte) bool { return strings.IndexByte(blanks, c) >= 0 }

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isAlphanumeric(c byte) bool { return isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'z' }

// Written is a Table that a file spells out, so that its answers are known beforehand.
type Written interface {
	Table
	// Results are the answers as they stand in the file, in its order.
	Results() []Line
}

type written struct{ results []Line }

func (w *written) Results() []Line { return w.results }
