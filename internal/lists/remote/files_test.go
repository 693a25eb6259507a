package remote_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/postmaptest"
)

func TestAMistakeInATableFileIsNamedWithoutThePassword(t *testing.T) {
	const sql = "dbname = mail\noption_group =\nquery = SELECT 1\n"
	pg := strings.Replace(sql, "option_group", "user", 1)
	for _, c := range []struct{ kind, text, want string }{
		{"pgsql", pg + "pasword = hunter2", `line 4: "pasword" is not a setting of this kind of table; did you mean "password"?`},
		{"pgsql", pg + "password hunter2", `line 4: write "name = value"`},
		{"pgsql", "user = mail\n password = hunter2\n" + pg, "line 2: a setting must start in the first column"},
		{"pgsql", pg + "hosts = postgres://u:hunter2/x@127.0.0.1/mail", "line 4: hosts: a URI is malformed"},
		{"pgsql", pg + "hosts = postgres://u:12/hunter2@127.0.0.1/mail", "line 4: hosts: a URI is malformed"},
		{"pgsql", pg + "hosts = postgres://u:12,hunter2@127.0.0.1/mail", "line 4: hosts: a host cannot have @"},
		{"pgsql", pg + "hosts = postgres://u:hunter2@127.0.0.1/mail?sslmode=some", "line 4: hosts: sslmode is invalid"},
		{"pgsql", pg + "hosts = 127.0.0.1:99999", "is not a port"},
		{"pgsql", "query = SELECT 1", "dbname: it is missing"},
		{"pgsql", "dbname = mail", "query: it is missing"},
		{"pgsql", "dbname = mail\ntable = t\nselect_field = v", "where_field: it is missing"},
		{"pgsql", pg + "query = SELECT 1 WHERE k LIKE '%@%d'", "line 4: query: % must be followed by"},
		{"pgsql", pg + "query = SELECT 1 FROM mail_%1", "cannot be the name of a table"},
		{"pgsql", pg + `query = SELECT "%u" FROM t`, "cannot be the name of a table"},
		{"pgsql", pg + "query = SELECT 1 WHERE k = '%s", "a ' is not closed"},
		{"pgsql", pg + `query = SELECT E'\%s'`, "a backslash before that value"},
		{"pgsql", pg + `query = SELECT E'\x41%s'`, `a backslash before "x"`},
		{"pgsql", pg + "query = SET a = b; SELECT '%s'", "more than one statement"},
		{"pgsql", pg + "expansion_limit = -1", "expansion_limit: write a whole number"},
		{"pgsql", pg + "result_format =", "result_format: it is empty"},
		{"pgsql", pg + "result_filter = %s", `"result_filter" is not a setting`},
		{"pgsql", pg + "domain = mysql:/etc/postfix/domains.cf", "domain: a mysql: table cannot stand here"},
		{"pgsql", pg + "domain = /no/such/file", "domain: open /no/such/file"},
		{"mysql", sql + "query = SELECT _utf8'%s'", "a value cannot stand in _utf8'...'"},
		{"mysql", sql + "option_file = /no/such/file", "line 4: option_file: open /no/such/file"},
		{"mysql", sql + "tls_CAfile = /no/such/file", "TLS: open /no/such/file"},
		{"mysql", sql + "tls_verify_cert = 1", "line 4: tls_verify_cert: write yes or no"},
		{"mysql", sql + "charset = a;b", "line 4: charset: "},
		{"sqlite", "query = SELECT 1", "dbpath: it is missing"},
		{"ldap", "chase_referrals = yes", "line 1: chase_referrals: "},
		{"ldap", "bind = sasl\nsasl_mechs = GSSAPI", "line 2: sasl_mechs: only EXTERNAL"},
		{"ldap", "scope = subtree", "line 1: scope: write one, base or sub"},
		{"ldap", "query_filter = (&(mail=%s)", "line 1: query_filter: "},
		{"ldap", "server_host = ldap://u:hunter2@127.0.0.1", "line 1: server_host: a host cannot have @"},
		{"ldap", "server_host = http://127.0.0.1", "line 1: server_host: a URL must start with"},
	} {
		path := filepath.Join(t.TempDir(), "table.cf")
		postmaptest.WriteFile(t, path, c.text)
		_, err := tryOpen(t, c.kind+":"+path)
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s\ngives %v\nwant  %s", c.text, err, c.want)
		}
	}
}
