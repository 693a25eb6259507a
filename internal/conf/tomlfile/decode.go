package tomlfile

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/suggest"
	"github.com/postern/postern/internal/conf/textfile"
)

// decoder copies a tree into Go values. Its methods report whether they stored
// anything.
type decoder struct {
	problems *Problems
	layouts  map[reflect.Type]*layout
	topKeys  []string
}

func newDecoder(p *Problems) *decoder {
	return &decoder{problems: p, layouts: map[reflect.Type]*layout{}}
}

func (d *decoder) layout(t reflect.Type) *layout {
	if d.layouts[t] == nil {
		d.layouts[t] = layoutOf(t)
	}
	return d.layouts[t]
}

func (d *decoder) decode(n *node, into reflect.Value, enum []string) bool {
	switch t := into.Type(); {
	case t == listType:
		into.Set(reflect.ValueOf(d.list(n, enum)))
	case t == valueType:
		into.Set(reflect.ValueOf(d.value(n)))
	case t == scalarType:
		return d.anyScalar(n, into)
	case readsText(t):
		return d.unmarshal(n, into, enum)
	case t.Kind() == reflect.Pointer:
		return d.pointer(n, into, enum)
	case t.Kind() == reflect.Slice:
		d.slice(n, into, enum)
	case t.Kind() != reflect.Struct && t.Kind() != reflect.Map:
		return d.scalar(n, into, enum)
	case n.shape != table:
		return d.notTable(n)
	case t == tableType:
		into.Set(reflect.ValueOf(Table{Where{n}}))
	case t.Kind() == reflect.Map:
		d.mapping(n, into, enum)
	default:
		d.structs(n, into)
	}
	return true
}

// pointer decodes into a copy, since a default may be shared.
func (d *decoder) pointer(n *node, into reflect.Value, enum []string) bool {
	fresh := reflect.New(into.Type().Elem())
	if !into.IsNil() {
		fresh.Elem().Set(into.Elem())
	}
	if !d.decode(n, fresh.Elem(), enum) {
		return false
	}
	into.Set(fresh)
	return true
}

func (d *decoder) slice(n *node, into reflect.Value, enum []string) {
	elements := n.elements()
	slice := reflect.MakeSlice(into.Type(), len(elements), len(elements))
	stored := 0
	for _, element := range elements {
		if d.decode(element, slice.Index(stored), enum) {
			stored++
		}
	}
	into.Set(slice.Slice(0, stored))
}

func (d *decoder) mapping(n *node, into reflect.Value, enum []string) {
	t := into.Type()
	mapping := reflect.MakeMapWithSize(t, len(n.fields))
	for key, child := range n.fields {
		if element := reflect.New(t.Elem()).Elem(); d.decode(child, element, enum) {
			mapping.SetMapIndex(reflect.ValueOf(key).Convert(t.Key()), element)
		}
	}
	into.Set(mapping)
}

func (d *decoder) structs(n *node, targets ...reflect.Value) {
	taken := make([]string, 0, len(n.fields))
	for _, target := range targets {
		layout := d.layout(target.Type())
		for _, index := range layout.wheres {
			target.FieldByIndex(index).Set(reflect.ValueOf(Where{n}))
		}
		for _, f := range layout.fields {
			if child := n.fields[f.key]; child != nil {
				if f.secret {
					child = d.withSecrets(child, f.typ)
				}
				d.decode(child, target.FieldByIndex(f.index), f.enum)
				taken = append(taken, f.key)
			}
		}
	}
	for key, child := range n.fields {
		if !slices.Contains(taken, key) {
			d.unknown(child, targets)
		}
	}
}

func (d *decoder) unknown(n *node, targets []reflect.Value) {
	var known []string
	for _, target := range targets {
		known = append(known, d.layout(target.Type()).keys()...)
	}
	hint := suggest.Hint(n.key, known)
	// TOML gives a key to the last header above it, blank lines notwithstanding.
	if hint == "" && slices.Contains(d.topKeys, n.key) && n.shape != table {
		hint = "; it belongs at the top of the file, above the first [section]"
	}
	if header := n.parent.header(); header != "" {
		hint = " in " + header + hint
	}
	d.problems.Addf(n.pos, "unknown key %q%s", n.key, hint)
}

func (d *decoder) list(n *node, enum []string) List {
	elements := n.elements()
	list := make(List, 0, len(elements))
	for _, element := range elements {
		text, ok := d.text(element, enum)
		if !ok {
			continue
		}
		// In ["a”, “b"] the straight quotes pair up, and two entries become one.
		if strings.ContainsAny(text, "“”") {
			quote, _ := textfile.CurlyQuote(text)
			d.problems.Addf(element.pos, "%s", curlyQuoteText(quote))
			continue
		}
		list = append(list, Entry{strings.TrimSpace(text), element.pos})
	}
	return list
}

func (d *decoder) value(n *node) Value {
	if n.shape != table {
		return Value{pos: n.pos, list: d.list(n, nil)}
	}
	pairs := make(map[string]List, len(n.fields))
	for key, child := range n.fields {
		if child.shape == table {
			d.problems.Addf(child.pos, `a key of %s that has a dot in it needs quotes, as in "example.org" = "…"`, n.name())
			continue
		}
		pairs[key] = d.list(child, nil)
	}
	return Value{pos: n.pos, pairs: pairs}
}

func (d *decoder) notTable(n *node) bool {
	if len(n.items) > 0 && n.items[0].shape == table && n.parent.shape == table {
		d.problems.Addf(n.pos, "there can be only one %s: write [%[1]s], not [[%[1]s]]", n.name())
		return false
	}
	return d.mismatch(n, fmt.Sprintf("a table of keys (%s or { key = value })", n.header()))
}

func (d *decoder) mismatch(n *node, wanted string) bool {
	subject := n.name()
	if n.parent != nil && n.parent.shape == array {
		subject = "each entry of " + subject
	}
	d.problems.Addf(n.pos, "%s must be %s, not %s", subject, wanted, n.describe())
	return false
}
