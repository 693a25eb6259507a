package table

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

// fakeTable has lines of key=value. A key whose value is "down" fails.
type fakeTable struct {
	rows  map[string]string
	asked *[]string
}

func (t fakeTable) Lookup(ctx context.Context, key string) (string, bool, error) {
	*t.asked = append(*t.asked, key)
	value, found := t.rows[key]
	if value == "down" {
		return "", false, errRefused
	}
	return value, found, ctx.Err()
}

// withTables adds the prefixes keyed: and ordered:, and returns the keys that they are asked.
func (f *fixture) withTables(o Options) *[]string {
	asked := new([]string)
	open := func(_ string, text []byte) (source.Table, error) {
		t := fakeTable{map[string]string{}, asked}
		for i, line := range strings.Fields(string(text)) {
			key, value, ok := strings.Cut(line, "=")
			if !ok {
				return nil, &textfile.Error{Line: i + 1, Reason: "no value"}
			}
			t.rows[key] = value
		}
		return t, nil
	}
	o.Dir, o.Delimiters = f.dir, "+"
	o.Types = []source.Type{source.Redis(f.redis), source.TableFile("keyed:", source.ByKey, f.dir, open), source.TableFile("ordered:", source.ByValue, f.dir, open)}
	f.Library = NewLibrary(o, f.problems)
	return asked
}

func TestKeysThatTablesAreAsked(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	asked := f.withTables(Options{})
	f.write("t", "other=x\n")
	both := list("ordered:t", "keyed:t")
	check := func(want string) func(bool, error) {
		return func(found bool, err error) {
			t.Helper()
			if got := strings.Join(*asked, " "); got != want || found || err != nil {
				t.Errorf("asked %q, want %q; found %v, %v", got, want, found, err)
			}
			*asked = nil
		}
	}
	const ann = "Ann+X@a.example ann+x@a.example ann@a.example @a.example a.example"
	check(ann)(f.Addresses(both).Has(ctx, address.Parse("Ann+X@A.example")))
	check(ann)(f.Mixed(both).Has(ctx, "Ann+X@A.example"))
	check("<> <>")(f.Addresses(both).Has(ctx, address.Address{}))
	check("b.a.example b.a.example")(f.Domains(both).Has(ctx, "B.a.example."))
	check("")(f.Domains(both).Has(ctx, "a!b.example"))
	check("192.0.2.1 192.0.2.1")(f.Networks(both).Has(ctx, netip.MustParseAddr("::ffff:192.0.2.1")))
	check("2001:db8::1 2001:db8::1")(f.Mixed(both).Has(ctx, "2001:DB8:0::1"))
	check("")(f.Networks(both).Has(ctx, netip.Addr{}))
	check("Ann ann")(f.Logins(both).Has(ctx, "Ann"))
	check("")(f.Logins(both).Has(ctx, ""))
	f.wantErrors("")
}

func TestTableFailsOnlyWhatDependsOnIt(t *testing.T) {
	f := newFixture(t)
	f.withTables(Options{})
	f.write("t", "ann@a.example=down @a.example=x bob@b.example=down")
	s := f.Addresses(list("keyed:t", "cy@"))
	for text, want := range map[string]string{
		"ann@a.example": "true <nil>",
		"cy@b.example":  "true <nil>",
		"di@b.example":  "false <nil>",
		"bob@b.example": "false keyed:" + f.path("t") + ": connection refused",
	} {
		if got := fmt.Sprintln(s.Has(t.Context(), address.Parse(text))); got != want+"\n" {
			t.Errorf("%s: got %s", text, got)
		}
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := s.Has(ended, address.Parse("di@b.example")); !errors.Is(err, context.Canceled) {
		t.Errorf("the context did not reach the table: %v", err)
	}
	f.write("t", "b.example=x\n"+strings.Repeat("\n", 50))
	f.settle("keyed:t: 1")
	if found, err := s.Has(t.Context(), address.Parse("bob@b.example")); !found || err != nil {
		t.Errorf("the new table gives %v, %v", found, err)
	}
}

func TestMapFromATable(t *testing.T) {
	f := newFixture(t)
	f.withTables(Options{})
	f.write("t", "ann@a.example=x@c.example,y@c.example a.example=anything @b.example=z@c.example bob@b.example=down cy@b.example=|cat")
	f.write("more", "di@b.example di@c.example\nroot admin@c.example\n")
	m := f.rewrites(`["keyed:t", "file:more"]`)
	for text, want := range map[string]string{
		"ann+x@a.example": "x@c.example y@c.example",
		"bob@a.example":   "",
		"root@a.example":  "",
		"ann@b.example":   "z@c.example",
		"di@b.example":    "di@c.example",
		"bob@b.example":   "error",
		"cy@b.example":    "error",
	} {
		targets, _, err := m.Find(t.Context(), address.Parse(text), NamedDomains)
		if err != nil {
			targets = []string{"error"}
		}
		if got := strings.Join(targets, " "); got != want {
			t.Errorf("%s: got %q (%v), want %q", text, got, err, want)
		}
	}
}

// An index gives the same block whether its entries are in files or in tables,
// and with a source down it gives that block or an error.
func TestIndexOfTablesAgreesWithFiles(t *testing.T) {
	f := newFixture(t)
	entries := rapid.SliceOfN(rapid.SampledFrom([]string{"ann+x@a.example", "ann@a.example", "a.example", "b.example", "<>"}), 0, 3)
	rapid.Check(t, func(t *rapid.T) {
		var files, tables, broken []tomlfile.List
		down := rapid.IntRange(0, 2).Draw(t, "down")
		for i, literal := range []string{"ann@", "a.example", "*"} {
			keys, name := append(entries.Draw(t, "keys"), "z.example\n"), fmt.Sprint(i)
			f.write(name, strings.Join(keys, "\n"))
			f.write(name+".cf", strings.ReplaceAll(strings.Join(keys, "\n"), "\n", "=x\n"))
			files, tables = append(files, list("file:"+name, literal)), append(tables, list("keyed:"+name+".cf", literal))
			broken = append(broken, files[i])
			if i == down {
				broken[i] = list("redis:down", literal)
			}
		}
		f.redis.fail(errRefused)
		f.withTables(Options{})
		a := address.Parse(rapid.SampledFrom([]string{"ann+x@a.example", "ann@b.example", "bob@a.example", "<>", "u@c.example"}).Draw(t, "address"))
		want, _, _ := f.Index(files).Find(t.Context(), a, AllEntries)
		if got, _, err := f.Index(tables).Find(t.Context(), a, AllEntries); got != want || err != nil {
			t.Fatalf("tables give %v, %v; files give %v", got, err, want)
		}
		got, _, err := f.Index(broken).Find(t.Context(), a, AllEntries)
		if err == nil && got.Block != want.Block {
			t.Fatalf("with a source down, got %v; want %v", got, want)
		}
	})
	f.wantErrors("")
}

func TestUnloadedSourceSparesWhatItCannotChange(t *testing.T) {
	f := newFixture(t)
	f.redis.fail(errRefused)
	x := f.Index([]tomlfile.List{list("a.example", "redis:more"), list("b.example")})
	if match, _, err := x.Find(t.Context(), address.Parse("u@a.example"), AllEntries); match.Block != 0 || err != nil {
		t.Errorf("in its own block: %v, %v", match, err)
	}
	if _, _, err := x.Find(t.Context(), address.Parse("u@b.example"), AllEntries); err == nil {
		t.Error("an entry that the source may outrank was taken")
	}
}

func TestTablesThatCannotBeUsed(t *testing.T) {
	f := newFixture(t)
	trusted := list("file:networks", "keyed:t", "ordered:t")
	f.withTables(Options{Trusted: trusted})
	f.write("networks", "192.0.2.1\n")
	f.write("t", "a=b\nc\n")
	f.Networks(trusted)
	f.Domains(list("keyed:t"))
	f.wantErrors(`t:2: no value
postern.toml:2: "keyed:t" cannot be in a list that grants relay or trust, because it cannot be read whole and checked
postern.toml:3: "ordered:t" cannot be in a list that grants relay or trust, because it cannot be read whole and checked`)
}
