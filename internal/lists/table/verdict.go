package table

import (
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/tomlfile"
)

// verdict is the sense of an action of Postfix's access(5), or of a rule.
type verdict int

const (
	noVerdict verdict = iota // a word that is no action
	permits
	refuses
	marks   // it lets the mail go on, as WARN does
	dunno   // the key is to be taken for missing
	impedes // it may refuse or hold, but does not end the matter as a refusal does
)

func verdictOf(word string) verdict {
	switch strings.ToUpper(word) {
	case "OK", "PERMIT", "RELAY":
		return permits
	case "REJECT", "DEFER", "DISCARD":
		return refuses
	case "WARN", "INFO", "FILTER", "PREPEND", "REDIRECT", "BCC":
		return marks
	case "DUNNO":
		return dunno
	case "HOLD", "DEFER_IF_PERMIT", "DEFER_IF_REJECT":
		return impedes
	}
	if isReplyCode(word) {
		return refuses
	}
	return noVerdict
}

func isReplyCode(word string) bool {
	return len(word) == 3 && (word[0] == '4' || word[0] == '5') && strings.Trim(word, "0123456789") == ""
}

// verdictOfResult also knows a result that names restrictions, such as reject_unverified_sender.
func verdictOfResult(result string) verdict {
	word, _ := cutField(result, func(r rune) bool { return r == ',' || isBlank(r) })
	switch {
	case strings.HasPrefix(word, "permit_"):
		return marks
	case strings.HasPrefix(word, "reject_"), strings.HasPrefix(word, "check_"):
		return impedes
	default:
		return verdictOf(word)
	}
}

// counts reports whether a line of a pattern or access file lists its key for a
// rule of this purpose. So one file can serve a rule that accepts and one that
// refuses, and what it permits is never refused for being in it.
func counts(result string, purpose verdict) bool {
	switch v := verdictOfResult(result); {
	case v == dunno:
		return false
	case v == noVerdict, purpose == noVerdict:
		return true
	default:
		return v == purpose || v == impedes && purpose == refuses
	}
}

func (l *Library) purposeOf(item tomlfile.Entry) verdict {
	switch {
	case slices.Contains(l.options.Accepting, item):
		return permits
	case slices.Contains(l.options.Refusing, item):
		return refuses
	default:
		return noVerdict
	}
}
