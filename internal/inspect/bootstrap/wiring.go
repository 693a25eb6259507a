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
	milterList    = "smtpd_milters"
	policyDefault = "smtpd_policy_service_default_action"
	// ownMilter is a parameter of our own, for master.cf to name. With it, putting
	// the old main.cf back takes Postern out of master.cf too.
	ownMilter = "postern_milter"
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
	// kept names, by parameter, the services for which it stays as it is.
	kept map[string][]string
	// joined are the services whose own list of milters must gain Postern's.
	joined    []service
	junkTable string
}

func newPostfixWiring(pf *postfix, ps ports) (*postfixWiring, error) {
	var text string
	for _, name := range []string{"postfix/policy.cf", "postfix/milter.cf"} {
		file, err := contribFile(name)
		if err != nil {
			return nil, err
		}
		text += ps.move(file)
	}
	w := &postfixWiring{pf: pf, ours: parseParameters(text), kept: map[string][]string{}}
	gate := parseSettings(text).restrictions(recipientList)
	if w.othersNeed(policyDefault) {
		check, socket, _ := strings.Cut(string(gate[0]), " ")
		gate[0] = restriction(fmt.Sprintf("%s { %s, { default_action = %s } }", check, socket, w.our(policyDefault)))
	}
	w.layout = arrange(pf.main, gate)
	return w, nil
}

func (w *postfixWiring) our(name string) string {
	if i := slices.IndexFunc(w.ours, func(ours parameter) bool { return ours.name == name }); i >= 0 {
		return w.ours[i].value
	}
	return ""
}

func (w *postfixWiring) keep(service, name string) {
	if !slices.Contains(w.kept[name], service) {
		w.kept[name] = append(w.kept[name], service)
	}
}

func (w *postfixWiring) write(p *Plan, dir string) string {
	for _, r := range w.layout.moved {
		p.note("%s: %s now stands behind the gate, and no longer sees mail for other domains.", relayList, r)
	}
	if w.layout.inPlace {
		p.note("Both restriction lists depend on their order, so they keep all that they have. Mail that they permit is judged by the milter alone.")
	}
	var out strings.Builder
	out.WriteString("# Postern. These lines replace any others in main.cf that set the same parameters.\n")
	if len(w.kept) > 0 {
		out.WriteString("# A service of master.cf that is compared with $service_name keeps the value that it had.\n")
	}
	if len(w.joined) > 0 {
		w.writeParameter(&out, ownMilter, w.milter())
	}
	for _, ours := range w.ours {
		if !w.othersNeed(ours.name) {
			w.writeParameter(&out, ours.name, w.merge(p, ours))
		}
	}
	if w.junkTable != "" {
		w.writeParameter(&out, genericMaps, w.junkTable)
	}
	// Others that are spelt with a parameter above keep the value that they have
	// now. Above all, the milter must not follow smtpd_milters into non_smtpd_milters.
	for _, name := range slices.Sorted(maps.Keys(w.pf.written)) {
		if refersToWiring.MatchString(w.pf.written[name]) && w.our(name) == "" && name != relayList {
			w.writeParameter(&out, name, literal(w.pf.main[name]))
		}
	}
	w.writeCommands(&out, dir)
	return out.String()
}

var refersToWiring = regexp.MustCompile(`\$[{(]?smtpd_(milters|relay_restrictions|recipient_restrictions)\b`)

// writeCommands gives the changes to master.cf as comments, so that all can be
// pasted into main.cf. Mail flows without them, but escapes the milter.
func (w *postfixWiring) writeCommands(out *strings.Builder, dir string) {
	if len(w.joined) == 0 {
		return
	}
	out.WriteString("# These services have milters of their own in master.cf. To put Postern's first:\n")
	postconf := "postconf"
	if dir != "" {
		postconf += " -c " + shellWord(dir)
	}
	for _, s := range w.joined {
		milters := append([]string{"$" + ownMilter}, splitList(literal(s.settings[milterList]))...)
		value := spaceInBraces.ReplaceAllString(strings.Join(milters, ","), "$1") // postconf -P takes no white space
		fmt.Fprintf(out, "# run: %s -P %s\n", postconf, shellWord(s.name+"/"+milterList+"="+strings.ReplaceAll(value, " ", ",")))
	}
}

var spaceInBraces = regexp.MustCompile(`\s*([{},=])\s*`)

func shellWord(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

// merge returns a value as it is to stand in main.cf.
func (w *postfixWiring) merge(p *Plan, ours parameter) string {
	theirs := w.pf.main[ours.name]
	_, isWritten := w.pf.written[ours.name]
	switch {
	case ours.name == relayList, ours.name == recipientList:
		var lines []string
		for _, r := range w.layout.lists[ours.name] {
			lines = append(lines, "\n    "+literal(string(r)))
		}
		return strings.Join(lines, ",")
	case ours.name == milterList:
		milter := w.milter()
		if len(w.joined) > 0 {
			milter = "$" + ownMilter
		}
		return strings.Join(append([]string{milter}, splitList(w.pf.asWritten(milterList))...), ", ")
	case strings.HasSuffix(ours.name, "_macros"):
		macros := splitList(ours.value)
		more := slices.DeleteFunc(splitList(theirs), func(macro string) bool { return slices.Contains(macros, macro) })
		return literal(strings.Join(append(macros, more...), " "))
	case isWritten && theirs != ours.value:
		p.note("%s changes from %q to %q, so that no mail passes unjudged.", ours.name, theirs, ours.value)
	}
	return ours.value
}

// milterOptions are the parameters that one milter can have values of its own for.
var milterOptions = []string{"milter_default_action", "milter_protocol"}

// othersNeed reports whether the operator's milters or policy servers run on
// another value of an option than Postern must.
func (w *postfixWiring) othersNeed(name string) bool {
	differs := func(s settings) bool { return s[name] != "" && s[name] != w.our(name) }
	if name != policyDefault && !slices.Contains(milterOptions, name) {
		return false
	}
	if slices.ContainsFunc(w.pf.services, func(s service) bool { return differs(s.overrides) }) {
		return true
	}
	if name == policyDefault {
		return differs(w.pf.written)
	}
	hasMilters := w.pf.main[milterList]+w.pf.main["non_smtpd_milters"] != "" ||
		slices.ContainsFunc(w.pf.services, func(s service) bool { return s.settings[milterList] != "" })
	return hasMilters && differs(w.pf.main)
}

// milter gives Postern's socket, with the options that it cannot share.
func (w *postfixWiring) milter() string {
	words := []string{w.our(milterList)}
	for _, name := range milterOptions {
		if w.othersNeed(name) {
			words = append(words, strings.TrimPrefix(name, "milter_")+"="+w.our(name))
		}
	}
	if len(words) == 1 {
		return words[0]
	}
	return "{ " + strings.Join(words, ", ") + " }"
}

// writeParameter makes its exceptions in main.cf itself. An override in master.cf
// would be a second step, and mail would bounce until it was taken.
func (w *postfixWiring) writeParameter(out *strings.Builder, name, value string) {
	if old := w.pf.asWritten(name); old != value {
		for _, service := range w.kept[name] {
			value = fmt.Sprintf("\n    ${{$service_name} == {%s} ? {%s} :\n    {%s}}", service, old, strings.TrimSpace(value))
		}
	}
	if value != "" && value[0] != '\n' {
		value = " " + value
	}
	fmt.Fprintf(out, "%s =%s\n", name, value)
}

// literal spells an expanded value, in which a $ stands for itself.
func literal(value string) string { return strings.ReplaceAll(value, "$", "$$") }
