package table

import (
	"errors"
	"testing"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

var memberCases = []struct {
	form        ValueForm
	value, want string // want is "" where the value is refused
}{
	{IPValue, "::ffff:192.0.2.1", "192.0.2.1"},
	{IPValue, "0.0.0.0/0", ""},
	{IPValue, "", ""},
	{AddressValue, "Ann@Bücher.example.", "ann@xn--bcher-kva.example"},
	{AddressValue, "*@example.org", `"*"@example.org`},
	{AddressValue, `#a "b"@example.org`, `"#a \"b\""@example.org`},
	{AddressValue, "example.org", ""},
	{AddressValue, "ann@", ""},
	{AddressValue, "@example.org", ""},
	{AddressValue, "a\n@example.org", ""},
	{AddressValue, "*", ""},
	{AddressValue, "", ""},
	{DomainValue, "Example.ORG", "example.org"},
	{DomainValue, ".org", ""},
	{HeloValue, "WIN$PC", "win$pc"},
	{HeloValue, "[192.0.2.1]", "[192.0.2.1]"},
	{HeloValue, ".org", ""},
	{HeloValue, "#", ""},
	{LoginValue, "Ann", "ann"},
	{LoginValue, "ann ", ""},
	{LoginValue, "ann@", ""},
	{LoginValue, "0.0.0.0/0", ""},
}

func TestMember(t *testing.T) {
	for _, c := range memberCases {
		if got, err := Member(c.form, c.value); got != c.want || (err == nil) != (c.want != "") {
			t.Errorf("Member(%d, %q) = %q, %v; want %q", c.form, c.value, got, err, c.want)
		}
	}
}

func TestAccepts(t *testing.T) {
	f := newFixture(t)
	f.Networks(list("redis:trap"))
	f.Mixed(list("redis:trap"))
	f.must(errors.Join(f.Accepts("redis:trap", IPValue), f.Accepts("redis:unread", LoginValue)))
	const want = "redis:trap is read as a list of networks (postern.toml:1), which cannot hold addresses"
	if err := f.Accepts("redis:trap", AddressValue); err == nil || err.Error() != want {
		t.Errorf("got %v", err)
	}
}

// FuzzMember checks that what Member lets through leaves a set sound, and lists
// the value but no bystander.
func FuzzMember(f *testing.F) {
	for _, c := range memberCases {
		f.Add(uint8(c.form), c.value)
	}
	f.Fuzz(func(t *testing.T, n uint8, value string) {
		form := ValueForm(int(n) % len(homes))
		member, err := Member(form, value)
		if err != nil {
			return
		}
		var problems tomlfile.Problems
		l := NewLibrary(Options{Types: []source.Type{source.Redis(&fakeRedis{sets: map[string][]string{"k": {member}}})}}, &problems)
		for _, k := range homes[form] {
			var s set
			l.fill(&s, k, list("redis:k"))
			if problems.Err() != nil || s.Empty() {
				t.Fatalf("%q as one of %s: empty %v, %v", member, k, s.Empty(), problems.Err())
			}
		}
		ip, _ := address.ParseIP(value)
		listed := [...]func() bool{
			IPValue:      func() bool { return l.Networks(list("redis:k")).Contains(ip) },
			AddressValue: func() bool { return l.Addresses(list("redis:k")).Contains(address.ParseUnquoted(value)) },
			DomainValue:  func() bool { return l.Domains(list("redis:k")).Contains(value) },
			HeloValue:    func() bool { return l.Helos(list("redis:k")).Contains(value) },
			LoginValue:   func() bool { return l.Logins(list("redis:k")).Contains(value) },
		}
		if !listed[form]() {
			t.Errorf("%q does not list %q", member, value)
		}
		wantListed(t, l.Mixed(list("redis:k")).Contains, "!", "!ann@bystander.example.org", "!198.51.100.77")
	})
}
