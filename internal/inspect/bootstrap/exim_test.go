package bootstrap

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// planForExim runs init beside a program that prints what "exim -bP" would. The
// end-to-end tests run it beside Exim itself.
func planForExim(t *testing.T, settings string, o Options) (*Plan, error) {
	t.Helper()
	dir := t.TempDir()
	script := "#!/bin/sh\necho 'primary_hostname = mx.example.org\n" + settings + "\n/etc/exim/exim.conf'\n"
	if err := os.WriteFile(filepath.Join(dir, "exim4"), []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)
	o.MTA, o.Domains, o.StateDir = Exim, []string{"example.org"}, dir
	return Prepare(t.Context(), o)
}

func TestEximKeepsLocalhostAsItHadIt(t *testing.T) {
	office := Options{Networks: []string{"192.0.2.0/24"}}
	for _, c := range []struct {
		list       string
		options    Options
		want, note string
	}{
		{" : 127.0.0.1 : ::::1", office, "[192.0.2.0/24 127.0.0.1/32 ::1/128]", ""},
		{"<; 10.0.0.0/8 ; 127.0.0.1 ; ::1", Options{}, "[127.0.0.1/32 ::1/128]", "has 10.0.0.0/8, which was left out"},
		{"localhost", office, "[192.0.2.0/24 127.0.0.1/32 ::1/128]", ""},
		{"localhost", Options{Logins: true}, "[]", "has localhost, which was left out"},
		{"", office, "[192.0.2.0/24]", ""},
		{"!127.0.0.2 : 127.0.0.0/8", office, "[192.0.2.0/24]", "has exceptions"},
		{"${if eq{a}{b}{:127.0.0.1:}}", office, "[192.0.2.0/24]", "which was left out"},
	} {
		p, err := planForExim(t, "hostlist relay_from_hosts = "+c.list, c.options)
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(p.networks); got != c.want || !strings.Contains(strings.Join(p.Notes, "\n"), c.note) {
			t.Errorf("%q: got %s with %q, want %s with %q", c.list, got, p.Notes, c.want, c.note)
		}
	}
}

func TestEximKeepsItsOwnNames(t *testing.T) {
	p, err := planForExim(t, "domainlist local_domains = @:localhost:dsearch;/etc/domains\ndomainlist relay_to_domains = Branch.example", Options{})
	if err != nil {
		t.Fatal(err)
	}
	const want = "[{local_domains [mx.example.org localhost]} {relay_to_domains [branch.example]} {--domain [example.org]}]"
	if got := fmt.Sprint(p.domains); got != want || !strings.Contains(strings.Join(p.Notes, "\n"), "dsearch;/etc/domains") {
		t.Errorf("got %s with %q", got, p.Notes)
	}
}

func TestEximKeepsItsOwnACLs(t *testing.T) {
	p, err := planForExim(t, "acl_smtp_rcpt = mine\nacl_smtp_data = ", Options{})
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range []string{
		"POSTERN_OWN_RCPT = mine", "POSTERN_OWN_DATA = accept", "domainlist relay_to_domains =",
		"acl_smtp_rcpt = postern_debian_rcpt", "acl_smtp_data = postern_debian_data", "acl_smtp_data_prdr = postern_prdr",
	} {
		if !strings.Contains(p.Wiring, "\n"+line+"\n") {
			t.Errorf("the wiring lacks %q", line)
		}
	}
	_, err = planForExim(t, "acl_smtp_rcpt = ${if ={25}{$interface_port}{a}{b}}", Options{})
	if err == nil || !strings.Contains(err.Error(), "make it an ACL with a name") {
		t.Errorf("got %v", err)
	}
}
