package acl

import "slices"

// set keeps its items in the order of their coming, each once.
type set[T comparable] struct {
	items []T
	index map[T]bool // only once a search of items would be slow
}

// add reports whether item is new.
func (s *set[T]) add(item T) bool {
	const few = 16
	if s.index[item] || s.index == nil && slices.Contains(s.items, item) {
		return false
	}
	s.items = append(s.items, item)
	if len(s.items) > few {
		for _, unindexed := range s.items[len(s.index):] {
			remember(&s.index, unindexed, true)
		}
	}
	return true
}

func (s *set[T]) addAll(items []T) {
	for _, item := range items {
		s.add(item)
	}
}

// remember stores into a map that most messages never need, and so is made late.
func remember[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
}

// once fills slot at the first call, and gives what it holds.
func once[T any](slot **T, compute func() T) T {
	if *slot == nil {
		*slot = new(compute())
	}
	return **slot
}
