package geo_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/geo"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/testkit/geotest"
)

type watched struct {
	*testing.T
	path     string
	library  *table.Library
	values   *table.Values
	problems tomlfile.Problems
}

func watch(t *testing.T, kind func(dir string) source.Type, data []byte) *watched {
	w := &watched{T: t, path: filepath.Join(t.TempDir(), "geo.mmdb")}
	w.write(data)
	w.library = table.NewLibrary(table.Options{}, &w.problems)
	w.values = w.library.ValuesOf(kind(""), tomlfile.Entry{Text: w.path})
	return w
}

func (w *watched) write(data []byte) {
	if err := os.WriteFile(w.path, data, 0o600); err != nil {
		w.Fatal(err)
	}
}

func (w *watched) expect(ip, want string) {
	w.Helper()
	if row, err := w.values.ForKey(w.Context(), ip); row.Value != want || err != nil {
		w.Errorf("%s is in %q, %v; want %q", ip, row.Value, err, want)
	}
}

func TestLookups(t *testing.T) {
	v4 := []geotest.Network{{CIDR: "192.0.2.0/24", Country: "DE", Registered: "US", ASN: 4200000000}, {CIDR: "198.51.100.0/24", Registered: "FR"}}
	both := geotest.File(t, 6, append(v4, geotest.Network{CIDR: "2001:db8::/32", Country: "JP"})...)
	countries, systems := watch(t, geo.Countries, both), watch(t, geo.Systems, both)
	for ip, want := range map[string]string{"192.0.2.9": "DE", "198.51.100.1": "FR", "2001:db8::1": "JP", "203.0.113.1": "", "": ""} {
		countries.expect(ip, want)
	}
	systems.expect("192.0.2.9", "4200000000")
	systems.expect("198.51.100.1", "")
	watch(t, geo.Countries, geotest.File(t, 4, v4...)).expect("2001:db8::1", "")
}

func TestOnlyAWholeFileOfTheRightKindReplacesTheOld(t *testing.T) {
	in := func(country string) []byte {
		return geotest.File(t, 6, geotest.Network{CIDR: "192.0.2.0/24", Country: country})
	}
	next := in("FR")
	holed, garbled := slices.Clone(next), slices.Clone(next)
	clear(holed[70:140])
	copy(garbled[bytes.Index(next, []byte("iso_code"))-2:], "\xff\xff\xff\xff")
	w := watch(t, geo.Countries, in("DE"))
	replace := func(data []byte) string {
		w.write(data) // in place
		for range 4 {
			w.library.Refresh(t.Context())
		}
		return fmt.Sprint(w.library.Faults())
	}
	for _, c := range []struct {
		data []byte
		want string
	}{
		{nil, "not a whole, unpacked .mmdb file"},
		{next[:len(next)/2], "not a whole"},
		{next[:len(next)-3], "not a whole"},
		{[]byte("<html>Invalid license key</html>\n"), "not a whole"},
		{holed, "damaged"},
		{garbled, "damaged"},
		{geotest.File(t, 6, geotest.Network{CIDR: "192.0.2.0/24", ASN: 1}), `it gives no country for any address; its type is "Made-up"`},
	} {
		if got := replace(c.data); !strings.Contains(got, c.want) {
			t.Errorf("the faults are %s, want %q", got, c.want)
		}
		w.expect("192.0.2.1", "DE")
		if err := watch(t, geo.Countries, c.data).problems.Err(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("at the start: got %v, want %q", err, c.want)
		}
	}
	if got := replace(next); got != "[]" {
		t.Errorf("the faults are %s", got)
	}
	w.expect("192.0.2.1", "FR")
}

func FuzzFile(f *testing.F) {
	f.Add(geotest.File(f, 4, geotest.Network{CIDR: "192.0.2.0/24", Country: "DE"}))
	f.Fuzz(func(t *testing.T, data []byte) {
		w := watch(t, geo.Countries, data)
		if row, err := w.values.ForKey(t.Context(), "192.0.2.1"); err == nil && row.Found != (row.Value != "") {
			t.Errorf("the row is %+v", row)
		}
	})
}
