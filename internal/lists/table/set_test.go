package table

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
)

func byAddress(s *Addresses) func(string) bool {
	return func(text string) bool { return s.Contains(address.Parse(text)) }
}

func byIP(s *Networks) func(string) bool {
	return func(text string) bool { return s.Contains(netip.MustParseAddr(text)) }
}

func TestAddresses(t *testing.T) {
	f := newFixture(t)
	s := f.Addresses(list("Ann@Example.ORG.", "bob+news@example.org", "xn--bcher-kva.example", ".sub.example",
		"abuse@", `"a b"@example.org`, "JÖRG@münchen.example", "u@[192.0.2.1]"))
	wantListed(t, byAddress(s), "ann@example.org", "ANN+x@example.org.", "!anne@example.org", "!ann@a.example.org",
		"bob+news@example.org", "!bob@example.org", "a@bücher.example", "!a@x.bücher.example",
		"a@x.y.sub.example", "!a@sub.example", "!a@xsub.example", "!a@.sub.example",
		"abuse@any.example", "abuse+x@any.example", "abuse", `"a b"@example.org`, "jörg@xn--mnchen-3ya.example",
		"u@[192.0.2.1]", "!<>", `!"ann@example.org"@example.net`, `!"ann@example.org"`, "!xn--bcher-kva.example")
	wantListed(t, byAddress(f.Addresses(list("<>", "a.example"))), "<>", "!a@<>", "!postmaster")
	wantListed(t, byAddress(f.Addresses(list("*"))), "<>", "a@example.org", "postmaster")
	f.wantErrors("")
}

func TestDomainsHelosAndLogins(t *testing.T) {
	f := newFixture(t)
	wantListed(t, f.Domains(list("Bücher.example.", ".example.org", "[192.0.2.1]")).Contains,
		"XN--bcher-kva.example", "a.b.example.org.", "[192.0.2.1]", "!example.org", "!", "!other.example!x.example.org",
		"!.example.org", "!192.0.2.1")
	wantListed(t, f.Helos(list("localhost", "192.0.2.1", "[IPv6:2001:db8::1]", "WIN$PC", ".dyn.example")).Contains,
		"LOCALHOST.", "192.0.2.1", "[ipv6:2001:DB8:0::1]", "win$pc", "-x.dyn.example", "![192.0.2.1]", "!")
	wantListed(t, f.Logins(list("Ann", `CORP\bob`, "Cy Young", "di@example.org")).Contains,
		"ann", "ANN", `corp\Bob`, "cy young", "di@example.org", "!di+x@example.org", "!di", "!")
	f.wantErrors("")
}

func TestNetworks(t *testing.T) {
	f := newFixture(t)
	s := f.Networks(list("192.0.2.10", "::ffff:198.51.100.0/120", "[::1]/128", "[2001:db8::/32]", "::ffff:203.0.113.1", "fe80::/10"))
	wantListed(t, byIP(s), "192.0.2.10", "::ffff:192.0.2.10", "198.51.100.255", "::1", "2001:db8::9", "203.0.113.1",
		"fe80::1%eth0", "!192.0.2.11", "!198.51.101.0", "!::2")
	wantListed(t, byIP(f.Networks(list("::/0"))), "::2", "!::ffff:192.0.2.1")
	if s.Contains(netip.Addr{}) {
		t.Error("an unknown client is listed")
	}
	if !s.Overlaps(f.Networks(list("192.0.2.0/24"))) || s.Overlaps(f.Networks(list("10.0.0.0/8"))) || s.Overlaps(f.Networks(nil)) {
		t.Error("Overlaps is wrong")
	}
	f.wantErrors("")
}

func TestCoversFamily(t *testing.T) {
	f := newFixture(t)
	f.write("upper", "128.0.0.0/2\n192.0.0.0/2\n")
	for entries, want := range map[string]bool{
		"": false, "0.0.0.0/0": true, "::/0": true, "::ffff:0:0/96": true, "2000::/3": true, "::/1 8000::/1": true,
		"0.0.0.0/1 128.0.0.0/1": true, "0.0.0.0/1 file:upper": true, "file:upper": false, "0.0.0.0/1 8000::/1": false,
		"0.0.0.0 2000:: 2001:db8::/32": false,
	} {
		if got := f.Networks(list(strings.Fields(entries)...)).CoversFamily(); got != want {
			t.Errorf("%q: CoversFamily is %v", entries, got)
		}
	}
	f.wantErrors("")
}

// All of IPv4 less one address, in 32 pieces, is covered only with that address.
func TestCoversFamilyFindsTheOnlyGap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		gap := [4]byte(rapid.SliceOfN(rapid.Byte(), 4, 4).Draw(t, "gap"))
		var pieces []string
		for n := range 32 {
			beside := gap
			beside[n/8] ^= 0x80 >> (n % 8)
			pieces = append(pieces, netip.PrefixFrom(netip.AddrFrom4(beside), n+1).Masked().String())
		}
		l := NewLibrary(Options{}, new(tomlfile.Problems))
		whole := append(list(netip.AddrFrom4(gap).String()), list(pieces...)...)
		if l.Networks(list(pieces...)).CoversFamily() || !l.Networks(whole).CoversFamily() {
			t.Errorf("wrong for %v", pieces)
		}
	})
}

func TestMixed(t *testing.T) {
	f := newFixture(t)
	f.write("vips", "192.0.2.0/24\n2001:db8::1\nann@example.org\n.example.net\nbücher.example\nCORP\\Bob\n\"Two Words\"\n<>\n587\n")
	wantListed(t, f.Mixed(list("file:vips")).Contains, "192.0.2.7", "::ffff:192.0.2.7", "2001:DB8::1", "Ann+x@example.org",
		"a@b.example.net", "b.example.net", "xn--bcher-kva.example", "a@bücher.example", `corp\bob`, "two words", "", "587",
		"!192.0.3.1", "!example.org", "!ann", "!<>")
	wantListed(t, f.Mixed(list("*")).Contains, "192.0.2.7", "word", "a@example.org", "")
	f.wantErrors("")
}

func TestEmpty(t *testing.T) {
	f := newFixture(t)
	f.write("zero", "")
	f.write("comment", "# none yet\n")
	for i, s := range []Set{f.Domains(nil), f.Domains(list("file:zero", "file:comment", "redis:none")), f.Index(nil), f.Map(tomlfile.Value{})} {
		if !s.Empty() || s.Err() != nil {
			t.Errorf("list %d: empty %v, error %v", i, s.Empty(), s.Err())
		}
	}
	if f.Domains(list("file:zero", "example.org")).Empty() {
		t.Error("a literal does not count")
	}
	f.wantErrors("")
}

func TestFileIsParsedOnce(t *testing.T) {
	f := newFixture(t)
	f.write("hosted", "example.org\n")
	want := f.Domains(list("file:hosted")).parts()[0]
	for i, got := range []parts{
		f.Domains(list("file:./hosted", "file:"+f.path("hosted"))).parts(),
		f.Addresses(list("file:hosted")).parts(),
		f.Mixed(list("file:hosted")).parts(),
		f.reload().Domains(list("file:hosted")).parts(),
	} {
		if len(got) != 1 || got[0] != want {
			t.Errorf("list %d has a copy of its own", i)
		}
	}
	f.Networks(list("file:hosted"))
	f.wantErrors(`hosted:1: "example.org" cannot be in a list of networks: names are not looked up; write the host's IP address`)
}

func TestLookupsDoNotAllocate(t *testing.T) {
	f := newFixture(t)
	entries := list("ann@example.org", "abuse@", "example.net", ".example.com")
	addresses, index, mixed := f.Addresses(entries), f.Index([]tomlfile.List{entries}), f.Mixed(append(list("192.0.2.1"), entries...))
	domains, logins, networks := f.Domains(entries[2:]), f.Logins(list("ann")), f.Networks(list("192.0.2.0/24"))
	rewrites := f.rewrites(`{ ".example.com" = "ann@example.org" }`)
	a, ip := address.Parse("bob+tag@a.b.example.com"), netip.MustParseAddr("192.0.2.1")
	for name, lookup := range map[string]func() bool{
		"addresses":     func() bool { return addresses.Contains(a) },
		"domains":       func() bool { return domains.Contains(a.Domain) },
		"logins":        func() bool { return logins.Contains("ann") },
		"networks":      func() bool { return networks.Contains(ip) },
		"mixed address": func() bool { return mixed.Contains("ann+x@example.org") },
		"mixed domain":  func() bool { return mixed.Contains(a.Domain) },
		"mixed IP":      func() bool { return mixed.Contains("192.0.2.1") },
		"has":           func() bool { ok, _ := addresses.Has(t.Context(), a); return ok },
		"has not":       func() bool { ok, _ := mixed.Has(t.Context(), "a@other.example"); return !ok },
		"index find":    func() bool { _, ok, _ := index.Find(t.Context(), a, AllEntries); return ok },
		"map find":      func() bool { _, ok, _ := rewrites.Find(t.Context(), a, AllEntries); return ok },
		"index":         func() bool { _, ok := index.lookup(a, 0); return ok },
		"map":           func() bool { _, ok := rewrites.lookup(a, 0); return ok },
	} {
		if n := testing.AllocsPerRun(100, func() { lookup() }); n != 0 || !lookup() {
			t.Errorf("%s: %v allocations, found %v", name, n, lookup())
		}
	}
}

func TestKeysAgreeWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var k keys
		k.reserve(1, 0)
		model := map[string]int{}
		for _, i := range rapid.SliceOfN(rapid.IntRange(0, 200), 0, 400).Draw(t, "keys") {
			local := strings.Repeat("a", 2*i+1)
			key := fmt.Sprint(local, "@d", i)
			want, known := model[key]
			if n, found := k.slots.find(candidate{local: local, rest: fmt.Sprint("d", i)}, k.at); found != known || found && n != want {
				t.Fatalf("%q: found %d, %v; want %d, %v", key, n, found, want, known)
			}
			n, isNew := k.add(key)
			if isNew == known || k.at(n) != key {
				t.Fatalf("%q: added as %d, new %v", key, n, isNew)
			}
			model[key] = n
		}
	})
}
