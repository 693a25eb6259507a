package condition

import (
	"errors"
	"strings"
)

// Template is text with facts in braces: "{client.ip} is listed". A doubled
// "{{" is a brace.
type Template[S any] struct {
	// Reads names the facts in it.
	Reads []string

	texts []string // one more than facts: the text around them
	facts []Fact[S]
}

// ParseTemplate checks a template against the facts of a vocabulary.
func ParseTemplate[S any](source string, vocabulary Vocabulary[S]) (*Template[S], error) {
	t := &Template[S]{}
	var text strings.Builder
	for {
		before, rest, found := strings.Cut(source, "{")
		text.WriteString(before)
		if !found {
			t.texts = append(t.texts, text.String())
			return t, nil
		}
		if source, found = strings.CutPrefix(rest, "{"); found {
			text.WriteByte('{')
			continue
		}
		name, after, closed := strings.Cut(rest, "}")
		if !closed {
			return nil, errors.New(`a "{" is never closed; write "{{" for a brace`)
		}
		name = strings.TrimSpace(name)
		fact, err := vocabulary.Fact(name)
		if err != nil {
			return nil, err
		}
		t.Reads, t.facts, t.texts = append(t.Reads, name), append(t.facts, fact), append(t.texts, text.String())
		text.Reset()
		source = after
	}
}

// Render fills the facts in. Their values are a client's text: the caller must
// make the result safe for where it goes.
func (t *Template[S]) Render(subject S) string {
	if len(t.facts) == 0 {
		return t.texts[0]
	}
	var out strings.Builder
	for i, fact := range t.facts {
		out.WriteString(t.texts[i])
		out.WriteString(fact.Format(subject))
	}
	out.WriteString(t.texts[len(t.facts)])
	return out.String()
}

// Pieces returns the text around the facts, for a caller that binds their Values
// instead of filling them in.
func (t *Template[S]) Pieces() []string { return t.texts }

// Values reads each fact as text.
func (t *Template[S]) Values(subject S) []string {
	values := make([]string, len(t.facts))
	for i, fact := range t.facts {
		values[i] = fact.Format(subject)
	}
	return values
}
