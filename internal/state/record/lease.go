package record

import (
	"slices"
	"strings"
)

// Lease is one daemon's count of a client's open connections.
type Lease struct {
	Holder         string // one word
	Count, Expires int64
}

// ParseLeases returns the leases in an entry that have not lapsed.
func ParseLeases(key string, e Entry, now int64) ([]Lease, error) {
	if !e.Live(now) {
		return nil, nil
	}
	var leases []Lease
	for fields := range slices.Chunk(strings.Split(e.Value, " "), 3) {
		numbers, ok := parseNumbers(strings.Join(fields[1:], " "))
		if !ok || len(numbers) != 2 {
			return nil, Damaged(key)
		}
		if numbers[1] > now {
			leases = append(leases, Lease{Holder: fields[0], Count: numbers[0], Expires: numbers[1]})
		}
	}
	return leases, nil
}

// Renew replaces one holder's lease under each of Keys with one for the
// matching element of Counts. All holders lease for the same time, so a lease
// that would outlast this one was dated by a wrong clock, and is cut short.
type Renew struct {
	Holder  string
	Keys    []string
	Counts  []int64
	Expires int64
}

// Apply implements Change.
func (r *Renew) Apply(tx Tx, now int64) error {
	for i, key := range r.Keys {
		e, err := tx.Get(key)
		if err != nil {
			return err
		}
		// A damaged entry is replaced: the other holders soon renew theirs.
		leases, _ := ParseLeases(key, e, now)
		leases = slices.DeleteFunc(leases, func(l Lease) bool { return l.Holder == r.Holder })
		for n, l := range leases {
			if l.Expires > r.Expires+MaxSkew {
				leases[n].Expires = r.Expires
			}
		}
		if r.Counts[i] > 0 {
			leases = append(leases, Lease{Holder: r.Holder, Count: r.Counts[i], Expires: r.Expires})
		}
		if err := tx.Put(key, leasesEntry(leases)); err != nil {
			return err
		}
	}
	return nil
}

func leasesEntry(leases []Lease) Entry {
	var fields []string
	var expires int64
	for _, l := range leases {
		fields = append(fields, l.Holder, decimal(l.Count), decimal(l.Expires))
		expires = max(expires, l.Expires)
	}
	return Entry{Value: strings.Join(fields, " "), Expires: expires}
}
