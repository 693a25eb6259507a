package setup_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/postmaptest"
	"github.com/postern/postern/internal/testkit/proctest"
)

const domainQuery = "query = SELECT name FROM domain WHERE name = '%s'"

func hostedDomains(t *testing.T) (db *dbtest.SQL, table string) {
	db = dbtest.SQLite(t)
	db.Exec("CREATE TABLE domain (name)", "INSERT INTO domain VALUES ('example.org')")
	return db, db.Table(domainQuery)
}

// timesOpen counts this process's descriptors for a database in dir.
func timesOpen(dir string) (count int) {
	links, _ := filepath.Glob("/proc/self/fd/*")
	for _, link := range links {
		if path, _ := os.Readlink(link); strings.HasPrefix(path, dir) {
			count++
		}
	}
	return count
}

func TestATableIsOpenOnlyWhileThePolicyInForceNamesIt(t *testing.T) {
	db, table := hostedDomains(t)
	expectOpen := func(when string, want int) {
		t.Helper()
		if got := timesOpen(db.Dir); got != want {
			t.Errorf("%s, the database is open %d times", when, got)
		}
	}
	policy := `local_domains = "` + table + `"`
	first := policytest.Load(t, policy)
	expectOpen("at the start", 1)

	other := `local_domains = "` + db.Table(domainQuery) + `"` + "\nrule = [{ action = \"nonsense\" }]"
	if _, err := setup.Parse("p.toml", []byte(other), setup.Options{Previous: first}); err == nil {
		t.Fatal("a faulty policy was loaded")
	}
	expectOpen("after a reload that failed", 1)

	second, err := setup.Parse("p.toml", []byte(policy), setup.Options{Previous: first})
	must(t, err)
	first.Lists.CloseBut(second.Lists)
	expectOpen("after a reload that keeps it", 1)

	second.Lists.CloseBut(policytest.Load(t, `local_domains = "example.org"`).Lists)
	expectOpen("after a reload that drops it", 0)
}

func TestATableFileThatComesToFindEveryDomainIsNotTaken(t *testing.T) {
	db, table := hostedDomains(t)
	s := &site{t: t, Setup: policytest.Load(t, `local_domains = "`+table+`"`)}
	rewrite := func(query string) {
		postmaptest.WriteFile(t, strings.TrimPrefix(table, "sqlite:"), db.Connection+query+"\n")
		s.wait(3)
	}
	rewrite("query = SELECT name FROM domain")
	s.expect("b.example", "foreign")
	if faults := s.Lists.Faults(); len(faults) != 1 || !strings.Contains(faults[0].Err.Error(), "made-up domain") {
		t.Errorf("the faults are %v", faults)
	}
	rewrite("query = SELECT 1 WHERE '%s' = 'b.example'")
	s.expect("b.example", "local")
	if open := timesOpen(db.Dir); open != 1 {
		t.Errorf("the database is open %d times", open)
	}
}

func TestABareNameTakesItsDomainFromATable(t *testing.T) {
	db, table := hostedDomains(t)
	down := "pgsql:" + db.Dir + "/down.cf"
	postmaptest.WriteFile(t, db.Dir+"/down.cf", "dbname = mail\nhosts = "+proctest.FreeAddr(t)+"\n"+domainQuery)
	for source, want := range map[string]int{table: 0, down: 451} {
		mail := policytest.Compile(t, "hostname = \"mx.example.org\"\nlocal_domains = \""+source+`"`).Begin(&door.Envelope{})
		verdict := mail.Recipient(t.Context(), mail.Mailbox(address.Parse("root")))
		if verdict.Reply.Code != want {
			t.Errorf("with %s, <root> gets %+v", source, verdict)
		}
	}
}
