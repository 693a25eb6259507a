package table

import (
	"hash/maphash"
	"math/bits"
	"slices"
	"strings"
)

// seed is random in each process, so no client can choose keys that collide.
var seed = maphash.MakeSeed()

// keys numbers distinct strings in the order they were added. It holds no
// pointer to them: with a map, each garbage collection would visit every entry,
// and so a request would cost more beside a long list than a short one.
type keys struct {
	text  strings.Builder // the keys, end to end
	ends  []int           // where each key ends in text
	slots slots
}

// reserve makes room for count keys of size bytes in all.
func (k *keys) reserve(count, size int) {
	k.text.Grow(size)
	k.ends = slices.Grow(k.ends, count)
	k.slots.fit(count)
}

func (k *keys) len() int { return len(k.ends) }

func (k *keys) at(n int) string {
	start := 0
	if n > 0 {
		start = k.ends[n-1]
	}
	return k.text.String()[start:k.ends[n]]
}

// add returns the key's number, and whether the key is new.
func (k *keys) add(key string) (int, bool) {
	n, isNew := k.slots.add(key, k.len(), k.at)
	if isNew {
		k.text.WriteString(key)
		k.ends = append(k.ends, k.text.Len())
	}
	return n, isNew
}

// slots is a hash table from keys to their numbers, with open addressing. Its
// length is a power of two, and it is at most half full. The caller keeps the
// keys, and gives a function from a number to its key.
type slots []slot

type slot struct {
	hash uint32
	next uint32 // the key's number plus one; zero in a free slot
}

// fit makes room for count keys.
func (t *slots) fit(count int) {
	if 2*count <= len(*t) {
		return
	}
	old := *t
	*t = make(slots, 1<<bits.Len(uint(2*count-1)))
	for _, s := range old {
		if s.next != 0 {
			*t.seek(s.hash, func(int) bool { return false }) = s
		}
	}
}

// seek returns the slot whose key has this hash and is wanted, or else the free
// slot where that key belongs.
func (t slots) seek(hash uint32, wanted func(n int) bool) *slot {
	mask := uint32(len(t) - 1)
	for i := hash & mask; ; i = (i + 1) & mask {
		if s := &t[i]; s.next == 0 || s.hash == hash && wanted(int(s.next-1)) {
			return s
		}
	}
}

// add returns the number of key, which if it is new is count, the number of keys
// before it.
func (t *slots) add(key string, count int, keyAt func(int) string) (n int, isNew bool) {
	t.fit(count + 1)
	hash := uint32(maphash.String(seed, key))
	s := t.seek(hash, func(n int) bool { return keyAt(n) == key })
	if isNew = s.next == 0; isNew {
		*s = slot{hash, uint32(count + 1)}
	}
	return int(s.next - 1), isNew
}

// find returns the number of the candidate's key. The table must not be empty.
func (t slots) find(c candidate, keyAt func(int) string) (int, bool) {
	var room [256]byte // on the stack
	key := room[:0]
	if c.local != "" {
		key = append(append(key, c.local...), '@')
	}
	key = append(key, c.rest...)
	s := t.seek(uint32(maphash.Bytes(seed, key)), func(n int) bool { return keyAt(n) == string(key) })
	return int(s.next) - 1, s.next != 0
}
