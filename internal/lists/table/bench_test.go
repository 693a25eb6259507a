package table

import (
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

func nthAddress(i int) string { return fmt.Sprintf("user%d@host%d.example.org", i, i) }

// nthIP scatters addresses, which costs a trie more than a run of them.
func nthIP(i int) string {
	n := uint32(i) * 2654435761
	return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}).String()
}

func (f *fixture) writeLines(count int, nth func(int) string) {
	var text strings.Builder
	for i := range count {
		fmt.Fprintln(&text, nth(i))
	}
	f.write("list", text.String())
}

func heapMB() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / 1e6
}

// BenchmarkLoad reports as kept-MB the memory that a loaded list holds.
func BenchmarkLoad(b *testing.B) {
	file := list("file:list")
	for _, c := range []struct {
		name string
		nth  func(int) string
		load func(*Library) Set
	}{
		{"addresses", nthAddress, func(l *Library) Set { return l.Addresses(file) }},
		{"networks", nthIP, func(l *Library) Set { return l.Networks(file) }},
		{"index", nthAddress, func(l *Library) Set { return l.Index([]tomlfile.List{file}) }},
	} {
		for _, count := range []int{100_000, 1_000_000} {
			b.Run(fmt.Sprint(c.name, "/", count), func(b *testing.B) {
				f := newFixture(b)
				f.writeLines(count, c.nth)
				before := heapMB()
				var loaded Set
				for b.Loop() {
					loaded = c.load(NewLibrary(Options{Dir: f.dir}, f.problems))
				}
				b.ReportMetric(heapMB()-before, "kept-MB")
				f.must(loaded.Err())
			})
		}
	}
}

// queries are for a list of count addresses; every other one is listed.
func queries(count int) []address.Address {
	all := make([]address.Address, 1024)
	for i := range all {
		all[i] = address.Parse(nthAddress(i*7919%count + i%2*count))
	}
	return all
}

func BenchmarkAddresses(b *testing.B) {
	for _, count := range []int{1000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			f := newFixture(b)
			f.writeLines(count, nthAddress)
			s, asked := f.Addresses(list("file:list")), queries(count)
			for i := 0; b.Loop(); i++ {
				if s.Contains(asked[i%len(asked)]) != (i%2 == 0) {
					b.Fatal("wrong answer")
				}
			}
		})
	}
}

func BenchmarkIndex(b *testing.B) {
	for _, count := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(count, " blocks"), func(b *testing.B) {
			blocks := make([]tomlfile.List, count)
			for i := range blocks {
				blocks[i] = list(nthAddress(i))
			}
			x, asked := newFixture(b).Index(blocks), queries(count)
			for i := 0; b.Loop(); i++ {
				if _, ok := x.lookup(asked[i%len(asked)], 0); ok != (i%2 == 0) {
					b.Fatal("wrong answer")
				}
			}
		})
	}
}
