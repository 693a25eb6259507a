package users

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/state/record"
	"github.com/postern/postern/internal/testkit/statetest"
)

// From the test suite of Argon2's reference implementation, for "password".
const reference Hash = "$argon2id$v=19$m=65536,t=2,p=1$c29tZXNhbHQ$CTFhFdXPJO1aFaMaO6Mm5c8y7cJHAph8ArZWb2GRPPc"

func TestAStoredUserOfTheFirstFormatIsRead(t *testing.T) {
	d, now := Directory{statetest.New(t)}, time.Now()
	stored := `{"password":"` + reference + `","domains":["example.org"],"read_only":true,"added":"2026-12-24T12:00:00Z"}`
	for name, value := range map[string]string{"ann": string(stored), "bob": "{}"} {
		if err := d.Values.Put(t.Context(), now, "console-users", name, []byte(value), state.Forever); err != nil {
			t.Fatal(err)
		}
	}
	u, found, err := d.Get(t.Context(), now, " Ann ")
	if !found || err != nil || !u.ReadOnly || !slices.Equal(u.Domains, []string{"example.org"}) || !u.Hash.Matches("password") {
		t.Errorf("got %+v, %v, %v", u, found, err)
	}
	// A damaged entry must not read as a user of the whole site.
	if _, _, err := d.Get(t.Context(), now, "bob"); !errors.Is(err, record.ErrDamaged) {
		t.Errorf("a damaged user gave %v", err)
	}
	if found, err := d.Remove(t.Context(), now, "bob"); !found || err != nil {
		t.Errorf("removing a damaged user gave %v, %v", found, err)
	}
}

func TestPasswords(t *testing.T) {
	hash, err := HashPassword("caf\u00e9 au lait")
	again, _ := HashPassword("caf\u00e9 au lait")
	if err != nil || hash == again || !strings.HasPrefix(string(hash), "$argon2id$v=19$m=19456,t=2,p=1$") {
		t.Fatalf("got %q and %q, %v", hash, again, err)
	}
	if !hash.Matches("cafe\u0301 au lait") || hash.Matches("cafe au lait") || Hash("").Matches("") {
		t.Error("a hash must match its password, in either spelling of an accent, and no other")
	}
	for _, bad := range []string{"", "1234567", "two\nlines of it", "not \xff UTF-8", strings.Repeat("x", 1025)} {
		if _, err := HashPassword(bad); err == nil {
			t.Errorf("%.20q was taken", bad)
		}
	}
}

func TestWhatAUserOwns(t *testing.T) {
	u, err := New("Ann", []string{"Example.ORG.", "@bücher.example"})
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]bool{
		"example.org": true, "bob@EXAMPLE.org": true, "bob@bücher.example": true, "bob@xn--bcher-kva.example": true,
		"": false, "bob": false, "bob@": false, "bob@sub.example.org": false, "bob@notexample.org": false, "bob@example.org.other.example": false,
		"bob@example.org@other.example": false, "eve@other.example bob@example.org": false, "192.0.2.1": false,
	} {
		if u.Owns(name) != want {
			t.Errorf("Owns(%q) is not %v", name, want)
		}
	}
}

func FuzzHash(f *testing.F) {
	for _, seed := range []Hash{reference, "", "$argon2id$v=19$m=4294967295,t=1,p=1$$", reference + "$"} {
		f.Add(string(seed))
	}
	f.Add(strings.Replace(string(reference), "t=2", "t=0", 1))
	f.Fuzz(func(t *testing.T, text string) {
		p, valid := Hash(text).parts()
		if valid && (p.memory > mostMemory || p.passes == 0 || p.passes > mostPasses || len(p.key) != keyBytes) {
			t.Errorf("%q is taken as %+v", text, p)
		}
	})
}
