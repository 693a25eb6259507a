package greylist

import (
	"context"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/state"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/statetest"
)

func importText(t testing.TB, store state.Store, name string, kind Kind, text string) {
	t.Helper()
	var problems tomlfile.Problems
	entries := ParsePostgrey(name, []byte(text), kind, &problems)
	if err := problems.Err(); err != nil {
		t.Fatal(err)
	}
	if err := Import(t.Context(), t0, store, []Source{{Name: name, Kind: kind, Entries: entries}}); err != nil {
		t.Fatal(err)
	}
}

func importDebian(t testing.TB, store state.Store) {
	proctest.Needs(t, "the lists of postgrey")
	for _, kind := range []Kind{Clients, Recipients} {
		data, err := os.ReadFile("/etc/postgrey/whitelist_" + string(kind))
		if err != nil {
			t.Fatalf("%v; it is in the Debian package postgrey", err)
		}
		importText(t, store, "debian", kind, string(data))
	}
}

func TestPostgreyLists(t *testing.T) {
	store := statetest.New(t)
	importDebian(t, store)
	importText(t, store, "local", Clients, "\ufeff10.1\r\n2001:db8::7\r\n::ffff:198.51.100.0/120\r\nBücher.example.\r\n")
	importText(t, store, "local", Recipients, "Sales@example.org\nopen.example\n/^ticket-\\d+@/\n")
	g := New(store)
	check := func(want state.Reason, set func(a *Attempt, value string), values string) {
		t.Helper()
		for value := range strings.FieldsSeq(values) {
			a := from("192.0.2.1", "", "a@example.net")
			set(&a, value)
			expect(t, g.Peek, 0, a, want)
		}
	}
	client := func(a *Attempt, ip string) { a.Client, _ = address.ParseIP(ip) }
	check(state.AllowListed, client, "66.216.126.174 195.235.39.200 51.4.80.31 2a01:4180:4051:800::1 10.1.200.3 2001:db8::7 198.51.100.9")
	check(state.FirstAttempt, client, "66.216.126.175 195.235.40.1 51.4.80.32 10.2.0.1 2001:db8::8")
	name := func(a *Attempt, name string) { a.ClientName = name }
	check(state.AllowListed, name, "debian.org Bendel.Debian.ORG. mail12.telekom.de smtp1-g21.free.fr mx.xn--bcher-kva.example")
	check(state.FirstAttempt, name, "notdebian.org debian.org.example.net mail12.telekom.de.example.net")
	recipient := func(a *Attempt, to string) { a.Recipient = address.Parse(to) }
	check(state.AllowListed, recipient, "postmaster Abuse+x@example.org sales+eu@example.org a@open.example a@sub.open.example Ticket-12@example.org")
	check(state.FirstAttempt, recipient, "notabuse@example.org sales@example.com a@notopen.example")
}

func TestFaultyLinesAreNamed(t *testing.T) {
	for kind, lines := range map[Kind][]string{
		Clients:    {"192.0.2.256", "10", "192.0.2.0/33", "1:2:x", "a.example OK", "/(?!x)y/", "a@example.net", "//"},
		Recipients: {"@example.org", "a@b@c", "/(/", "a..b"},
	} {
		var problems tomlfile.Problems
		entries := ParsePostgrey("f", []byte(strings.Join(lines, "\n")), kind, &problems)
		if len(entries) != 0 || len(problems.List()) != len(lines) {
			t.Fatalf("took %q, and refused:\n%v", entries, problems.Err())
		}
		for i, problem := range problems.List() {
			if problem.Pos.Line != i+1 || !strings.Contains(problem.Text, lines[i]) {
				t.Errorf("%s: got %v", lines[i], problem)
			}
		}
	}
}

type countingStore struct {
	state.Store
	reads int
}

func (s *countingStore) Get(ctx context.Context, now time.Time, space, key string) ([]byte, bool, error) {
	s.reads++
	return s.Store.Get(ctx, now, space, key)
}

func TestListIsCachedAndStaysCurrent(t *testing.T) {
	store := statetest.New(t)
	counting := &countingStore{Store: store}
	g, a := New(counting), from("192.0.2.1", "", "a@example.net")
	for i := range 100 {
		expect(t, g.Peek, time.Duration(i)*time.Millisecond, a, state.FirstAttempt)
	}
	if counting.reads != 1 {
		t.Errorf("the list was read %d times", counting.reads)
	}
	importText(t, store, "one", Clients, "192.0.2.1")
	importText(t, store, "two", Clients, "192.0.2.2")
	expect(t, g.Peek, 2*time.Second, a, state.AllowListed)
	importText(t, store, "one", Clients, "# emptied")
	expect(t, g.Peek, 4*time.Second, a, state.FirstAttempt)
	expect(t, g.Peek, 4*time.Second, from("192.0.2.2", "", ""), state.AllowListed)
}

func FuzzParsePostgrey(f *testing.F) {
	f.Add("example.net\n192.0.2\n/^mx\\d+\\./\n::ffff:0:0/90\nabuse@ # x\n")
	f.Fuzz(func(t *testing.T, text string) {
		for _, kind := range []Kind{Clients, Recipients} {
			list := newAllowList()
			for _, entry := range ParsePostgrey("f", []byte(text), kind, new(tomlfile.Problems)) {
				if err := list.add(kind, entry); err != nil {
					t.Errorf("%q was taken, and then: %v", entry, err)
				}
			}
			list.allows(from("192.0.2.1", "", "a@example.net"))
		}
	})
}

func BenchmarkAllowListAndKey(b *testing.B) {
	store := statetest.New(b)
	importDebian(b, store)
	cached, err := (*cachedList)(nil).refresh(b.Context(), t0, store)
	if err != nil {
		b.Fatal(err)
	}
	a := from("192.0.2.1", "", "bounce-4f2a9c@example.net")
	a.ClientName = "mail-out7.example.net"
	for b.Loop() {
		if !cached.list.allows(a) {
			a.Triplet()
		}
	}
}
