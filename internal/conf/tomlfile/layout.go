package tomlfile

import (
	"encoding"
	"reflect"
	"slices"
	"strings"
)

var (
	whereType    = reflect.TypeFor[Where]()
	listType     = reflect.TypeFor[List]()
	tableType    = reflect.TypeFor[Table]()
	valueType    = reflect.TypeFor[Value]()
	scalarType   = reflect.TypeFor[Scalar]()
	pathType     = reflect.TypeFor[Path]()
	durationType = reflect.TypeFor[Duration]()
	sizeType     = reflect.TypeFor[Size]()
)

// layout is what a struct's tags say, with embedded structs flattened.
type layout struct {
	fields []field
	wheres [][]int // the index of each Where
}

type field struct {
	key    string
	doc    string
	usual  string // the default tag
	enum   []string
	typ    reflect.Type
	index  []int
	secret bool // it takes a Secret
}

func layoutOf(t reflect.Type) *layout {
	l := &layout{}
	l.add(t, nil)
	return l
}

func (l *layout) add(t reflect.Type, outer []int) {
	for f := range t.Fields() {
		index := slices.Concat(outer, f.Index)
		key, _, _ := strings.Cut(f.Tag.Get("toml"), ",")
		switch {
		case key == "-":
		case f.Type == whereType && f.IsExported():
			l.wheres = append(l.wheres, index)
		case key == "" && f.Anonymous && f.Type.Kind() == reflect.Struct:
			l.add(f.Type, index)
		case key != "" && f.IsExported():
			var enum []string
			if values := f.Tag.Get("enum"); values != "" {
				enum = strings.Split(values, ",")
			}
			l.fields = append(l.fields, field{key, f.Tag.Get("doc"), f.Tag.Get("default"), enum, f.Type, index, f.Tag.Get("secret") == "true"})
		}
	}
}

func (l *layout) keys() []string {
	keys := make([]string, len(l.fields))
	for i, f := range l.fields {
		keys[i] = f.key
	}
	return keys
}

func readsText(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}
