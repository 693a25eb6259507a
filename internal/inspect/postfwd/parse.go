package postfwd

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// rule is one of postfwd's.
type rule struct {
	line   int
	source []string // as written, with the comment above it

	id, action string
	items      []item // all must match
	macros     []macro
	// settings are the items that are not compared: score, rblcount and the like.
	settings map[string]string
	// broken says that postfwd never applies it. It may still be jumped to.
	broken bool

	differences []string
}

// item is a key with its values, of which one must match.
type item struct {
	key    string
	values []value
}

type value struct {
	op   operator
	text string
}

// macro is a macro's items, as they were when a rule used it.
type macro struct {
	name  string
	items []item
}

func (r *rule) differs(format string, args ...any) {
	r.differences = withOnce(r.differences, fmt.Sprintf(format, args...))
}

func (r *rule) item(key string) (item, bool) {
	i := slices.IndexFunc(r.items, func(it item) bool { return it.key == key })
	if i < 0 {
		return item{}, false
	}
	return r.items[i], true
}

func (it item) equal(other item) bool {
	return it.key == other.key && slices.Equal(it.values, other.values)
}

func withOnce(list []string, text string) []string {
	if slices.Contains(list, text) {
		return list
	}
	return append(list, text)
}

// statement is a rule or a macro on one line, and the lines that it was joined from.
type statement struct {
	text        string
	first, last int // indexes
	unfinished  bool
}

var (
	uncomment  = regexp.MustCompile(`"|#.*`)
	joinsAbove = regexp.MustCompile(`^(\}|\s+\S)`)
)

// statements joins a line to the next if it ends in a backslash or a brace, and to
// the one before if it is indented.
func statements(lines []string) []statement {
	var all []statement
	var open *statement
	for i, line := range lines {
		line = uncomment.ReplaceAllString(line, "")
		trimmed := strings.TrimRight(line, " \t")
		if strings.TrimSpace(line) == "" {
			continue
		}
		open = cmp.Or(open, &statement{first: i})
		open.last = i
		if strings.HasSuffix(trimmed, `\`) || strings.HasSuffix(trimmed, "{") {
			open.text += strings.TrimSuffix(trimmed, `\`)
			continue
		}
		open.text += line
		if len(all) > 0 && joinsAbove.MatchString(open.text) {
			above := &all[len(all)-1]
			if !strings.HasSuffix(strings.TrimSpace(above.text), ";") {
				above.text += ";"
			}
			above.text, above.last = above.text+open.text, i
		} else {
			all = append(all, *open)
		}
		open = nil
	}
	if open != nil {
		open.unfinished = true
		all = append(all, *open)
	}
	return all
}

var (
	macroName       = regexp.MustCompile(`&&[-\w]+`)
	macroDefinition = regexp.MustCompile(`^\s*(&&[-\w]+)\s*\{\s*(.*?)\s*;?\s*\}[\s;]*$`)
)

// macros are the bodies by name, "&&" included.
type macros map[string]string

// expand pastes the bodies in as text. As in postfwd, &&A is also replaced inside &&AB.
func (m macros) expand(text string) (string, error) {
	const mostSteps, longest = 1000, 1 << 20
	for range mostSteps {
		name := macroName.FindString(text)
		body, defined := m[name]
		switch {
		case name == "":
			return text, nil
		case !defined:
			return "", fmt.Errorf("the macro %s is not defined above it", name)
		case len(text)+strings.Count(text, name)*len(body) > longest:
			return "", fmt.Errorf("the macro %s has no end", name)
		}
		text = regexp.MustCompile(`\s*`+name+`\s*`).ReplaceAllLiteralString(text, body)
	}
	return "", fmt.Errorf("the macro %s has no end", macroName.FindString(text))
}

// parseRules also gives the lines that postfwd ignores, as broken rules without an action.
func parseRules(text string) []*rule {
	lines := strings.Split(text, "\n")
	defined := macros{}
	var rules []*rule
	loaded := 0
	for _, s := range statements(lines) {
		if found := macroDefinition.FindStringSubmatch(s.text); found != nil && !s.unfinished {
			defined[found[1]] = found[2]
			continue
		}
		r := defined.parseRule(s)
		top := s.first
		for top > 0 && strings.HasPrefix(lines[top-1], "#") {
			top--
		}
		r.line, r.source = s.first+1, lines[top:s.last+1]
		if r.action != "" {
			r.id = cmp.Or(r.id, "R-"+strconv.Itoa(loaded))
			loaded++
		}
		rules = append(rules, r)
	}
	return rules
}

func (m macros) parseRule(s statement) *rule {
	ignored := func(why string) *rule {
		return &rule{broken: true, differences: []string{"postfwd ignores this, and so it is left out: " + why + "."}}
	}
	text, err := m.expand(s.text)
	if err != nil {
		return ignored(err.Error())
	}
	r := parseFields(text)
	switch {
	case s.unfinished:
		return ignored("the file ends in the middle of it")
	case r.action == "":
		return ignored("it has no action")
	}
	for _, name := range macroName.FindAllString(s.text, -1) {
		body, _ := m.expand(name) // if that fails, it has no items
		r.macros = append(r.macros, macro{name[len("&&"):], parseFields(body).items})
	}
	return r
}

var (
	separator = regexp.MustCompile(`[=~<>]=|[<>]|[=!][=~<>]|=`)
	comma     = regexp.MustCompile(`\s*,\s*`)
)

func parseFields(text string) *rule {
	r := &rule{settings: map[string]string{}}
	for field := range strings.SplitSeq(strings.TrimRight(text, ";"), ";") {
		key, v, ok := parseField(field)
		switch {
		case !ok && strings.TrimSpace(field) == "":
			r.broken = true
			r.differs(`postfwd never applies this rule, and so it is left out: it has an empty item. Even a space or a comment after the last ";" makes one.`)
		case !ok:
			r.broken = true
			r.differs(`postfwd never applies this rule, and so it is left out: it takes %q, after a ";", for an item.`, strings.TrimSpace(field))
		case key == "id":
			r.id = v.text
		case key == "action":
			r.action = v.text
		case slices.Contains([]string{"score", "rblcount", "rhsblcount", "cache"}, key):
			r.settings[key] = v.text
		case takesCommas(key):
			for _, text := range comma.Split(strings.TrimRight(v.text, ", \t"), -1) {
				r.add(key, value{v.op, text})
			}
		default:
			r.add(key, v)
		}
	}
	return r
}

func parseField(field string) (key string, v value, ok bool) {
	at := separator.FindStringIndex(field)
	if at == nil {
		return "", value{}, false
	}
	op := field[at[0]:at[1]]
	// postfwd looks for the operator again once the spaces are gone, so "sender = <>" loses its "<".
	joined := op + strings.TrimSpace(field[at[1]:])
	text := joined[len(separator.FindString(joined)):]
	if op == "<=" || op == ">=" || op == "~=" {
		op = "=" + op[:1]
	}
	return strings.TrimSpace(field[:at[0]]), value{operator(op), text}, true
}

func takesCommas(key string) bool {
	return key == "client_address" || isDNSList(key) || slices.Contains([]string{"date", "time", "days", "months"}, key)
}

func (r *rule) add(key string, v value) {
	i := slices.IndexFunc(r.items, func(it item) bool { return it.key == key })
	if i < 0 {
		i, r.items = len(r.items), append(r.items, item{key: key})
	}
	r.items[i].values = append(r.items[i].values, v)
}

var commandForm = regexp.MustCompile(`^(\w[-\w]+)\s*\(\s*(.*?)\s*\)$`)

// command splits one of postfwd's own actions, such as jump(END). For any other, name is "".
func command(action string) (name, argument string) {
	if found := commandForm.FindStringSubmatch(action); found != nil {
		return found[1], found[2]
	}
	return "", ""
}
