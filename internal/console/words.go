package console

import (
	"fmt"
	"html/template"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/postern/postern/internal/observe/history"
	"github.com/postern/postern/internal/policy/door"
)

// words are the functions that templates call.
func words() template.FuncMap {
	return template.FuncMap{
		"number": number, "size": size, "sentence": sentence, "capital": capital, "join": strings.Join,
		"tone": tone,
	}
}

// number groups the digits of a count.
func number(n int64) string {
	digits := strconv.FormatInt(n, 10)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

func size(bytes int64) string {
	switch {
	case bytes >= 1<<30:
		return fmt.Sprintf("%.1f GB", float64(bytes)/(1<<30))
	case bytes >= 1<<20:
		return fmt.Sprintf("%.1f MB", float64(bytes)/(1<<20))
	case bytes >= 1<<10:
		return fmt.Sprintf("%.0f kB", float64(bytes)/(1<<10))
	}
	return fmt.Sprintf("%d bytes", bytes)
}

// capital leaves a first word alone that is not plain letters, such as an address.
func capital(text string) string {
	word, _, _ := strings.Cut(text, " ")
	if word == "" || strings.ContainsFunc(strings.TrimRight(word, ",:"), func(r rune) bool { return !unicode.IsLetter(r) }) {
		return text
	}
	first, width := utf8.DecodeRuneInString(text)
	return string(unicode.ToUpper(first)) + text[width:]
}

// sentence makes one of an error's text.
func sentence(text string) string { return capital(strings.TrimSuffix(text, ".")) + "." }

// tone is the class that colours an ending, an action, an opinion or a check's result.
func tone(word string) string {
	switch word {
	case string(history.Delivered), string(history.Accepted), string(door.Accept), "allowed", "pass":
		return "good"
	case string(history.Junked), string(door.Junk), string(door.Divert):
		return "junk"
	case string(history.Held), string(door.Hold):
		return "held"
	case string(history.Deferred), string(history.Delayed), string(door.Defer):
		return "wait"
	case string(history.Refused), string(history.Bounced), string(history.Expired), string(door.Reject), string(door.Notify), "blocked", "fail":
		return "bad"
	}
	return "plain"
}
