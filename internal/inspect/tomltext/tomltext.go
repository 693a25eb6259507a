// Package tomltext spells the values and comments of a policy that an importer prints.
package tomltext

import (
	"fmt"
	"strings"

	"github.com/postern/postern/internal/mail/safetext"
)

// Array writes an array of strings on as many lines as it takes.
func Array(texts []string) string {
	const width = 110
	var out strings.Builder
	used := 0
	for _, text := range texts {
		if used == 0 || used+len(text) > width {
			out.WriteString("\n ")
			used = 0
		}
		used += len(text) + len(` "",`)
		out.WriteString(" " + Quote(text) + ",")
	}
	return "[" + out.String() + "\n]"
}

// InlineArray writes an array of strings on one line.
func InlineArray(texts []string) string {
	quoted := make([]string, len(texts))
	for i, text := range texts {
		quoted[i] = Quote(text)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

// Quote writes a basic string of TOML, which has fewer escapes than Go's.
func Quote(text string) string {
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			out.WriteString(`\` + string(r))
		case r < ' ' || r == 0x7f:
			fmt.Fprintf(&out, `\u%04x`, r)
		default:
			out.WriteRune(r)
		}
	}
	return `"` + out.String() + `"`
}

// Condition writes a condition so that its own quotes need no escapes, if it can.
func Condition(text string) string {
	switch {
	case strings.Contains(text, "'"):
		return Quote(text)
	case strings.Contains(text, "\n"):
		return "'''" + text + "'''"
	default:
		return "'" + text + "'"
	}
}

// Comment writes a paragraph as lines of comment, the last of which ends in a line break too.
func Comment(text string) string {
	const width = 110
	var out strings.Builder
	line := "#"
	for word := range strings.FieldsSeq(safetext.Line(text)) {
		if line != "#" && len(line)+len(word) >= width {
			out.WriteString(line + "\n")
			line = "#"
		}
		line += " " + word
	}
	return out.String() + line + "\n"
}
