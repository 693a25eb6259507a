package dbtest

import (
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/internal/testkit/proctest"
)

// Suffix is the top of the directory, and BindDN the account that has Password.
const (
	Suffix = "dc=mail,dc=test"
	BindDN = "cn=" + User + "," + Suffix
)

const slapdConfig = `include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
include /etc/ldap/schema/misc.schema
modulepath /usr/lib/ldap
moduleload back_mdb
TLSCertificateFile %q
TLSCertificateKeyFile %q
sizelimit unlimited
database mdb
dbnosync
maxsize 268435456
directory %q
suffix %q
rootdn %q
rootpw %q
index objectClass,mail,associatedDomain eq
`

// Directory is a slapd that anyone may read. It has the schemas core, cosine,
// inetorgperson and misc.
type Directory struct {
	*Server
	SecureURL string // "ldaps://127.0.0.1:PORT"
}

// LDAP starts slapd, with the entry Suffix.
func LDAP(t testing.TB) *Directory {
	t.Helper()
	d := &Directory{Server: newServer(t, "ldap"), SecureURL: "ldaps://" + proctest.FreeAddr(t)}
	d.Socket = "ldapi://" + url.PathEscape(d.Dir+"/socket")
	d.Connection = fmt.Sprintf("server_host = %s\nversion = 3\nbind_dn = %s\nbind_pw = %s\nsearch_base = %s\n", d.Addr, BindDN, Password, Suffix)
	config := d.Dir + "/slapd.conf"
	must(t, os.WriteFile(config, fmt.Appendf(nil, slapdConfig, d.certFile, d.keyFile, d.Dir, Suffix, BindDN, Password), 0o600))
	d.command = func() *exec.Cmd {
		return exec.Command(proctest.Find(t, "slapd", "slapd"), "-d", "none", "-f", config, "-h", "ldap://"+d.Addr+" "+d.SecureURL+" "+d.Socket)
	}
	d.answers = func() bool { return d.do(func(*ldap.Conn) error { return nil }) == nil }
	d.Restart()
	d.Add(Suffix, "objectClass: domain", "dc: mail")
	return d
}

// Add makes an entry from lines such as "mail: a@example.org". Without an
// objectClass among them, it is a device (named by cn) that takes any attribute.
func (d *Directory) Add(dn string, lines ...string) {
	d.t.Helper()
	values := map[string][]string{}
	var names []string
	if !strings.Contains(strings.Join(lines, "\n"), "objectClass: ") {
		lines = append([]string{"objectClass: device", "objectClass: extensibleObject"}, lines...)
	}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		if values[name] == nil {
			names = append(names, name)
		}
		values[name] = append(values[name], value)
	}
	request := ldap.NewAddRequest(dn, nil)
	for _, name := range names {
		request.Attribute(name, values[name])
	}
	err := d.do(func(conn *ldap.Conn) error { return conn.Add(request) })
	if err != nil {
		d.t.Fatalf("adding %s: %v", dn, err)
	}
}

// Delete removes an entry.
func (d *Directory) Delete(dn string) {
	d.t.Helper()
	must(d.t, d.do(func(conn *ldap.Conn) error { return conn.Del(ldap.NewDelRequest(dn, nil)) }))
}

func (d *Directory) do(work func(*ldap.Conn) error) error {
	conn, err := ldap.DialURL("ldap://" + d.Addr)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	err = conn.Bind(BindDN, Password)
	if err != nil {
		return err
	}
	return work(conn)
}
