package table

import (
	"slices"
	"testing"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

func wantBlock(t *testing.T, x *Index, text string, want int) {
	t.Helper()
	if m, ok := x.lookup(address.Parse(text), 0); !ok || m.Block != want {
		t.Errorf("%s: got %+v, %v; want block %d", text, m, ok, want)
	}
}

func TestIndexRanks(t *testing.T) {
	ranked := []string{"ann+x@a.b.example", "ann@a.b.example", "ann+x@", "ann@", "a.b.example", ".b.example", ".example", "*"}
	for best, entry := range ranked {
		var blocks []tomlfile.List
		for _, text := range slices.Backward(ranked[best:]) {
			blocks = append(blocks, list(text))
		}
		want := Match{Block: len(blocks) - 1, Entry: entry, AnyDomain: entry == "*" || entry[len(entry)-1] == '@'}
		if got, ok := newFixture(t).Index(blocks).lookup(address.Parse("Ann+x@A.b.example."), 0); !ok || got != want {
			t.Errorf("got %+v, %v; want %+v", got, ok, want)
		}
	}
}

func TestIndexNullSenderAndNamedDomains(t *testing.T) {
	f := newFixture(t)
	x := f.Index([]tomlfile.List{list("*"), list("<>"), list("abuse@"), list("example.net")})
	wantBlock(t, x, "<>", 1)
	wantBlock(t, f.Index([]tomlfile.List{list("example.net"), list("*")}), "<>", 1)
	if m, ok := x.lookup(address.Parse("abuse@example.net"), formsAnyDomain); !ok || m.Block != 3 {
		t.Errorf("got %+v, %v; want the domain's block", m, ok)
	}
	if m, ok := x.lookup(address.Parse("abuse@example.com"), formsAnyDomain); ok {
		t.Errorf("got %+v for a domain that no block names", m)
	}
}

func TestIndexTies(t *testing.T) {
	f := newFixture(t)
	f.write("one", "a.example\n")
	f.write("two", "a.example\nb.example\n")
	x := f.Index([]tomlfile.List{list("a.example", "ceo@a.example", "A.example"), list("file:one"), list("file:two", "file:one")})
	f.wantErrors("")
	wantBlock(t, x, "u@a.example", 1)
	wantBlock(t, x, "ceo@a.example", 0)
	wantBlock(t, x, "u@b.example", 2)

	f.write("one", "b.example\n")
	f.settle("one: 1")
	wantBlock(t, x, "u@a.example", 2)
	wantBlock(t, x, "u@b.example", 1)
}

func TestSameLiteralInTwoBlocks(t *testing.T) {
	f := newFixture(t)
	f.Index([]tomlfile.List{list("bücher.example"), list("a.example", "XN--bcher-kva.example.")})
	f.wantErrors(`postern.toml:2: "XN--bcher-kva.example." is already matched by the block at postern.toml:1; only one block can apply`)
}

func TestIndexNextGoesDownTheRanks(t *testing.T) {
	f := newFixture(t)
	f.withTables(Options{})
	f.write("rows", "ann@example.org=1 example.org=1")
	x := f.Index([]tomlfile.List{list("*"), list("keyed:rows"), list("ann@"), list("ann@example.org")})
	a := address.Parse("ann+x@example.org")
	var got []int
	m, found, err := x.Find(t.Context(), a, AllEntries)
	for found {
		got = append(got, m.Block)
		m, found, err = x.Next(t.Context(), a, AllEntries, got)
	}
	if want := []int{1, 3, 2, 0}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got the blocks %v, %v; want %v", got, err, want)
	}
}
