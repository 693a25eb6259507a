package tomlfile

import (
	"encoding"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/conf/suggest"
)

func (d *decoder) scalar(n *node, into reflect.Value, enum []string) bool {
	switch {
	case into.Kind() == reflect.String:
		return d.setString(n, into, enum)
	case into.Kind() == reflect.Bool:
		value, ok := n.value.(bool)
		if !ok {
			return d.mismatch(n, "true or false, without quotes")
		}
		into.SetBool(value)
		return true
	case into.CanInt(), into.CanUint():
		return d.setInteger(n, into)
	case into.CanFloat():
		return d.setFloat(n, into)
	}
	d.problems.Addf(n.pos, "%s cannot be read into a Go %s", n.name(), into.Type())
	return false
}

// anyScalar decodes into the field of a Scalar that suits the value.
func (d *decoder) anyScalar(n *node, into reflect.Value) bool {
	switch n.value.(type) {
	case string:
		return d.pointer(n, into.FieldByName("Text"), nil)
	case int64, float64:
		return d.pointer(n, into.FieldByName("Number"), nil)
	case bool:
		return d.pointer(n, into.FieldByName("Flag"), nil)
	}
	return d.mismatch(n, "text in quotes, a number, true or false")
}

func (d *decoder) setString(n *node, into reflect.Value, enum []string) bool {
	text, ok := d.text(n, enum)
	if !ok {
		return false
	}
	if into.Type() == pathType {
		text = strings.TrimSpace(text)
		if text != "" {
			text = n.pos.Resolve(text)
		}
	}
	into.SetString(text)
	return true
}

// text returns n's string, which must be one of enum if there are any.
func (d *decoder) text(n *node, enum []string) (string, bool) {
	text, ok := n.value.(string)
	switch {
	case enum == nil && !ok:
		return "", d.mismatch(n, "text in quotes")
	case enum == nil:
		return text, true
	case !ok:
		return "", d.mismatch(n, suggest.Choices(enum))
	}
	text = strings.TrimSpace(text)
	if !slices.Contains(enum, text) {
		d.problems.Addf(n.pos, "%s must be %s, not %q%s", n.name(), suggest.Choices(enum), text, suggest.Hint(text, enum))
		return "", false
	}
	return text, true
}

func (d *decoder) setInteger(n *node, into reflect.Value) bool {
	value, ok := n.value.(int64)
	if !ok {
		return d.mismatch(n, "a whole number")
	}
	low, high := integerRange(into.Type())
	switch {
	case value < low && high == math.MaxInt64:
		return d.mismatch(n, "0 or more")
	case value < low || value > high:
		return d.mismatch(n, fmt.Sprintf("from %d to %d", low, high))
	}
	into.Set(reflect.ValueOf(value).Convert(into.Type()))
	return true
}

// integerRange returns the TOML integers that fit in t.
func integerRange(t reflect.Type) (low, high int64) {
	if reflect.Zero(t).CanUint() {
		return 0, math.MaxInt64 >> max(63-t.Bits(), 0)
	}
	high = math.MaxInt64 >> (64 - t.Bits())
	return -high - 1, high
}

func (d *decoder) setFloat(n *node, into reflect.Value) bool {
	switch value := n.value.(type) {
	case int64:
		into.SetFloat(float64(value))
	case float64:
		if math.IsNaN(value) || math.IsInf(value, 0) {
			return d.mismatch(n, "an ordinary number")
		}
		into.SetFloat(value)
	default:
		return d.mismatch(n, "a number")
	}
	return true
}

// unmarshal feeds a TextUnmarshaler, which is given a whole number as its digits.
func (d *decoder) unmarshal(n *node, into reflect.Value, enum []string) bool {
	var text string
	_, ok := n.value.(string)
	switch number, isNumber := n.value.(int64); {
	case isNumber && enum == nil:
		text = strconv.FormatInt(number, 10)
	case !ok && into.Type() == durationType:
		return d.mismatch(n, durationWanted)
	case !ok && into.Type() == sizeType:
		return d.mismatch(n, sizeWanted)
	default:
		text, ok = d.text(n, enum)
		if !ok {
			return false
		}
	}
	fresh := reflect.New(into.Type())
	if err := fresh.Interface().(encoding.TextUnmarshaler).UnmarshalText([]byte(text)); err != nil {
		d.problems.Addf(n.pos, "%s: %v", n.name(), err)
		return false
	}
	into.Set(fresh.Elem())
	return true
}
