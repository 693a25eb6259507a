package tomlfile

import (
	"reflect"
	"slices"
)

// Keys lists, sorted, every dotted key that v takes, tables included. A name that
// the file chooses appears as NAME: "check.NAME.zone". Where a type contains
// itself, the inner key is listed and the walk goes no deeper.
func Keys(v any, variants ...Variants) []string {
	w := keyWalker{variants: variants}
	w.fields("", structType(v))
	slices.Sort(w.keys)
	return slices.Compact(w.keys)
}

type keyWalker struct {
	variants []Variants
	inside   []reflect.Type
	keys     []string
}

func (w *keyWalker) fields(prefix string, t reflect.Type) {
	if slices.Contains(w.inside, t) {
		return
	}
	w.inside = append(w.inside, t)
	for _, f := range layoutOf(t).fields {
		w.keys = append(w.keys, prefix+f.key)
		w.below(prefix+f.key+".", f.typ, f.key)
	}
	w.inside = w.inside[:len(w.inside)-1]
}

func (w *keyWalker) below(prefix string, t reflect.Type, key string) {
	switch {
	case t == listType, t == valueType, readsText(t):
	case t == tableType:
		variants := variantsOf(key, w.variants)
		for _, parts := range variants.Kinds {
			w.keys = append(w.keys, prefix+variants.By)
			for _, part := range parts {
				w.fields(prefix, structType(part))
			}
		}
	case t.Kind() == reflect.Pointer, t.Kind() == reflect.Slice:
		w.below(prefix, t.Elem(), key)
	case t.Kind() == reflect.Map:
		w.below(prefix+"NAME.", t.Elem(), key)
	case t.Kind() == reflect.Struct:
		w.fields(prefix, t)
	}
}
