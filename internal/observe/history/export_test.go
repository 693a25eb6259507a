package history

// AtHost is the same history, as another host writes it.
func (s *Store) AtHost(name string) *Store {
	other := *s
	other.host = name
	return &other
}

var Position = (*Store).position
