package remote_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/postern/postern/internal/lists/ldaptable"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/sqltable"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/postmaptest"
)

// site is one kind of server, filled with an alias for some of the odd addresses.
type site struct {
	*dbtest.Server
	sql *dbtest.SQL // nil for LDAP

	hosts, password string   // the names of these settings
	aliases         string   // the lines that look an address up
	connections     []string // other ways to reach the server
	queries         []string // other things to ask it
	add             func(address, target string)
}

var (
	locals  = []string{"ann", "bob", "o'hara", `back\slash`, `end\`, "100%", "a_b", "*", "a(b)", `"q"`, "x' or '1'='1", "a@b", "jörg", "a b", "a,b", "#1", "$1", "?", "a+b", ""}
	domains = []string{"example.org", "mail.example.org", "a.b.example.net", "bücher.example", "example", "example..org", "example.org.", "*", ""}
	targets = []string{"ann@example.org", "bob", "@example.net", "c@", "o'hara@mail.example.org", "x@y@z", "zoë@example.org"}
)

func pick[T any](r *rand.Rand, from []T) T { return from[r.IntN(len(from))] }

func oddKey(r *rand.Rand) string {
	local, domain := pick(r, locals), pick(r, domains)
	if r.IntN(2) == 0 {
		domain = domains[0]
	}
	address := local + "@" + domain
	return pick(r, []string{address, address, address, address, strings.ToUpper(address), local, domain, "@" + domain, "\xff" + address})
}

func (s *site) fill() {
	r := rand.New(rand.NewPCG(1, 1))
	s.add("known@example.org", "ann@example.org")
	for _, local := range locals {
		s.add(local+"@"+domains[0], pick(r, targets[:len(targets)-1]))
	}
	for range 100 {
		if key := strings.ToLower(oddKey(r)); strings.TrimSpace(key) != "" && !strings.ContainsRune(key, '\uFFFD') {
			s.add(key, pick(r, targets))
		}
	}
}

func sqlSite(t *testing.T, db *dbtest.SQL, insert string, queries ...string) *site {
	db.Exec("CREATE TABLE alias (n int, address varchar(99), local varchar(99), domain varchar(99), target varchar(99))",
		"CREATE TABLE kinds (i int, d decimal(5,2), r double precision, absent text, blank text, yes boolean)",
		"INSERT INTO kinds VALUES (7, 6.5, 6, NULL, '', true), (-1234567, 10, 0.125, NULL, '', false)")
	s := &site{Server: db.Server, sql: db, hosts: "hosts", password: "password", connections: []string{""}}
	s.aliases = "query = SELECT target FROM alias WHERE address = '%s' ORDER BY n"
	n := 0
	s.add = func(address, target string) {
		n++
		at := strings.LastIndex(address, "@")
		_, err := db.DB.Exec(insert, n, address, address[:max(at, 0)], address[at+1:], target)
		if err != nil {
			t.Fatal(err)
		}
	}
	s.queries = append(queries,
		"query = SELECT target, n FROM alias\n  # a comment\n\n\tWHERE address='%u@%d' ORDER BY n;",
		"query = SELECT target FROM alias WHERE local = '%U' AND domain = '%D' ORDER BY n -- it's '%s'",
		"query = SELECT DISTINCT domain FROM alias WHERE domain = '%2.%1' /* don't ? $1 */",
		"query = SELECT '%3' FROM alias WHERE address = '%S' ORDER BY n",
		"query = SELECT 'it''s %s, 100%%'",
		"query = SELECT target FROM alias WHERE address LIKE '%%@%d' AND local <> '?' ORDER BY n",
		"query = SELECT target FROM alias WHERE '%s' IN (address, domain) OR '%u' IS NULL ORDER BY n",
		"query = SELECT r, i, d, absent, blank, yes FROM kinds WHERE '%s' <> 'ann' ORDER BY i",
		"query = SELECT absent, blank FROM kinds WHERE '%s' <> ''",
		"table = alias\nselect_field = target\nwhere_field = address\nadditional_conditions = AND n > 3 ORDER BY n",
	)
	s.fill()
	return s
}

func postgresSite(t *testing.T) *site {
	db := dbtest.Postgres(t)
	s := sqlSite(t, db, "INSERT INTO alias VALUES ($1, $2, $3, $4, $5)",
		"query = SELECT concat('%u', '-', '%d')",
		`query = SELECT "target" FROM alias WHERE address = text '%s' OR address = $x$it's$x$ ORDER BY n`,
		`query = SELECT target FROM alias WHERE address = '%s'::text AND local <> E'\'' AND local <> '\' ORDER BY n`,
		"select_function = length",
	)
	uri := fmt.Sprintf("hosts = postgresql://%s:%s@localhost:%d/%s", dbtest.User, dbtest.Password, db.Port, dbtest.Database)
	s.connections = append(s.connections, "hosts = "+db.Socket, "hosts = inet:"+db.Addr,
		uri+"?sslmode=disable&keepalives=1", uri+"?sslmode=verify-full&sslrootcert="+db.CAFile)
	return s
}

func mysqlSite(t *testing.T) *site {
	db := dbtest.MariaDB(t)
	db.Exec("CREATE PROCEDURE aliases(k text) SELECT target FROM alias WHERE address = k ORDER BY n",
		"CREATE PROCEDURE sometimes(k text) IF k LIKE 'a%' THEN SELECT k; END IF")
	s := sqlSite(t, db, "INSERT INTO alias VALUES (?, ?, ?, ?, ?)",
		"query = SELECT `target` FROM alias WHERE address = CONCAT(\"%u\", '@', '%d') ORDER BY n # it's",
		`query = SELECT 'a\'\\%s\_'`,
		"query = CALL aliases('%s')",
		"query = CALL sometimes('%s')\nrequire_result_set = no",
	)
	socket := strings.TrimPrefix(db.Socket, "unix:")
	postmaptest.WriteFile(t, db.Dir+"/inner.cnf", fmt.Sprintf("[mysqld]\nuser = other\n[client]\nsocket = %s\n", socket))
	postmaptest.WriteFile(t, db.Dir+"/my.cnf", fmt.Sprintf("[client]\nuser = other\n[mail]\nuser = %q\n!include %s/inner.cnf\n", dbtest.User, db.Dir))
	s.connections = append(s.connections, "hosts = "+db.Socket, "tls_verify_cert = yes\ntls_CAfile = "+db.CAFile,
		"hosts = localhost\nuser =\noption_group = mail\noption_file = "+db.Dir+"/my.cnf")
	return s
}

func sqliteSite(t *testing.T) *site {
	return sqlSite(t, dbtest.SQLite(t), "INSERT INTO alias VALUES (?, ?, ?, ?, ?)",
		"query = SELECT [target] FROM alias WHERE address = '%u' || '@' || '%d' AND local <> '\\' ORDER BY n",
		"query = SELECT d FROM kinds WHERE '%s' <> '' ORDER BY i",
	)
}

func ldapSite(t *testing.T) *site {
	d := dbtest.LDAP(t)
	s := &site{Server: d.Server, hosts: "server_host", password: "bind_pw", aliases: "query_filter = description=%s\nresult_attribute = l"}
	const people, groups = "cn=example.org," + dbtest.Suffix, "cn=groups," + dbtest.Suffix
	d.Add(people)
	d.Add(groups)
	n := 0
	s.add = func(address, target string) {
		n++
		d.Add(fmt.Sprintf("cn=%d,%s", n, people), "description: "+address, "l: "+target, fmt.Sprintf("mail: %d@example.org", n), "l;lang-de: de")
	}
	s.fill()
	for _, name := range []string{"ann", `a\,b`, `\#1`, `a\+b`, `back\\slash`} {
		d.Add("cn="+name+","+people, "l: by name")
	}
	group := func(name string, lines ...string) {
		d.Add("cn="+name+","+groups, append(lines, "description: "+name+"@example.org", "mail: group@example.org")...)
	}
	group("ann", "member: cn=1,"+people, "member: cn=gone,"+people, "member: cn=2,"+people, "l: beside")
	group("bob", "member: cn=ann,"+groups, "st: terminal")
	group("a_b", "member: cn=bob,"+groups, "labeledURI: ldap:///"+people+"??one?(mail=1*)")
	group("100%", "labeledURI: ldap://ignored.test/"+people+"?l,cn?sub?(%7C(cn=3)(cn=4))", "labeledURI: ldap:///"+people+"?cn")
	group("o'hara", "member: cn=o'hara,"+groups)
	expand := "query_filter = (description=%s)\nspecial_result_attribute = member, labeledURI\nrecursion_limit = 5\n"
	s.queries = []string{
		"query_filter = (& (objectClass=device)\n  (|(description=%u@%d) (description=%2.%1) )\n  (!(cn=5)) )\nresult_attribute = MAIL, l",
		"query_filter = description=*@%d\nresult_attribute = l;lang-de\nsize_limit = 12\nscope = one\nsearch_base = " + people,
		"query_filter = (|(description=\\*@%d)(description=%s))\nresult_attribute = l\ndereference = 3",
		"search_base = cn=%u, cn=%d, " + dbtest.Suffix + "\nscope = base\nquery_filter = objectClass=*\nresult_attribute = l",
		expand + "result_attribute = l",
		expand + "result_attribute =\nleaf_result_attribute = mail",
		expand + "result_attribute = l\nleaf_result_attribute = mail\nterminal_result_attribute = st",
		expand + "result_attribute = mail\nrecursion_limit = 2",
	}
	verify := "\ntls_require_cert = yes\ntls_ca_cert_file = " + d.CAFile
	s.connections = []string{
		"", "bind = no", "bind_dn =\nbind_pw =", "server_host = " + d.Socket, "bind = sasl\nsasl_mechs = EXTERNAL\nbind_dn =\nserver_host = " + d.Socket,
		fmt.Sprintf("server_host = 127.0.0.1\nserver_port = %d", d.Port), "start_tls = yes" + verify, "server_host = " + d.SecureURL + verify,
	}
	return s
}

// open opens a table by its name, as in "pgsql:/path".
func open(t *testing.T, name string) source.Remote {
	t.Helper()
	table, err := tryOpen(t, name)
	if err != nil {
		t.Fatalf("%v, in\n%s", err, textOf(name))
	}
	return table
}

func tryOpen(t *testing.T, name string) (source.Remote, error) {
	t.Helper()
	kind, path, _ := strings.Cut(name, ":")
	types := map[string]func(string) source.Type{"pgsql": sqltable.Postgres, "mysql": sqltable.MySQL, "sqlite": sqltable.SQLite, "ldap": ldaptable.Type}
	file, _ := types[kind]("/").New(path, false)
	c, err := file.Read(t.Context(), source.Mark{})
	if err != nil {
		t.Fatal(err)
	}
	table, err := c.Open()
	if err != nil {
		return nil, err
	}
	t.Cleanup(table.(source.Remote).Close)
	return table.(source.Remote), nil
}

func textOf(name string) string {
	_, path, _ := strings.Cut(name, ":")
	text, _ := os.ReadFile(path)
	return string(text)
}

// TestEachKind starts each server once, since that is what takes the time.
func TestEachKind(t *testing.T) {
	for kind, start := range map[string]func(*testing.T) *site{"pgsql": postgresSite, "mysql": mysqlSite, "sqlite": sqliteSite, "ldap": ldapSite} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			s := start(t)
			t.Run("answers as postmap does", s.agreesWithPostmap)
			t.Run("a key stays a value", s.keepsKeysAsValues)
			if s.sql != nil {
				t.Run("a query of the policy's own", s.runsOwnQueries)
			}
			if kind == "pgsql" {
				t.Run("lookups at the same time", s.keepsLookupsApart)
			}
			if kind == "sqlite" {
				t.Run("a replaced file", s.followsAReplacedFile)
				return
			}
			t.Run("check names the server and the cause", s.namesFaults)
			t.Run("a server that hangs and dies", s.outlastsAnOutage)
		})
	}
}
