package resolver

import (
	"strings"
	"testing"

	"github.com/miekg/dns"
)

var badLines = map[string]string{
	"example.net":                       "want one line of name, type and data",
	"example.net A 192.0.2.1\nb A ::1":  "want one line",
	"example..net A 192.0.2.1":          "empty label",
	`example.net TEXT "x"`:              `"TEXT" is not a record type`,
	"example.net MX":                    "MX needs data",
	"example.net MX mail.example.net":   "not valid data for type MX",
	"example.net A 192.0.2":             "not valid data for type A",
	"example.net TXT v=DMARC1; p=none":  "goes in double quotes",
	`example.net TXT "v=DMARC1; p=none`: "goes in double quotes",
	"$INCLUDE other.zone":               "is not a record type",
}

func TestZoneErrors(t *testing.T) {
	for line, want := range badLines {
		if _, err := ParseZone(line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", line, err, want)
		}
	}
}

func TestZoneFaults(t *testing.T) {
	zone, err := ParseZone("a.example timeout", "a.example A 192.0.2.1", "b.example TXT UNREACHABLE", "c.example CNAME c.example")
	if err != nil {
		t.Fatal(err)
	}
	if addrs, err := A(t.Context(), zone, "a.example"); len(addrs) != 1 || err != nil {
		t.Errorf("a record beside a fault: %v, %v", addrs, err)
	}
	for name, ours := range map[string]bool{"a.example": false, "b.example": true, "c.example": false} {
		if _, err := TXT(t.Context(), zone, name); err == nil || IsOurs(err) != ours {
			t.Errorf("%s: got %v, want ours=%t", name, err, ours)
		}
	}
}

func FuzzZone(f *testing.F) {
	for line := range badLines {
		f.Add(line)
	}
	f.Add(`*.example 60 IN TXT "a\034" "b"`)
	f.Fuzz(func(t *testing.T, line string) {
		if got := unescape(printable(line)); got != line {
			t.Errorf("escaping %q gives back %q", line, got)
		}
		if zone, err := ParseZone(line); err == nil {
			name, _ := cutWord(line)
			if answer, _ := zone.Lookup(t.Context(), unescape(name), dns.TypeCNAME); answer.NXDomain {
				t.Errorf("%q was taken, but its name does not exist", line)
			}
		}
	})
}
