package dbtest

import (
	"testing"

	"github.com/postern/postern/internal/testkit/postmaptest"
)

func TestPostfixReadsEachServerAfterARestart(t *testing.T) {
	expect := func(t *testing.T, table string) {
		if got := postmaptest.New(t).Query(table, "a"); got.Value != "b" {
			t.Errorf("%+v", got)
		}
	}
	for name, start := range map[string]func(testing.TB) *SQL{"pgsql": Postgres, "mysql": MariaDB} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t)
			s.Exec("CREATE TABLE t (k text, v text)", "INSERT INTO t VALUES ('a', 'b')")
			s.Restart()
			expect(t, s.Table("hosts = "+s.Socket, "query = SELECT v FROM t WHERE k = '%s'"))
		})
	}
	t.Run("ldap", func(t *testing.T) {
		t.Parallel()
		d := LDAP(t)
		d.Add("cn=a,"+Suffix, "mail: b")
		d.Restart()
		expect(t, d.Table("server_host = "+d.Socket, "query_filter = cn=%s", "result_attribute = mail"))
	})
}
