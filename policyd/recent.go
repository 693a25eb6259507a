package policyd

import (
	"net/netip"
	"time"
)

// recent is a bounded map whose entries expire. When it is full, the one that was
// put longest ago goes. An MTA never says that a client has left, so all that
// policyd remembers is kept this way. The caller locks.
type recent[K comparable, V any] struct {
	capacity int
	lifetime time.Duration
	entries  map[K]*entry[K, V]
	ring     entry[K, V]        // ring.next is the oldest, and ring.prev the newest
	held     map[netip.Addr]int // how many entries each client has; nil until one could have too many
	spare    *entry[K, V]       // the last one removed: most puts follow a removal
}

type entry[K comparable, V any] struct {
	prev, next *entry[K, V]
	client     netip.Addr
	key        K
	value      V
	expires    time.Time
}

func newRecent[K comparable, V any](capacity int, lifetime time.Duration) *recent[K, V] {
	r := &recent[K, V]{capacity: capacity, lifetime: lifetime, entries: map[K]*entry[K, V]{}}
	r.ring.prev, r.ring.next = &r.ring, &r.ring
	return r
}

func (r *recent[K, V]) get(now time.Time, key K) (value V, found bool) {
	if e := r.entries[key]; e != nil && now.Before(e.expires) {
		return e.value, true
	}
	return value, false
}

// put adds an entry, or starts its lifetime anew.
func (r *recent[K, V]) put(now time.Time, key K, value V) { r.putFor(netip.Addr{}, now, key, value) }

// putFor is put on behalf of a client, if it is a known one. A client that has a
// quarter of the room pushes out its own entries, and no longer those of others.
func (r *recent[K, V]) putFor(client netip.Addr, now time.Time, key K, value V) {
	e := r.entries[key]
	if e == nil {
		if client.IsValid() && (r.held != nil || len(r.entries) > r.capacity/4) {
			r.makeRoomFor(client)
		}
		if e, r.spare = r.spare, nil; e == nil {
			e = new(entry[K, V])
		}
		e.client, e.key, r.entries[key] = client, key, e
	} else {
		e.unlink()
	}
	e.value, e.expires = value, now.Add(r.lifetime)
	e.prev, e.next = r.ring.prev, &r.ring
	e.prev.next, e.next.prev = e, e

	for len(r.entries) > r.capacity || !now.Before(r.ring.next.expires) {
		r.remove(r.ring.next.key)
	}
}

func (r *recent[K, V]) remove(key K) (found bool) {
	e := r.entries[key]
	if e != nil {
		e.unlink()
		delete(r.entries, key)
		if r.held[e.client] > 1 {
			r.held[e.client]--
		} else {
			delete(r.held, e.client)
		}
		*e, r.spare = entry[K, V]{}, e
	}
	return e != nil
}

// makeRoomFor counts a new entry of the client's, and pushes out its oldest if it has too many.
func (r *recent[K, V]) makeRoomFor(client netip.Addr) {
	if r.held == nil {
		r.held = map[netip.Addr]int{}
		for _, e := range r.entries {
			r.held[e.client]++
		}
	}
	if r.held[client] > r.capacity/4 {
		oldest := r.ring.next
		for oldest.client != client {
			oldest = oldest.next
		}
		r.remove(oldest.key)
	}
	r.held[client]++
}

func (e *entry[K, V]) unlink() { e.prev.next, e.next.prev = e.next, e.prev }
