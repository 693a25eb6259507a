package remote_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/testkit/postmaptest"
	"github.com/postern/postern/internal/testkit/proctest"
)

const oracleTables, oracleKeys = 60, 40

// variedTable tries each query and each connection in turn, with other settings at random.
func (s *site) variedTable(t *testing.T, r *rand.Rand, n int) string {
	postmaptest.WriteFile(t, s.Dir+"/domains", "# hosted\nmail.example.org, Example.ORG\n")
	postmaptest.WriteFile(t, s.Dir+"/hosted", "example.org OK\nexample OK\n")
	queries := append([]string{s.aliases}, s.queries...)
	lines := []string{s.connections[n%len(s.connections)], queries[n%len(queries)]}
	if s.Kind == "pgsql" {
		lines = append(lines, "encoding = LATIN1") // Postfix before 3.8 has no other
	}
	for _, choices := range [][]string{
		{"result_format = smtp:[%d]", "result_format = %u", "result_format = %s for %U at %D", "result_format = %%%1/%2/%S", "result_format = OK"},
		{"domain = example.org, bücher.example", "domain = !mail.example.org " + s.Dir + "/domains", "domain = texthash:" + s.Dir + "/hosted"},
		{"expansion_limit = 1", "expansion_limit = 3"},
	} {
		if n >= len(queries) && r.IntN(3) == 0 {
			lines = append(lines, pick(r, choices))
		}
	}
	return s.Table(lines...)
}

// patiently asks until the answer is not that the server was slow, as it can be
// on a machine that runs other tests.
func patiently(t *testing.T, lookup func() (string, bool, error)) (value string, found bool, err error) {
	t.Helper()
	proctest.WaitFor(t, "an answer", func() bool {
		value, found, err = lookup()
		return err == nil || !strings.Contains(err.Error(), "no answer in time")
	})
	return value, found, err
}

func lookUp(t *testing.T, table source.Table, key string) (string, bool, error) {
	t.Helper()
	return patiently(t, func() (string, bool, error) { return table.Lookup(t.Context(), key) })
}

func (s *site) agreesWithPostmap(t *testing.T) {
	postmap := postmaptest.New(t)
	hits, failures := 0, 0
	for seed := range oracleTables {
		r := rand.New(rand.NewPCG(uint64(seed), 0))
		name := s.variedTable(t, r, seed)
		table := open(t, name)
		var keys, ours, complaints strings.Builder
		failed := false
		for range oracleKeys {
			key := oddKey(r)
			value, found, err := lookUp(t, table, key)
			switch {
			case key == "":
			case err == nil:
				keys.WriteString(key + "\n")
			case !failed: // postmap stops at a failure, so each takes a run of its own
				failed, failures = true, failures+1
				if theirs := postmap.Query(name, key); !theirs.Failed {
					t.Errorf("seed %d: %q: %v, but postmap gives %+v, with\n%s", seed, key, err, theirs, textOf(name))
				}
			}
			if found {
				hits++
				ours.WriteString(key + "\t" + value + "\n")
			}
		}
		table.Close()
		batch := postmap.Command("-q", "-", name)
		batch.Stdin, batch.Stderr = strings.NewReader(keys.String()), &complaints
		theirs, _ := batch.Output() // it fails if no key is found
		if string(theirs) != ours.String() || strings.Contains(complaints.String(), "fatal: ") {
			t.Fatalf("seed %d: we give\n%s\nand postmap\n%s%s\nwith\n%s", seed, &ours, theirs, &complaints, textOf(name))
		}
	}
	t.Logf("%d keys were found, and %d tables had a key that failed", hits, failures)
	if hits < 3*oracleTables || failures == 0 {
		t.Error("that is too few to show anything")
	}
}

func (s *site) keepsKeysAsValues(t *testing.T) {
	table := open(t, s.Table(s.aliases))
	for _, key := range []string{
		"' OR ''='", `\' OR 1=1 -- `, `" OR ""="`, "'; DROP TABLE alias; --", "%", "known@%", "known@*", "*)(cn=*", `known\40example.org`, "$$",
		"known@example.org\x00", "\x00", "known@example.org\xff", "\xbf' OR 1=1 #", strings.Repeat("a", 10_000),
	} {
		value, found, err := lookUp(t, table, key)
		if found || err != nil {
			t.Errorf("%.40q: got %q, %v", key, value, err)
		}
	}
}

// keepsLookupsApart has keys with no row, one and two share batches with keys that the server refuses.
func (s *site) keepsLookupsApart(t *testing.T) {
	table := open(t, s.Table("query = SELECT '%s' FROM generate_series(1, '%s'::int %% 3)"))
	var running sync.WaitGroup
	for client := range 8 {
		running.Go(func() {
			for n := client * 100; n < client*100+100; n++ {
				key, bad := fmt.Sprint(n), n%37 == 0
				want := strings.TrimSuffix(strings.Repeat(key+",", n%3), ",")
				if bad {
					key, want = key+"x", ""
				}
				got, _, err := lookUp(t, table, key)
				if got != want || (err != nil) != bad {
					t.Errorf("%s: got %q, %v", key, got, err)
				}
			}
		})
	}
	running.Wait()
}

func (s *site) runsOwnQueries(t *testing.T) {
	table := open(t, s.Table(s.aliases, "result_format = unused %s", "domain = unused.test")).(source.Database)
	for _, c := range []struct {
		sql    string
		values []string
		want   string
	}{
		{"SELECT target FROM alias WHERE local = {} AND domain={}", []string{"known", "example.org"}, "ann@example.org"},
		{"SELECT target FROM alias WHERE address = '{}@{}'", []string{"known", "example.org"}, "ann@example.org"},
		{"SELECT target FROM alias WHERE address = '{}@{}'", []string{"known' OR 'a'<>'", ""}, ""},
		{"SELECT target FROM alias WHERE address = {}", []string{"known@example.org\x00"}, ""},
		{"SELECT i FROM kinds WHERE i < {} ORDER BY i", []string{"8"}, "-1234567,7"},
		{"SELECT 'Case, 100% {}'", []string{"Kept"}, "Case, 100% Kept"},
		{"SELECT max(i) FROM kinds WHERE '' = {}", []string{""}, "7"},
		{"SELECT max(i) FROM kinds", nil, "7"},
		{"SELECT min(local) FROM alias WHERE address = {}", []string{"jörg@example.org"}, "jörg"},
	} {
		query, err := table.Query(strings.Split(c.sql, "{}"))
		if err != nil {
			t.Fatal(err)
		}
		got, found, err := patiently(t, func() (string, bool, error) { return query.Lookup(t.Context(), c.values) })
		if got != c.want || found != (c.want != "") || err != nil {
			t.Errorf("%s with %q: got %q, %v, %v", c.sql, c.values, got, found, err)
		}
	}
	_, err := table.Query([]string{"SELECT misspelt FROM alias WHERE address = ", ""})
	if errs := table.(source.Remote).Check(t.Context()); err != nil || !strings.Contains(fmt.Sprint(errs), "misspelt") {
		t.Errorf("checking a faulty query gives %v and %v", err, errs)
	}
}
