package mtasts

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"
)

const head = "version: STSv1\nmode: enforce\nmax_age: 60\n"

var policies = map[string]string{
	head + "mx: A.example.\nmx:*.b.example \r\nmx: a.example": "{enforce [a.example *.b.example] 1m0s}",
	"\uFEFF" + head + "mode: none\nx: y\n\nmx: a.example":     "{enforce [a.example] 1m0s}",
	head + "mx: bad name\nmx: a.example":                      "{enforce [a.example] 1m0s}",
	"version: STSv1\nmode: none\nmax_age: 9999999999":         "{none [] 8766h0m0s}",
	head: "it has no readable mx line",
	head + "mx:\nmx: *\nmx: .a.example\nmx: a.example:b.example\nmx: a.example x=y\nmx: *.*.a.example": "it has no readable mx line",
	head + "mx: hostname":                     "it has no readable mx line",
	"mode: none\nmax_age: 1":                  "its version is not STSv1",
	"version: STSv1\nmode: strict":            `its mode is "strict"`,
	"version: STSv1\nmode: none\nmax_age: -1": `its max_age is "-1"`,
}

func TestParsePolicy(t *testing.T) {
	for text, want := range policies {
		policy, err := parsePolicy(text)
		got := fmt.Sprint(policy)
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func FuzzPolicy(f *testing.F) {
	for text := range policies {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if id := announcedID([]string{text}); len(id) > 32 || strings.ContainsAny(id, " ;") {
			t.Errorf("%q gave the id %q", text, id)
		}
		policy, err := parsePolicy(text)
		if err != nil {
			return
		}
		if policy.Mode == Enforce && len(policy.MX) == 0 || policy.MaxAge < 0 || policy.MaxAge > longestMaxAge*time.Second {
			t.Errorf("%q gave %v", text, policy)
		}
		for _, pattern := range policy.MX {
			if strings.Trim(strings.TrimPrefix(pattern, "*"), "abcdefghijklmnopqrstuvwxyz0123456789.-_") != "" {
				t.Errorf("%q gave the name %q", text, pattern)
			}
		}
	})
}

func TestAllows(t *testing.T) {
	policy := Policy{MX: []string{"mx.a.example", "*.b.example"}}
	for host, want := range map[string]bool{
		"mx.a.example": true, "x.b.example": true,
		"x.mx.a.example": false, "b.example": false, "x.y.b.example": false, "xb.example": false,
		"*.b.example": false, "hostname:x.b.example": false,
	} {
		if policy.Allows(host) != want {
			t.Errorf("%s: want %v", host, want)
		}
	}
}

func TestAnnouncedID(t *testing.T) {
	for records, want := range map[string]string{
		"v=STSv1; id=2026a;":           "2026a",
		"v=STSv1;x=y ; id=1|v=spf1":    "1",
		"v=STSv1; id=1|v=STSv1; id=2":  "",
		"v=STSv1; id=a-b":              "",
		"v=STSv1; xid=1":               "",
		"v=STSv10; id=1|id=1; v=STSv1": "",
	} {
		if got := announcedID(strings.Split(records, "|")); got != want {
			t.Errorf("%s: got %q, want %q", records, got, want)
		}
	}
}

func TestIsPublic(t *testing.T) {
	for want, addrs := range map[bool]string{
		true: "93.184.216.34 ::ffff:93.184.216.34 2600::1 64:ff9b::5db8:d822",
		false: "127.0.0.1 0.0.0.0 0.1.2.3 10.0.0.1 172.16.0.1 192.168.0.1 169.254.169.254 100.64.0.1 224.0.0.1 255.255.255.255 " +
			":: ::1 ::7f00:1 ::ffff:10.0.0.1 fd00::1 fe80::1 fec0::1 ff02::1 64:ff9b::a00:1 64:ff9b:1::1 2002:a00:1::",
	} {
		for addr := range strings.FieldsSeq(addrs) {
			if isPublic(netip.MustParseAddr(addr)) != want {
				t.Errorf("%s: want %v", addr, want)
			}
		}
	}
}
