//go:build bench

package bench

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/postern/postern/e2e/lab"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/postmaptest"
)

// hostedInPostgres returns a table that holds hosted0.example and so many more.
func (r *run) hostedInPostgres(count int) string {
	db := dbtest.Postgres(r.t)
	db.Exec("CREATE TABLE domain (name text PRIMARY KEY)",
		fmt.Sprintf("INSERT INTO domain SELECT 'hosted' || n || '.example' FROM generate_series(0, %d) n", count-1), "VACUUM ANALYZE")
	return db.Table("hosts = "+db.Socket, "query = SELECT name FROM domain WHERE name = '%s'")
}

// policydFor has these items in local_domains, each with a comma after it.
func (r *run) policydFor(domains string) *daemon {
	head := strings.Replace(gate, `["example.org"]`, "["+domains+"]", 1)
	return r.start(lab.Policyd, r.Postern(fmt.Sprintf("%sstate.url = \"sqlite:%s/state.db\"\n%s", head, r.t.TempDir(), lab.PolicydAlone)))
}

func besideLiteralDomains(r *run) {
	const domains = 300
	workload := func(n int) question {
		q := withRelaying(n)
		if q.want == dunno {
			q.recipient = fmt.Sprintf("user%d@hosted%d.example", n, n*7919%domains)
		}
		return q
	}
	table := r.policydFor(fmt.Sprintf("%q,", r.hostedInPostgres(domains)))
	literal := r.policydFor(numbered(`"hosted%d.example",`, domains))
	ours, theirs := alternate(r.askers(table.IP+policyPort, workload).round, r.askers(literal.IP+policyPort, workload).round)
	r.compare("300 local domains, a warm cache", 0.85,
		entrant{"policyd on PostgreSQL", ours, memory(table.PID())}, entrant{"policyd with a literal list", theirs, memory(literal.PID())})
}

// besidePostmap never asks for a key twice. Half of the keys are in the table.
func besidePostmap(r *run) {
	const domains, batch = 500_000, 10_000
	table := r.hostedInPostgres(domains)
	key := func(n int) string {
		if n%2 == 0 {
			return fmt.Sprintf("hosted%d.example", n/2%domains)
		}
		return fmt.Sprintf("other%d.example", n)
	}
	d := r.policydFor(fmt.Sprintf("%q,", table))
	asked := r.askers(d.IP+policyPort, func(n int) question {
		q := ordinary(n)
		q.recipient = "bob@" + key(n)
		if n%2 != 0 {
			q.want = "530 5.7.0"
		}
		return q
	})
	postmap, next := postmaptest.New(r.t), 0
	ours, theirs := alternate(asked.round, timed(batch, func() {
		var keys bytes.Buffer
		for range batch {
			next++
			keys.WriteString(key(next) + "\n")
		}
		cmd := postmap.Command("-q", "-", table)
		cmd.Stdin = &keys
		found, err := cmd.Output()
		if err != nil || bytes.Count(found, []byte("\n")) != batch/2 {
			r.t.Fatalf("postmap gave %d bytes: %v", len(found), err)
		}
	}))
	r.compare("PostgreSQL, every key new", 2, entrant{"policyd", ours, memory(d.PID())}, entrant{"postmap -q -", theirs, 0})
}
