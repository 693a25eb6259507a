package bootstrap

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/contrib"
)

const (
	milterList   = "smtpd_milters"
	milterSocket = "inet:127.0.0.1:10041"
)

func contribFile(name string) (string, error) {
	text, err := contrib.Wiring.ReadFile(name)
	return string(text), err
}

// postfixWiring is contrib's parameters for main.cf, merged with the operator's own.
type postfixWiring struct {
	pf     *postfix
	ours   []parameter
	layout layout
}

func newPostfixWiring(pf *postfix) (*postfixWiring, error) {
	var text string
	for _, name := range []string{"postfix/policy.cf", "postfix/milter.cf"} {
		file, err := contribFile(name)
		if err != nil {
			return nil, err
		}
		text += file
	}
	return &postfixWiring{pf, parseParameters(text), arrange(pf.main, parseSettings(text).restrictions(recipientList))}, nil
}

func (w *postfixWiring) write(p *Plan) string {
	for _, r := range w.layout.moved {
		p.note("%s: %s now stands behind the gate, and no longer sees mail for other domains.", relayList, r)
	}
	var out strings.Builder
	out.WriteString("# Postern. These lines replace any others in main.cf that set the same parameters.\n")
	for _, ours := range w.ours {
		if value, wanted := w.merge(p, ours); wanted {
			writeParameter(&out, ours.name, value)
		}
	}
	// Others that are spelt with a parameter above keep the value that they have
	// now. Above all, the milter must not follow smtpd_milters into non_smtpd_milters.
	for _, name := range slices.Sorted(maps.Keys(w.pf.written)) {
		if refersToWiring.MatchString(w.pf.written[name]) && !slices.ContainsFunc(w.ours, func(ours parameter) bool { return ours.name == name }) {
			writeParameter(&out, name, w.pf.main[name])
		}
	}
	return out.String()
}

var refersToWiring = regexp.MustCompile(`\$[{(]?smtpd_(milters|relay_restrictions|recipient_restrictions)\b`)

// milterOptions are the parameters that one milter can have values of its own for.
var milterOptions = []string{"milter_default_action", "milter_protocol"}

func (w *postfixWiring) merge(p *Plan, ours parameter) (value string, wanted bool) {
	theirs := w.pf.main[ours.name]
	_, isWritten := w.pf.written[ours.name]
	switch {
	case ours.name == relayList, ours.name == recipientList:
		var lines []string
		for _, r := range w.layout.lists[ours.name] {
			lines = append(lines, "\n    "+string(r))
		}
		return strings.Join(lines, ","), true
	case ours.name == milterList:
		return strings.Join(append([]string{w.milter(ours.value)}, splitList(theirs)...), ", "), true
	case w.othersNeed(ours):
		return "", false
	case strings.HasSuffix(ours.name, "_macros"):
		macros := splitList(ours.value)
		more := slices.DeleteFunc(splitList(theirs), func(macro string) bool { return slices.Contains(macros, macro) })
		return strings.Join(append(macros, more...), " "), true
	case isWritten && theirs != ours.value:
		p.note("%s changes from %q to %q, so that no mail passes unjudged.", ours.name, theirs, ours.value)
	}
	return ours.value, true
}

// othersNeed reports whether the operator's milters run on another value of an option.
func (w *postfixWiring) othersNeed(ours parameter) bool {
	hasMilters := w.pf.main[milterList]+w.pf.main["non_smtpd_milters"] != "" ||
		slices.ContainsFunc(w.pf.services, func(s service) bool { return s.settings[milterList] != "" })
	return hasMilters && slices.Contains(milterOptions, ours.name) && w.pf.main[ours.name] != ours.value
}

// milter gives Postern's socket, with the options that it cannot share.
func (w *postfixWiring) milter(socket string) string {
	words := []string{socket}
	for _, ours := range w.ours {
		if w.othersNeed(ours) {
			words = append(words, strings.TrimPrefix(ours.name, "milter_")+"="+ours.value)
		}
	}
	if len(words) == 1 {
		return socket
	}
	return "{ " + strings.Join(words, ", ") + " }"
}

// writeParameter takes an expanded value, in which a $ stands for itself.
func writeParameter(out *strings.Builder, name, value string) {
	if value != "" && value[0] != '\n' {
		value = " " + value
	}
	fmt.Fprintf(out, "%s =%s\n", name, strings.ReplaceAll(value, "$", "$$"))
}
