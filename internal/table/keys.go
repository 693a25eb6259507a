package table

import (
	"hash/maphash"
	"math/bits"
	"strings"
)

// seed is random in each process, so no client can choose keys that collide.
var seed = maphash.MakeSeed()

// keys numbers distinct strings in the order they were added. It is a hash
// table without pointers: with a map, each garbage collection would visit every
// entry, and so a request would cost more beside a long list than a short one.
type keys struct {
	text  strings.Builder // the keys, end to end
	ends  []int           // where each key ends in text
	slots []slot          // open addressing; a power of two, at most half full
}

type slot struct {
	hash uint32
	next uint32 // the key's number plus one; zero in a free slot
}

// reserve makes room for count more keys of size bytes in all.
func (k *keys) reserve(count, size int) {
	k.text.Grow(size)
	k.ends = append(make([]int, 0, len(k.ends)+count), k.ends...)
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
	if n, ok := k.find(key); ok {
		return n, false
	}
	k.text.WriteString(key)
	k.ends = append(k.ends, k.text.Len())
	if 2*k.len() > len(k.slots) {
		k.grow()
	}
	k.place(slot{uint32(maphash.String(seed, key)), uint32(k.len())})
	return k.len() - 1, true
}

func (k *keys) grow() {
	old := k.slots
	k.slots = make([]slot, 1<<bits.Len(uint(2*k.len())))
	for _, s := range old {
		if s.next != 0 {
			k.place(s)
		}
	}
}

func (k *keys) place(s slot) {
	mask := uint32(len(k.slots) - 1)
	i := s.hash & mask
	for k.slots[i].next != 0 {
		i = (i + 1) & mask
	}
	k.slots[i] = s
}

func (k *keys) find(key string) (int, bool) {
	return probe(k, key, maphash.String(seed, key))
}

// findAddress finds local@domain without allocating that string.
func (k *keys) findAddress(local, domain string) (int, bool) {
	var room [256]byte
	key := append(append(append(room[:0], local...), '@'), domain...)
	return probe(k, key, maphash.Bytes(seed, key))
}

func probe[Text string | []byte](k *keys, key Text, hash uint64) (int, bool) {
	if len(k.slots) == 0 {
		return 0, false
	}
	mask := uint32(len(k.slots) - 1)
	for i := uint32(hash) & mask; k.slots[i].next != 0; i = (i + 1) & mask {
		if s := k.slots[i]; s.hash == uint32(hash) && k.at(int(s.next-1)) == string(key) {
			return int(s.next - 1), true
		}
	}
	return 0, false
}
