package mtalog

import "strings"

// generation is how many messages are remembered at least. At most it is twice that.
const generation = 1 << 15

// message is what the log has said of one queue id.
type message struct {
	Envelope
	deferred bool // an attempt has failed
}

// memory forgets the messages that have gone unmentioned for longest. The log does not
// tell of every message's end.
type memory struct{ recent, older map[string]*message }

// find returns nil for an id that it does not know.
func (m *memory) find(id string) *message {
	if found := m.recent[id]; found != nil {
		return found
	}
	found := m.older[id]
	if found != nil {
		m.keep(id, found)
	}
	return found
}

// of is find that makes what is missing.
func (m *memory) of(id string) *message {
	if found := m.find(id); found != nil {
		return found
	}
	return m.begin(id)
}

// begin starts afresh, since Postfix uses its short ids again.
func (m *memory) begin(id string) *message {
	fresh := new(message)
	m.keep(id, fresh)
	return fresh
}

func (m *memory) keep(id string, kept *message) {
	delete(m.older, id)
	if m.recent == nil || len(m.recent) >= generation {
		m.older, m.recent = m.recent, map[string]*message{}
	}
	m.recent[strings.Clone(id)] = kept
}

func (m *memory) forget(id string) {
	delete(m.recent, id)
	delete(m.older, id)
}
