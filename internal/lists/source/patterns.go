package source

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"strconv"
	"strings"
	"unicode/utf8"
)

// patternTable is what regexp: and pcre: files have in common. Each pattern is
// translated for Go's regexp, whose time grows only with the length of the key,
// so that no client can make a lookup slow.
type patternTable struct {
	written
	flavour
	match matcher[string]
}

// flavour is a syntax of regular expressions.
type flavour struct {
	flags    string // that may follow a pattern; each is a toggle
	defaults string // those that are on at first
	// compile is given the pattern with a rune for each byte.
	compile func(pattern string, on func(flag rune) bool) (*regexp.Regexp, error)
}

func patternFile(prefix, dir string, f flavour) Type {
	return TableFile(prefix, ByValue, dir, func(_ string, text []byte) (_ Table, err error) {
		t := &patternTable{flavour: f}
		t.match, err = readOrdered(text, t)
		return t, err
	})
}

func (t *patternTable) Lookup(_ context.Context, key string) (string, bool, error) {
	result, found := t.match(widen(key))
	return result, found, nil
}

// widen makes a rune of each byte. Postfix's patterns match bytes, and Go's runes.
func widen(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return text
	}
	runes := make([]rune, len(text))
	for i := range runes {
		runes[i] = rune(text[i])
	}
	return string(runes)
}

func appendNarrowed(to []byte, widened string) []byte {
	for _, r := range widened {
		to = append(to, byte(r))
	}
	return to
}

type pattern struct {
	*regexp.Regexp
	negated bool
}

func (p pattern) holds(key string) bool { return p.MatchString(key) != p.negated }

func (t *patternTable) condition(line Line) (func(string) bool, error) {
	p, rest, err := t.cutPattern(line.Text)
	switch {
	case err != nil:
		return nil, line.errorf("%v", err)
	case rest != "":
		return nil, line.errorf("text follows the pattern of an if; %s", indentAdvice)
	}
	return p.holds, nil
}

func (t *patternTable) run(lines []Line) (matcher[string], error) {
	var all block[string]
	for _, line := range lines {
		rule, result, err := t.readRule(line.Text)
		if err != nil {
			return nil, line.errorf("%v", err)
		}
		all.matchers = append(all.matchers, rule.match)
		t.results = append(t.results, Line{line.Number, result})
	}
	return all.match, nil
}

// patternRule is a line with a result.
type patternRule struct {
	first, second pattern // the second is of the old form /first/!/second/
	// The result is the texts, with the groups that were matched between them.
	texts  []string
	groups []int
}

func (t *patternTable) readRule(text string) (r *patternRule, result string, err error) {
	if isAlphanumeric(text[0]) {
		return nil, "", errors.New("a line must begin with a pattern between delimiters, such as /^ann@/, or with if or endif")
	}
	r = new(patternRule)
	r.first, result, err = t.cutPattern(text)
	if err == nil && strings.HasPrefix(result, "!") {
		r.second, result, err = t.cutPattern(result)
	}
	if err != nil {
		return nil, "", err
	}
	result = strings.TrimLeft(result, blanks)
	return r, result, r.readResult(result)
}

func (t *patternTable) cutPattern(text string) (p pattern, rest string, err error) {
	p.negated, text = cutNegation(text)
	if text == "" {
		return p, "", errors.New("the pattern is missing")
	}
	end := 1
	for ; end < len(text) && text[end] != text[0]; end++ {
		if text[end] == '\\' {
			end++
		}
	}
	if end >= len(text) {
		return p, "", fmt.Errorf("the pattern begins with %q, and no second one ends it", text[:1])
	}
	flags := text[end+1:]
	if i := strings.IndexAny(flags, "!"+blanks); i >= 0 {
		flags, rest = flags[:i], flags[i:]
	}
	if unknown := strings.Trim(flags, t.flags); unknown != "" {
		return p, "", fmt.Errorf("%.20q follows the pattern, but its flags can be only %q; write \\%s for a %[3]s in the pattern, and a space before the result", flags, t.flags, text[:1])
	}
	on := func(flag rune) bool { return strings.Count(t.defaults+flags, string(flag))%2 == 1 }
	p.Regexp, err = t.compile(widen(text[1:end]), on)
	if faulty, ok := errors.AsType[*syntax.Error](err); ok {
		err = fmt.Errorf("%s: %.100q", faulty.Code, faulty.Expr)
	}
	if err != nil {
		return p, "", fmt.Errorf("the pattern %.100s cannot be used: %w", text[:end+1], err)
	}
	return p, rest, nil
}

// goFlags begins a pattern with those of Go's flags that are on.
func goFlags(flags string, on func(rune) bool) string {
	var text string
	for _, flag := range flags {
		if on(flag) {
			text += "(?" + string(flag) + ")"
		}
	}
	return text
}

var substitution = regexp.MustCompile(`^\$(?:(\d+)\b|\{(\d+)\}|\((\d+)\))`)

func (r *patternRule) readResult(result string) error {
	r.texts = []string{""}
	for {
		text, after, found := strings.Cut(result, "$")
		r.texts[len(r.texts)-1] += text
		if !found {
			return nil
		}
		if rest, doubled := strings.CutPrefix(after, "$"); doubled {
			r.texts[len(r.texts)-1] += "$"
			result = rest
			continue
		}
		match := substitution.FindStringSubmatch("$" + after)
		if match == nil {
			return errors.New("in a result, write $1 or ${1} for a group, and $$ for a dollar sign")
		}
		group, _ := strconv.Atoi(match[1] + match[2] + match[3])
		switch {
		case r.first.negated:
			return fmt.Errorf("the result has %s, but a pattern after ! matches no text", match[0])
		case group < 1 || group > r.first.NumSubexp():
			return fmt.Errorf("the result has %s, but the pattern has no such group", match[0])
		}
		r.texts, r.groups, result = append(r.texts, ""), append(r.groups, group), after[len(match[0])-1:]
	}
}

func (r *patternRule) match(key string) (string, bool) {
	if !r.first.holds(key) || r.second.Regexp != nil && !r.second.holds(key) {
		return "", false
	}
	if len(r.groups) == 0 {
		return r.texts[0], true
	}
	matched := r.first.FindStringSubmatch(key)
	result := []byte(r.texts[0])
	for i, group := range r.groups {
		result = append(appendNarrowed(result, matched[group]), r.texts[i+1]...)
	}
	return string(result), true
}
