package configured

import (
	"fmt"
	"math"
	"strings"

	"github.com/postern/postern/check"
	"github.com/postern/postern/internal/mail/safetext"
)

// maxLine is the longest line of a message (RFC 5322 section 2.1.1).
const maxLine = 998

// clean makes a result safe to use. Scanners repeat what the client wrote, so
// their words are no more trusted than the client's.
func clean(r check.Result) (check.Result, error) {
	if math.IsNaN(r.Score) || math.IsInf(r.Score, 0) {
		return check.Result{}, fmt.Errorf("the score is %v", r.Score)
	}
	safe := check.Result{Hit: r.Hit, Score: r.Score, Text: safetext.Line(r.Text), Action: safetext.Line(r.Action)}
	for _, symbol := range r.Symbols {
		safe.Symbols = append(safe.Symbols, safetext.Line(symbol))
	}
	for _, field := range r.Header {
		if !ValidFieldName(field.Name) {
			return check.Result{}, fmt.Errorf("%.80q cannot be the name of a header field", field.Name)
		}
		safe.Header = append(safe.Header, check.Field{Name: field.Name, Value: cleanValue(field)})
	}
	return safe, nil
}

// ValidFieldName reports whether name can name a header field (RFC 5322
// section 3.6.8).
func ValidFieldName(name string) bool {
	return name != "" && len(name) < maxLine/2 &&
		!strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == ':' })
}

// cleanValue leaves a well-formed value as it is, since it may be a signature
// that covers its own folds.
func cleanValue(field check.Field) string {
	var lines []string
	room := maxLine - len(field.Name) - len(":")
	for line := range strings.FieldsFuncSeq(field.Value, func(r rune) bool { return r == '\r' || r == '\n' }) {
		line = strings.Map(blankControl, line)
		for strings.TrimSpace(line) != "" {
			if line[0] != ' ' && line[0] != '\t' {
				line = " " + line
			}
			head := strings.ToValidUTF8(line[:min(len(line), room)], "")
			line = line[len(head):]
			if strings.TrimSpace(head) != "" {
				lines = append(lines, head)
			}
		}
	}
	return strings.Join(lines, "\r\n")
}

func blankControl(r rune) rune {
	if r < ' ' && r != '\t' || r == 0x7f {
		return ' '
	}
	return r
}
