package tomlfile

import (
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// Where, embedded in a struct, learns the lines of the table that the struct is
// decoded from. It stays zero when the file has no such table.
type Where struct {
	table *node
}

// Pos returns the line that opens the table.
func (w Where) Pos() Pos {
	if w.table == nil {
		return Pos{}
	}
	return w.table.pos
}

// At returns the line of key, or the table's if the key is absent.
func (w Where) At(key string) Pos {
	if !w.Has(key) {
		return w.Pos()
	}
	return w.table.fields[key].pos
}

// Has reports whether the file gives key.
func (w Where) Has(key string) bool {
	return w.table != nil && w.table.fields[key] != nil
}

// In returns the lines of the table at key, for one that is decoded into a map.
func (w Where) In(key string) Where {
	if !w.Has(key) {
		return w
	}
	return Where{w.table.fields[key]}
}

// Entry is one string of a List, without the space around it.
type Entry struct {
	Text string
	Pos  Pos
}

// List is a string or an array of strings. An empty array gives an empty List
// that is not nil.
type List []Entry

// Strings returns the text of each entry.
func (l List) Strings() []string {
	var texts []string
	for _, entry := range l {
		texts = append(texts, entry.Text)
	}
	return texts
}

// Path is a file name, made absolute from the folder of the main file.
// An empty one stays empty.
type Path string

// Table is a table that is decoded later, when one of its keys has told which
// others it may have.
type Table struct {
	Where
}

// Decode spreads the table's keys over the structs that into points to, and
// reports those that none of them takes.
func (t Table) Decode(p *Problems, into ...any) {
	if t.table == nil {
		return
	}
	var targets []reflect.Value
	for _, pointer := range into {
		targets = append(targets, reflect.ValueOf(pointer).Elem())
	}
	newDecoder(p).structs(t.table, targets...)
}

// String returns the text of key, or "" if it is absent or not text.
func (t Table) String(key string) string {
	if !t.Has(key) {
		return ""
	}
	text, _ := t.table.fields[key].value.(string)
	return strings.TrimSpace(text)
}

// Keys returns the table's keys, sorted.
func (t Table) Keys() []string {
	if t.table == nil {
		return nil
	}
	return slices.Sorted(maps.Keys(t.table.fields))
}

// Value is a key that holds either a List or a table of Lists.
type Value struct {
	pos   Pos
	list  List
	pairs map[string]List
}

// Pos returns the key's line.
func (v Value) Pos() Pos { return v.pos }

// List returns the entries, if the key holds a string or an array.
func (v Value) List() (List, bool) { return v.list, v.list != nil }

// Pairs returns the table, if the key holds one.
func (v Value) Pairs() (map[string]List, bool) { return v.pairs, v.pairs != nil }

// IsZero reports whether the key was absent.
func (v Value) IsZero() bool { return v.list == nil && v.pairs == nil }

// Scalar is a key that holds text, a number or a switch. Exactly one of its
// fields is set, unless the key is absent.
type Scalar struct {
	Text   *string
	Number *float64
	Flag   *bool
}

// String returns the value without quotes.
func (s Scalar) String() string {
	switch {
	case s.Number != nil:
		return strconv.FormatFloat(*s.Number, 'f', -1, 64)
	case s.Flag != nil:
		return strconv.FormatBool(*s.Flag)
	case s.Text != nil:
		return *s.Text
	}
	return ""
}
