// Package memo keeps what DNS records were parsed into. Most mail comes from few
// domains, so the same texts are met again and again. A result is found by the
// whole text, and so cannot outlast a change to the record.
package memo

import (
	"hash/maphash"
	"strings"
	"sync/atomic"
)

// These bound the memory that strangers' records can take. A term, macro or tag
// of two bytes parses into a hundred, so those are counted too.
const (
	slots    = 256
	maxText  = 1024
	maxParts = 32
)

func fits(text string) bool {
	return len(text) <= maxText && strings.Count(text, " ")+strings.Count(text, "%")+strings.Count(text, ";") <= maxParts
}

type result[T any] struct {
	text  string
	value T
	err   error
}

// Of returns parse with a memory. It is safe for concurrent use, and its callers
// share the values, so they must not change them. Each text has one slot, from
// which it pushes out the last.
func Of[T any](parse func(text string) (T, error)) func(text string) (T, error) {
	seed, results := maphash.MakeSeed(), new([slots]atomic.Pointer[result[T]])
	return func(text string) (T, error) {
		if !fits(text) {
			return parse(text)
		}
		slot := &results[maphash.String(seed, text)%slots]
		r := slot.Load()
		if r == nil || r.text != text {
			r = &result[T]{text: text}
			r.value, r.err = parse(text)
			slot.Store(r)
		}
		return r.value, r.err
	}
}
