package remote_test

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/testkit/dbtest"
	"github.com/postern/postern/internal/testkit/proctest"
	"github.com/postern/postern/internal/testkit/testca"
)

func expectKnown(t *testing.T, table source.Table) {
	t.Helper()
	value, _, err := lookUp(t, table, "known@example.org")
	if !strings.HasPrefix(value, "ann@example.org") || err != nil {
		t.Errorf("got %q, %v", value, err)
	}
}

// silentHost takes connections, and says nothing.
func silentHost(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return listener.Addr().String()
}

func (s *site) namesFaults(t *testing.T) {
	const secret = "wr0ng-secret"
	dead, otherCA := proctest.FreeAddr(t), testca.New(t).File()
	type fault struct{ lines, server, cause string }
	faults := []fault{{s.hosts + " = " + dead + " " + s.Addr, dead, "refused"}}
	faults = append(faults, map[string][]fault{
		"pgsql": {
			{"password = " + secret, "", "password authentication failed"},
			{fmt.Sprintf("hosts = postgres://reader:%s@%s/mail", secret, s.Addr), "", "password authentication failed"},
			{fmt.Sprintf("hosts = postgres://reader:%s@%s/mail?sslmode=verify-ca&sslrootcert=%s", secret, s.Addr, otherCA), "", "unknown authority"},
			{"query = SELECT v FROM nowhere WHERE k = '%d'", "", `"nowhere" does not exist`},
		},
		"mysql": {
			{"password = " + secret, "", "Access denied"},
			{"tls_CAfile = " + otherCA, "", "unknown authority"},
			{"query = SELECT v FROM nowhere WHERE k = '%d'\ndomain = example.org", "", "nowhere' doesn't exist"},
		},
		"ldap": {
			{"bind_pw = " + secret, "", "Invalid Credentials"},
			{"start_tls = yes\ntls_require_cert = yes\ntls_ca_cert_file = " + otherCA, "", "unknown authority"},
			{"search_base = cn=nowhere," + dbtest.Suffix, "", "No Such Object"},
		},
	}[s.Kind]...)
	for _, f := range faults {
		errs := open(t, s.Table(s.aliases, f.lines)).Check(t.Context())
		text := fmt.Sprint(errs)
		if len(errs) != 1 || !strings.HasPrefix(text, "["+cmp.Or(f.server, s.Addr)+": ") || !strings.Contains(text, f.cause) ||
			strings.Contains(text, secret) || strings.Contains(text, dbtest.Password) || strings.Contains(text, "\n") {
			t.Errorf("%s: got %s", f.lines, text)
		}
	}
	expectKnown(t, open(t, s.Table(s.aliases, s.hosts+" = "+dead+", "+silentHost(t)+", "+s.Addr)))
}

func (s *site) outlastsAnOutage(t *testing.T) {
	table := open(t, s.Table(s.aliases))
	expectOutage := func(key string) {
		t.Helper()
		expectKnown(t, table)
		_, found, err := table.Lookup(t.Context(), key)
		if found || err == nil || !strings.Contains(err.Error(), s.Addr) || table.Fault() == nil {
			t.Errorf("%s: got %v, %v, and the fault %v", key, found, err, table.Fault())
		}
	}
	expectKnown(t, table)
	s.Suspend()
	expectOutage("while@hung.test")
	s.Kill()
	expectOutage("while@dead.test")
	s.Restart()
	proctest.WaitFor(t, "the fault to end without a lookup", func() bool { return table.Fault() == nil })

	s.Restart() // this time unseen, so the pool has a dead connection
	s.add("new@example.org", "here")
	value, _, err := lookUp(t, table, "new@example.org")
	if !strings.HasPrefix(value, "here") {
		t.Errorf("after a restart: got %q, %v", value, err)
	}
}

func (s *site) followsAReplacedFile(t *testing.T) {
	table := open(t, s.Table(s.aliases))
	expectKnown(t, table)
	path := s.Dir + "/" + dbtest.Database + ".db"
	s.sql.Exec("VACUUM INTO '" + path + ".new'")
	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	_, _, err := lookUp(t, table, "other@example.org")
	if _, missing := os.Stat(path); err == nil || missing == nil {
		t.Errorf("without a file, the lookup gave %v, and looking for the file %v", err, missing)
	}
	if err := os.Rename(path+".new", path); err != nil {
		t.Fatal(err)
	}
	s.add("new@example.org", "here")
	if value, _, err := lookUp(t, table, "new@example.org"); value != "here" {
		t.Errorf("got %q, %v", value, err)
	}
}
