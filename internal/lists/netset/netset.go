// Package netset is a set of IP networks, on bart's trie.
//
// It exists to keep that generic type out of other packages' structs. Go compiles
// a generic type's methods again in every package that can reach it through a
// field, and for this one that takes seconds each time.
package netset

import (
	"net/netip"

	"github.com/gaissmai/bart"
)

// Set holds networks. Addresses must be unmapped.
type Set interface {
	Insert(network netip.Prefix)
	Size() int
	Contains(ip netip.Addr) bool
	// LookupPrefix reports whether one entry holds all of network.
	LookupPrefix(network netip.Prefix) bool
	OverlapsPrefix(network netip.Prefix) bool
}

// New returns an empty Set.
//
//go:noinline
func New() Set { return new(bart.Lite) }

// Overlap reports whether two Sets from New share an address.
//
//go:noinline
func Overlap(a, b Set) bool { return a.(*bart.Lite).Overlaps(b.(*bart.Lite)) }
