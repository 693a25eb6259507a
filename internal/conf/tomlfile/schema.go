package tomlfile

import (
	"encoding/json"
	"maps"
	"math"
	"reflect"
	"slices"
	"strconv"
)

// Variants describes the Tables under one key, such as each [check.NAME], whose
// keys depend on the value of one of them.
type Variants struct {
	Of    string           // the key that holds the Tables: "check"
	By    string           // the key that tells them apart: "type"
	Kinds map[string][]any // for each value of By, the structs that Table.Decode is given
}

func variantsOf(key string, all []Variants) Variants {
	if i := slices.IndexFunc(all, func(v Variants) bool { return v.Of == key }); i >= 0 {
		return all[i]
	}
	return Variants{}
}

// schema is the part of JSON Schema that is needed here.
type schema struct {
	Dialect              string             `json:"$schema,omitempty"`
	Ref                  string             `json:"$ref,omitempty"`
	Description          string             `json:"description,omitempty"`
	Type                 string             `json:"type,omitempty"`
	Enum                 []string           `json:"enum,omitempty"`
	Minimum              *int64             `json:"minimum,omitempty"`
	Maximum              *int64             `json:"maximum,omitempty"`
	Items                *schema            `json:"items,omitempty"`
	Properties           map[string]*schema `json:"properties,omitempty"`
	Required             []string           `json:"required,omitempty"`
	AdditionalProperties any                `json:"additionalProperties,omitempty"` // false, or a *schema
	AllOf                []*schema          `json:"allOf,omitempty"`
	AnyOf                []*schema          `json:"anyOf,omitempty"`
	Definitions          map[string]*schema `json:"definitions,omitempty"`
}

// Enums gives the values of the string types that have them in a table
// elsewhere, and so in no tag.
type Enums map[reflect.Type][]string

// Schema returns a JSON Schema for the files that decode into v, a struct or a
// pointer to one. It is in draft 7, which editors know best.
func Schema(v any, enums Enums, variants ...Variants) ([]byte, error) {
	w := schemaWriter{enums, variants, map[reflect.Type]string{}, map[string]*schema{}}
	root := w.object(structType(v))
	root.Dialect = "http://json-schema.org/draft-07/schema#"
	root.Definitions = w.definitions
	text, err := json.MarshalIndent(root, "", "  ")
	return append(text, '\n'), err
}

func structType(v any) reflect.Type {
	t := reflect.TypeOf(v)
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

type schemaWriter struct {
	enums       Enums
	variants    []Variants
	names       map[reflect.Type]string
	definitions map[string]*schema
}

func (w schemaWriter) object(parts ...reflect.Type) *schema {
	object := &schema{Type: "object", Properties: map[string]*schema{}, AdditionalProperties: false}
	for _, part := range parts {
		for _, f := range layoutOf(part).fields {
			property := w.of(f.typ, f)
			if property.Ref != "" { // draft 7 ignores what stands beside a $ref
				property = &schema{AllOf: []*schema{property}}
			}
			property.Description = f.description()
			object.Properties[f.key] = property
		}
	}
	return object
}

func (f field) description() string {
	switch f.usual {
	case "":
		return f.doc
	case "required":
		return f.doc + " Required."
	}
	return f.doc + " Default: " + f.usual + "."
}

// of describes t, which is f's type or that of something inside it.
func (w schemaWriter) of(t reflect.Type, f field) *schema {
	text := &schema{Type: "string", Enum: slices.Concat(f.enum, w.enums[t])}
	switch {
	case f.secret && t.Kind() == reflect.String:
		return secretSchema(text)
	case t == listType:
		return oneOrMany(text)
	case t == valueType:
		return &schema{AnyOf: append(oneOrMany(text).AnyOf, &schema{Type: "object", AdditionalProperties: oneOrMany(text)})}
	case t == scalarType:
		return &schema{AnyOf: []*schema{text, {Type: "number"}, {Type: "boolean"}}}
	case t == tableType:
		return w.table(variantsOf(f.key, w.variants))
	case t == durationType:
		return &schema{AnyOf: []*schema{text, {Type: "integer", Minimum: new(int64), Maximum: new(int64)}}}
	case readsText(t) && f.enum == nil:
		return &schema{AnyOf: []*schema{text, {Type: "integer"}}}
	case readsText(t):
		return text
	}
	switch t.Kind() {
	case reflect.String:
		return text
	case reflect.Bool:
		return &schema{Type: "boolean"}
	case reflect.Float32, reflect.Float64:
		return &schema{Type: "number"}
	case reflect.Pointer:
		return w.of(t.Elem(), f)
	case reflect.Slice:
		return oneOrMany(w.of(t.Elem(), f))
	case reflect.Map:
		return &schema{Type: "object", AdditionalProperties: w.of(t.Elem(), f)}
	case reflect.Struct:
		return w.reference(t, f.key)
	}
	return integer(t)
}

func oneOrMany(one *schema) *schema {
	return &schema{AnyOf: []*schema{{Type: "array", Items: one}, one}}
}

func integer(t reflect.Type) *schema {
	s := &schema{Type: "integer"}
	low, high := integerRange(t)
	if low > math.MinInt32 {
		s.Minimum = &low
	}
	if high < math.MaxInt32 {
		s.Maximum = &high
	}
	return s
}

// reference defines each struct once, under the first key that holds it, which
// lets a type contain itself.
func (w schemaWriter) reference(t reflect.Type, key string) *schema {
	name, defined := w.names[t]
	if !defined {
		name = key
		for n := 2; w.definitions[name] != nil; n++ {
			name = key + strconv.Itoa(n)
		}
		definition := &schema{}
		w.names[t], w.definitions[name] = name, definition
		*definition = *w.object(t)
	}
	return &schema{Ref: "#/definitions/" + name}
}

func (w schemaWriter) table(v Variants) *schema {
	table := &schema{Type: "object"}
	for _, kind := range slices.Sorted(maps.Keys(v.Kinds)) {
		var parts []reflect.Type
		for _, part := range v.Kinds[kind] {
			parts = append(parts, structType(part))
		}
		variant := w.object(parts...)
		by := &schema{Type: "string", Enum: []string{kind}}
		if described := variant.Properties[v.By]; described != nil {
			by.Description = described.Description
		}
		variant.Properties[v.By], variant.Required = by, []string{v.By}
		table.AnyOf = append(table.AnyOf, variant)
	}
	return table
}
