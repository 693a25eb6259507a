package tablefile

import (
	"errors"
	"slices"
	"strings"
)

// Template is text with gaps for the parts of a key, such as %s and %d.
type Template struct {
	Pieces []string // the text around the gaps, of which there is one fewer
	verbs  []byte
}

// Template reads text, which is or stands for the setting called name.
func (f *File) Template(name, text string) Template {
	t, err := parseTemplate(text)
	if err != nil {
		f.Failf(name, "%v", err)
	}
	return t
}

func parseTemplate(text string) (Template, error) {
	var t Template
	var piece strings.Builder
	for {
		before, after, found := strings.Cut(text, "%")
		piece.WriteString(before)
		switch {
		case !found:
			t.Pieces = append(t.Pieces, piece.String())
			return t, nil
		case after == "" || !strings.Contains("%sudSUD123456789", after[:1]):
			return Template{Pieces: []string{""}}, errors.New("% must be followed by s, u, d, S, U, D or 1 to 9; write %% for the sign itself")
		case after[0] == '%':
			piece.WriteByte('%')
		default:
			t.Pieces, t.verbs = append(t.Pieces, piece.String()), append(t.verbs, after[0])
			piece.Reset()
		}
		text = after[1:]
	}
}

// Values returns what fills each gap of a query, or false if key lacks a part.
func (t Template) Values(key string) ([]string, bool) { return t.values(key, key) }

// values takes %s, %u and %d from subject, and the other gaps from key.
func (t Template) values(subject, key string) ([]string, bool) {
	values := make([]string, len(t.verbs))
	for i, verb := range t.verbs {
		from := key
		if verb >= 'a' {
			from = subject
		}
		values[i] = part(verb, from)
	}
	return values, !slices.Contains(values, "")
}

// part returns "" if text has no such part.
func part(verb byte, text string) string {
	local, domain := splitAddress(text)
	switch verb {
	case 's', 'S':
		return text
	case 'u', 'U':
		return local
	case 'd', 'D':
		return domain
	}
	labels := strings.FieldsFunc(domain, func(r rune) bool { return r == '.' })
	if at := len(labels) - int(verb-'0'); at >= 0 {
		return labels[at]
	}
	return ""
}

func splitAddress(text string) (local, domain string) {
	at := strings.LastIndexByte(text, '@')
	if at < 0 {
		return text, ""
	}
	return text[:at], text[at+1:]
}

// Fill puts each value in its gap, after escape has made it safe there.
func (t Template) Fill(values []string, escape func(string) string) string {
	text := t.Pieces[0]
	for i, value := range values {
		text += escape(value) + t.Pieces[i+1]
	}
	return text
}
