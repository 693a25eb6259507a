package acl_test

import (
	"bytes"
	"encoding/base64"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/postern/postern/internal/host/setup"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/proctest"
)

var someKey = base64.StdEncoding.EncodeToString(make([]byte, 32))

var signedAs = regexp.MustCompile(`d=(\S+); s=(\S+);`)

// signatures gives "selector/domain" for each, or the code of a refusal.
func signatures(s *setup.Setup, login, from string) string {
	sent := mail{login: login, from: from, header: "From: " + from + "\nX-Number: " + login}.send(s.Policy)
	if sent.Reply.Refuses() || sent.Hold != "" {
		return sent.String()
	}
	var names []string
	for _, field := range sent.Add {
		found := signedAs.FindStringSubmatch(field.Unfolded())
		names = append(names, found[2]+"/"+found[1])
	}
	return strings.Join(names, " ")
}

func TestTheKeysOfManyDomains(t *testing.T) {
	files := map[string]string{"customers.txt": "listed.example\n.wild.example\n", "shared.pem": someKey, "a.broken.example.pem": "damaged"}
	for _, name := range strings.Fields(`a.example.org b.example.org a.own.example.org a.foreign.example a.xn--bcher-kva.example
		a.named.example c.x.wild.example a.broken.example.org c.listed.example`) {
		files[name+".pem"] = someKey
	}
	files["a.broken.example.org.pem"], files["a.named.example.pem"] = "", "displaced, and so never missed"
	var log bytes.Buffer
	s := policytest.LoadWith(t, `
local_domains = ["example.org", ".example.org", "bücher.example", "named.example", "broken.example", "keyless.example", ".keyless.example"]
sign = [
  { domain = "*", selector = "a", key = "{selector}.{domain}.pem" },
  { domain = "*", selector = "b", key = "{selector}.{domain}.pem", when = 'client.login == "both"' },
  { domain = "file:customers.txt", selector = "c", key = "c.{domain}.pem" },
  { domain = ["named.example", "second.example"], selector = "A", key = "shared.pem" },
  { domain = "owned.example", selector = "o", key = "shared.pem", when = 'owns(header_from.address)' },
  { domain = "number.example", selector = "n", key = "shared.pem", when = 'int(header("X-Number")) > 1' },
]`, files, setup.Options{Log: slog.New(slog.NewTextHandler(&log, nil))})

	for _, c := range []struct{ login, from, want string }{
		{"ann", "a@Example.ORG", "a/example.org"},
		{"both", "a@example.org", "a/example.org b/example.org"},
		{"", "a@example.org", ""},
		{"both", "a@x.own.example.org", "a/own.example.org"},
		{"ann", "a@keyless.example.org", "a/example.org"},
		{"ann", "a@bücher.example", "a/xn--bcher-kva.example"},
		{"ann", "a@foreign.example", ""},
		{"ann", "a@listed.example", "c/listed.example"},
		{"ann", "a@y.x.wild.example", "c/x.wild.example"},
		{"ann", "a@named.example", "a/named.example"},
		{"ann", "a@x.second.example", "a/second.example"},
		{"ann", "a@broken.example", "451"},
		{"ann", "a@broken.example.org", "451"},
		{"ann", "a@keyless.example", ""},
		{"ann", "a@other.keyless.example", ""},
		{"a@owned.example", "a@owned.example", "o/owned.example"},
		{"b@owned.example", "a@owned.example", ""},
		{"2", "a@number.example", "n/number.example"},
		{"word", "a@number.example", ""},
		// Its file's name would be too long, which must not defer it for ever.
		{"ann", "a@" + strings.Repeat("x.", 120) + "example.org", "a/example.org"},
		{"ann", "a@x/y.example.org", ""},
	} {
		equal(t, c.login+" as "+c.from, signatures(s, c.login, c.from), c.want)
	}
	equal(t, log.String(), strings.Count(log.String(), "\n"), 1)
	equal(t, log.String(), strings.Contains(log.String(), `msg="no DKIM key" domain=keyless.example`), true)

	dir := filepath.Dir(string(s.Config.Sign[0].Key))
	for _, domain := range []string{"broken.example", "keyless.example"} {
		equal(t, "writing a key", os.WriteFile(dir+"/a."+domain+".pem", []byte(someKey), 0o600), nil)
		equal(t, "with its new key", signatures(s, "ann", "a@"+domain), "a/"+domain)
	}
}

func TestAFailedListDefersOnlyMailThatItCouldSign(t *testing.T) {
	s := policytest.LoadWith(t, site+`redis.url = "redis://`+proctest.FreeAddr(t)+`"
sign = [{ domain = "redis:customers", selector = "a", key = "{domain}.pem" }]`, map[string]string{"a.example.pem": someKey}, setup.Options{})
	equal(t, "with a key", signatures(s, "ann", "ann@a.example"), "451")
	equal(t, "without one", signatures(s, "ann", "ann@b.example"), "")
}

func TestASelectorFromASetting(t *testing.T) {
	s := policytest.LoadWith(t, site+`
setting.selector = { table = "file:selectors", for = "sender", default = "usual" }
sign = [{ domain = "*", selector = "setting.selector", key = "{selector}.pem" }]`, map[string]string{
		"selectors": "new@ 2026\nnone@ \"\"\nlost@ lost\npath@ ./usual\ntag@ usual; d=other.example\n",
		"usual.pem": someKey, "2026.pem": someKey, "usual; d=other.example.pem": someKey,
	}, setup.Options{})
	for local, want := range map[string]string{"ann": "usual/example.org", "new": "2026/example.org", "none": "", "lost": "", "path": "451", "tag": "451"} {
		equal(t, local, signatures(s, "ann", local+"@example.org"), want)
	}

	s = policytest.LoadWith(t, site+`sign = [{ domain = "example.org", selector = "setting.a", key = "a.pem" }]`, map[string]string{"a.pem": someKey}, setup.Options{})
	equal(t, "without settings", signatures(s, "ann", "ann@example.org"), "setting.a/example.org")
}
