package tomlfile

import (
	"fmt"
	"strings"

	"github.com/BurntSushi/toml"
)

// locator finds the line of every key, table and array entry. The TOML library
// keeps one position for each dotted name, which cannot tell one [[rule]] from
// the next. The text has passed the library already, so the locator only has to
// step over values, never to judge them.
type locator struct {
	rest  string
	pos   Pos
	twice []Problem
}

// locate returns the file's tree, and the keys that are defined twice:
// the library lets some of those by, and drops one of the two values.
func locate(name, text string) (*node, []Problem) {
	l := &locator{rest: text, pos: Pos{File: name, Line: 1}}
	root := &node{pos: l.pos, shape: table}
	for current := root; l.more(); {
		switch {
		case l.take("[["):
			current = l.arrayHeader(root)
			l.take("]]")
		case l.take("["):
			current = l.tableHeader(root)
			l.take("]")
		default:
			l.pair(current)
		}
	}
	return root, l.twice
}

func (l *locator) tableHeader(root *node) *node {
	parent, key := l.dottedKey(root)
	if n := parent.fields[key]; n != nil && n.shape == table {
		n.pos = l.pos // [a] after [a.b]
		return n
	}
	return l.define(parent, key, table)
}

func (l *locator) arrayHeader(root *node) *node {
	parent, key := l.dottedKey(root)
	list := parent.fields[key]
	if list == nil || list.shape != array {
		list = l.define(parent, key, array)
	}
	return l.addItem(list, table)
}

func (l *locator) pair(in *node) {
	parent, key := l.dottedKey(in)
	n := l.define(parent, key, scalar)
	l.take("=")
	l.more()
	l.value(n)
}

func (l *locator) value(n *node) {
	switch {
	case l.take("["):
		n.shape = array
		for l.more() && !l.take("]") {
			comma := l.take(",")
			if !comma {
				l.value(l.addItem(n, scalar))
			}
		}
	case l.take("{"):
		n.shape = table
		for l.more() && !l.take("}") {
			comma := l.take(",")
			if !comma {
				l.pair(n)
			}
		}
	default:
		n.value = literal(l.token(",]}#\n"))
	}
}

// dottedKey reads a.b.c, and returns the table a.b and the key c.
func (l *locator) dottedKey(in *node) (*node, string) {
	for {
		l.more()
		key := l.key()
		l.more()
		dotted := l.take(".")
		if !dotted {
			return in, key
		}
		next := in.fields[key]
		if next != nil && len(next.items) > 0 {
			next = next.items[len(next.items)-1]
		}
		if next == nil || next.shape != table {
			next = l.define(in, key, table)
		}
		in = next
	}
}

func (l *locator) key() string {
	token := l.token(" \t.=]\n")
	if strings.ContainsAny(token, `"'`) {
		token, _ = literal(token).(string)
	}
	return token
}

// literal has the library read one scalar. Its tree of the whole file will not
// do: that loses values where one [[a]] has b = [] and the next has b.c and b.d.
func literal(token string) any {
	if n := len(token); n >= 2 && (token[0] == '"' || token[0] == '\'') && !strings.ContainsAny(token[1:n-1], `"'\`) {
		return token[1 : n-1]
	}
	var pair struct{ Value any }
	if err := toml.Unmarshal([]byte("Value = "+token), &pair); err != nil {
		return nil // which fits no field
	}
	return pair.Value
}

func (l *locator) define(in *node, key string, s shape) *node {
	n := &node{pos: l.pos, parent: in, key: key, shape: s}
	if first := in.fields[key]; first != nil {
		l.twice = append(l.twice, Problem{l.pos, fmt.Sprintf("%s is already set on line %d", n.name(), first.pos.Line)})
	}
	if in.fields == nil {
		in.fields = map[string]*node{}
	}
	in.fields[key] = n
	return n
}

func (l *locator) addItem(list *node, s shape) *node {
	n := &node{pos: l.pos, parent: list, shape: s}
	list.items = append(list.items, n)
	return n
}

// token reads a quoted string, or else up to the first of the bytes in ends.
func (l *locator) token(ends string) string {
	if l.rest == "" {
		return ""
	}
	if l.rest[0] == '"' || l.rest[0] == '\'' {
		return l.advance(quotedLength(l.rest))
	}
	if n := strings.IndexAny(l.rest[1:], ends); n >= 0 {
		return l.advance(n + 1)
	}
	return l.advance(len(l.rest))
}

// quotedLength measures the string that s begins with, quotes included.
func quotedLength(s string) int {
	quote, closing := s[0], s[:1]
	if strings.HasPrefix(s, `"""`) || strings.HasPrefix(s, "'''") {
		closing = s[:3]
	}
	for i := len(closing); i < len(s); i++ {
		switch {
		case s[i] == '\\' && quote == '"':
			i++
		case strings.HasPrefix(s[i:], closing):
			// A multi-line string may end in quotes of its own.
			return len(s) - len(strings.TrimLeft(s[i:], closing))
		}
	}
	return len(s)
}

// more steps over space, line ends and comments, and reports whether text is left.
func (l *locator) more() bool {
	for l.rest != "" {
		switch l.rest[0] {
		case ' ', '\t', '\n':
			l.advance(1)
		case '#':
			l.token("\n")
		default:
			return true
		}
	}
	return false
}

func (l *locator) take(prefix string) (found bool) {
	l.rest, found = strings.CutPrefix(l.rest, prefix)
	return found
}

func (l *locator) advance(n int) string {
	passed := l.rest[:n]
	l.rest = l.rest[n:]
	l.pos.Line += strings.Count(passed, "\n")
	return passed
}
