package liststore_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/state/liststore"
	"github.com/postern/postern/internal/state/redisconn"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/redistest"
	"github.com/postern/postern/internal/testkit/statetest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func connect(t *testing.T, url string, now func() time.Time) *liststore.Redis {
	client, err := redisconn.New(url, "")
	must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return &liststore.Redis{Client: client, Now: now}
}

// read gives what a daemon would put in force.
func read(t *testing.T, from source.Source) string {
	t.Helper()
	c, err := from.Poll(t.Context(), source.Mark{})
	must(t, err)
	if c.Absent != nil {
		return "absent"
	}
	var members []string
	for member := range c.Rows {
		if member != "#" {
			members = append(members, member)
		}
	}
	slices.Sort(members)
	return strings.Join(members, " ")
}

func TestEntriesExpire(t *testing.T) {
	server := redistest.Start(t)
	start := time.UnixMilli(time.Now().UnixMilli())
	var now time.Time
	clock := func() time.Time { return now }
	inSQLite, inRedis := liststore.State{Values: statetest.New(t)}, liststore.State{Values: statetest.Open(t, server.URL())}
	sets := connect(t, server.URL(), clock)
	for name, c := range map[string]struct {
		lists liststore.Lists
		kind  source.Type
	}{
		"state in SQLite": {liststore.Lists{State: inSQLite}, source.State(inSQLite, clock)},
		"state in Redis":  {liststore.Lists{State: inRedis}, source.State(inRedis, clock)},
		"a Redis set":     {liststore.Lists{Redis: sets}, source.Redis(sets)},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, lists, list := t.Context(), c.lists, c.kind.Prefix+"trap"
			reader, err := c.kind.New("trap", false)
			must(t, err)
			expect := func(minutes int, want string) {
				t.Helper()
				now = start.Add(time.Duration(minutes) * time.Minute)
				proctest.WaitFor(t, fmt.Sprintf("the list to be %q", want), func() bool { return read(t, reader) == want })
			}
			expect(0, "absent")
			for _, add := range []struct {
				text string
				ttl  time.Duration
			}{
				{"kept", 0}, {"kept", time.Minute},
				{"promoted", time.Minute}, {"promoted", 0},
				{"longer", time.Minute}, {"longer", 3 * time.Minute}, {"longer", time.Minute},
				{"short", time.Minute}, {"cut", 0},
			} {
				must(t, lists.Add(ctx, now, list, add.text, add.ttl))
			}
			must(t, lists.Set(ctx, now, list, liststore.NewEntry("cut", now, 2*time.Minute)))
			expect(0, "cut kept longer promoted short")
			expect(1, "cut kept longer promoted")
			expect(2, "kept longer promoted")

			entries, err := lists.Entries(ctx, now, list)
			want := []liststore.Entry{{Text: "kept"}, {Text: "longer", Expires: start.Add(3 * time.Minute)}, {Text: "promoted"}}
			if err != nil || !slices.Equal(entries, want) {
				t.Errorf("the entries are %v, %v", entries, err)
			}
			must(t, lists.Remove(ctx, now, list, "kept"))
			must(t, lists.Remove(ctx, now, list, "promoted"))
			expect(2, "longer")
			expect(3, "") // and not absent, or the last entry would stay in force
			expect(4, "")
		})
	}
}

func TestRedisSetStaysAPlainSet(t *testing.T) {
	server, now, ctx := redistest.Start(t), time.Now(), t.Context()
	operator, sets := server.Client(), connect(t, server.URL(), func() time.Time { return now })
	lists := liststore.Lists{Redis: sets}
	reader, err := source.Redis(sets).New("trap", false)
	must(t, err)
	must(t, operator.SAdd(ctx, "trap", "theirs").Err())
	must(t, lists.Add(ctx, now, "redis:trap", "theirs", time.Minute))
	must(t, lists.Add(ctx, now, "redis:trap", "ours", time.Minute))
	now = now.Add(time.Hour)

	for _, readOnly := range []bool{true, false} {
		sets.ReadOnly = readOnly
		if got := read(t, reader); got != "theirs" || operator.SIsMember(ctx, "trap", "ours").Val() != readOnly {
			t.Errorf("read only: %t; the list is %q, and the set %q", readOnly, got, operator.SMembers(ctx, "trap").Val())
		}
	}
	must(t, operator.SAdd(ctx, "trap", "ours").Err())
	if got := read(t, reader); got != "ours theirs" {
		t.Errorf("after SADD, the list is %q", got)
	}
}

func TestRedisUserWhoMayOnlyScanAndAdd(t *testing.T) {
	server, ctx := redistest.Start(t), t.Context()
	must(t, server.Client().Do(ctx, "ACL", "SETUSER", "narrow", "on", ">secret", "~trap", "+sscan", "+sadd").Err())
	sets := connect(t, "redis://narrow:secret@"+server.Addr, time.Now)
	must(t, liststore.Lists{Redis: sets}.Add(ctx, time.Now(), "redis:trap", "ours", 0))
	reader, err := source.Redis(sets).New("trap", false)
	must(t, err)
	if got := read(t, reader); got != "ours" {
		t.Errorf("the list is %q", got)
	}
}
