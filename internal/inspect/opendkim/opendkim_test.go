package opendkim_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"

	"github.com/postern/postern/internal/inspect/explain"
	"github.com/postern/postern/internal/inspect/opendkim"
	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth/dkim"
	"github.com/postern/postern/internal/policy/door"
	"github.com/postern/postern/internal/testkit/policytest"
	"github.com/postern/postern/internal/testkit/proctest"
)

// site is a folder with an opendkim.conf. In its files, DIR stands for the folder.
type site struct {
	testing.TB
	dir string
}

func (s site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s site) write(name, text string) string {
	path := filepath.Join(s.dir, name)
	s.must(os.WriteFile(path, []byte(strings.ReplaceAll(text, "DIR", s.dir)), 0o600))
	return path
}

// imported gives what is printed, and the differences.
func (s site) imported(conf, keyTable, signingTable string) (text, differences string) {
	s.Helper()
	s.write("keys", keyTable)
	s.write("signing", signingTable)
	policy, err := opendkim.Import(s.write("opendkim.conf", conf))
	s.must(err)
	var out strings.Builder
	s.must(policy.Write(&out))
	for _, difference := range policy.Differences {
		differences += difference.String() + "\n"
	}
	return out.String(), differences
}

const (
	asFile   = "KeyTable DIR/keys\nSigningTable file:DIR/signing\n"
	asRefile = "KeyTable refile:DIR/keys\nSigningTable refile:DIR/signing\n"
	oneKey   = "Selector one\nKeyFile DIR/a.example.pem\n"
)

var (
	domains = strings.Fields("a.example x.a.example y.x.a.example b.example xb.example c.example d.example e.example f.example")
	locals  = strings.Fields("ann bob+tag o'neil")
)

// withKeys makes a site that has the file DOMAIN.pem for each domain.
func withKeys(t *testing.T) site {
	s := site{t, t.TempDir()}
	key, err := dkim.GenerateKey(dkim.RSA, 1024)
	s.must(err)
	pem, err := key.PEM()
	s.must(err)
	for _, domain := range domains {
		s.write(domain+".pem", string(pem))
	}
	return s
}

var signedAs = regexp.MustCompile(`\sd=([^;]+);\s+s=([^;]+);`)

func names(signatures string) []string {
	var found []string
	for _, tags := range signedAs.FindAllStringSubmatch(signatures, -1) {
		found = append(found, tags[2]+"/"+tags[1])
	}
	slices.Sort(found)
	return found
}

// expectSameSignatures has OpenDKIM and the imported policy sign for each author.
func (s site) expectSameSignatures(conf, keyTable, signingTable string) (signed int) {
	s.Helper()
	text, differences := s.imported("Mode sv\nRequireSafeKeys no\nTestDNSData csl:none=none\n"+conf, keyTable, signingTable)
	if strings.Count(differences, "\n") != strings.Count(differences, "is for any domain") {
		s.Fatalf("%s%s\nhas differences:\n%s", conf, signingTable, differences)
	}
	policy := policytest.Load(s, `local_domains = ["`+strings.Join(domains, `", "`)+"\"]\n"+text)
	var authors, files []string
	for _, domain := range domains {
		for _, local := range locals {
			authors = append(authors, local+"@"+domain)
			files = append(files, s.write(fmt.Sprint(len(files)), "From: "+local+"@"+domain+"\r\n\r\nHello\r\n"))
		}
	}
	// Told only to sign, OpenDKIM would stop at the first message that it does not.
	// stdbuf keeps each signature next to the lines about its message.
	oracle := exec.Command(proctest.Find(s, "stdbuf", "coreutils"), "-oL", proctest.Find(s, "opendkim", "opendkim"),
		"-x", s.dir+"/opendkim.conf", "-b", "sv", "-vv", "-t", strings.Join(files, ","))
	oracle.Dir = s.dir // its test mode ignores BaseDirectory
	output, err := oracle.CombinedOutput()
	theirs := strings.Split(string(output), "mlfi_envfrom()")[1:]
	if err != nil || len(theirs) != len(authors) {
		s.Fatalf("opendkim: %v\n%s", err, output)
	}
	for i, author := range authors {
		m, err := message.Read(strings.NewReader("From: " + author + "\n\nHello\n"))
		s.must(err)
		c := explain.Case{Door: door.LocalMilter, Recipients: []address.Address{address.Parse("to@example.net")}, Message: m}
		ours := names(strings.Join(explain.Play(s.Context(), policy, c).Document().Transactions[0].Add, "\n"))
		if want := names(theirs[i]); !slices.Equal(ours, want) {
			s.Fatalf("%s is signed as %q, and by OpenDKIM as %q\n%s%s%s\n%s", author, ours, want, conf, keyTable, signingTable, text)
		}
		signed += len(ours)
	}
	return signed
}

func TestUsualSetupsSignAsOpenDKIMDoes(t *testing.T) {
	s := withKeys(t)
	var keyEach, rowEach string
	for _, domain := range domains {
		keyEach += fmt.Sprintf("mail._domainkey.%s %[1]s:mail:DIR/%[1]s.pem\n", domain)
		rowEach += fmt.Sprintf("*@%s mail._domainkey.%[1]s\n", domain)
	}
	s.write("more.conf", "Domain b.example\n")
	for _, c := range []struct{ conf, keys, signing string }{
		{oneKey + "Domain A.example, b.example", "", ""},
		{oneKey + "Domain a.example,x.a.example\nsubdomains Yes", "", ""},
		{oneKey + "Domain DIR/signing\nSubDomains true", "", strings.Join(domains[1:], "\n")},
		{oneKey + "Domain *", "", ""},
		{oneKey + "Domain refile:DIR/signing", "", "*.a.example\nb.example\n"},
		{oneKey + "Domain a.example\nInclude DIR/more.conf # the last wins", "", ""},
		{"BaseDirectory DIR\n" + asRefile, "k %:mail:./a.example.pem\n", "* k\n"},
		{asRefile, keyEach, "ann@c.example mail._domainkey.c.example\n" + rowEach},
		{asFile, "a.example %:mail:DIR/%.pem\n", "a.example %\n"},
		{asRefile + "MultipleSignatures yes", "k1 %:s1:DIR/%.pem\nk2 a.example:s2:DIR/a.example.pem\n", "*@a.example k1\nann@a.example k2\n"},
	} {
		if s.expectSameSignatures(c.conf+"\n", c.keys, c.signing) == 0 {
			t.Errorf("%+v signs nothing", c)
		}
	}
}

func TestRandomTablesSignAsOpenDKIMDoes(t *testing.T) {
	s, random := withKeys(t), rand.New(rand.NewPCG(16, 5))
	pick := func(words string) string {
		all := strings.Fields(words)
		return all[random.IntN(len(all))]
	}
	signed := 0
	for round := range 20 {
		conf, users, hosts := asFile, "- - ann@ bob+tag@ o'neil@", "a.example x.a.example b.example .a.example .x.a.example .example *"
		if round%2 == 0 {
			conf, users, hosts = asRefile, "*@ *@ Ann@ bob+*@ *n*@ o'neil@", "a.example X.a.example b.example *.a.example *b.example x*.example *"
		}
		var keys, rows string
		for n := range 1 + random.IntN(6) {
			host, signer, file := pick(hosts), "%", pick("% a.example")
			if strings.HasSuffix(host, "a.example") && random.IntN(2) == 0 {
				signer, file = "a.example", "a.example"
			}
			keys += fmt.Sprintf("k%d %s:s%[1]d:DIR/%[3]s.pem\n", n, signer, file)
			rows += fmt.Sprintf("%s%s k%d\n", strings.TrimPrefix(pick(users), "-"), host, n)
		}
		signed += s.expectSameSignatures(conf, keys, rows)
	}
	if signed < 100 {
		t.Errorf("only %d messages were signed", signed)
	}
}

func TestWhatIsNotExactBecomesAComment(t *testing.T) {
	const secret, key = "c2VjcmV0", "k a.example:mail:/k.pem\n"
	for _, c := range []struct {
		conf, keys, signing string
		want                string
		entries             int
	}{
		{asRefile, key, "*@b.example k", "signing:1: *@b.example is left out: it signs as a.example", 0},
		{asRefile, key, "* k", "only for a.example and its subdomains", 1},
		{asRefile, key, "*a.example k", "only for a.example and its subdomains", 1},
		{asRefile, "k %:mail:/%.pem", "* k", `domain = "*" is for local_domains`, 1},
		{asRefile, "k a.example:mail:/%.pem", "*@*.a.example k", "its key's path has From's domain", 0},
		{asRefile, key, "*@a.example k:ann@a.example", "no i= tag", 1},
		{asRefile, key, "*@a.example other", `no key named "other"`, 0},
		{asRefile, key, "* %", "takes the key's name from the domain", 0},
		{asRefile, key, "a.example k", "OpenDKIM never used it", 0},
		{asFile, key, "*@a.example k", "not a refile:", 0},
		{asRefile, key, "*@(a|b).example k", "only wildcard", 0},
		{asRefile, "k a.example:mail:" + secret, "*@a.example k", "keys:1 holds the key itself", 0},
		{asRefile, "k a.example:" + secret, "*@a.example k", "keys:1 is not DOMAIN:SELECTOR:FILE", 0},
		{asRefile, "k a.example:a/b:/k.pem", "*@a.example k", "is not a selector", 0},
		{asRefile + "MultipleSignatures 1", key, "*@x.a.example k\n*@*.a.example k", "may get other signatures", 2},
		{"SigningTable DIR/signing\nKeyTable dsn:mysql://u:" + secret + "@h/d", "", "", "of the kind dsn: cannot be read", 0},
		{"KeyTable DIR/keys\nSetupPolicyScript /s.lua", key, "", "runs no Lua", 0},
		{asFile, key, "", "SigningTable has no rows", 0},
		{asFile + "Mode v", key, "a.example k", "conf:3: Mode is not carried over", 1},
		{asFile + "SenderHeaders Sender,From", key, "a.example k", "SenderHeaders is not carried over", 1},
		{"\ufeffKeyTable DIR/keys\r\n# J\xf6rg\r\nSigningTable\tDIR/signing \r\nOversignHeaders From", "\ufeff" + key, "a.example k\r\n", "", 1},
	} {
		text, differences := site{t, t.TempDir()}.imported(c.conf, c.keys, c.signing)
		if !strings.Contains(text, c.want) || (c.want == "") != (differences == "") || strings.Count(text, "[[sign]]") != c.entries || strings.Contains(text, secret) {
			t.Errorf("%+v gives:\n%s", c, text)
		}
	}
}

func TestManyDomainsShareAnEntry(t *testing.T) {
	var keys, rows strings.Builder
	for n := range 10_000 {
		fmt.Fprintf(&keys, "k%d d%[1]d.example:mail:DIR/d%[1]d.example/mail.private\n", n)
		fmt.Fprintf(&rows, "*@d%d.example k%[1]d\n", n)
	}
	text, differences := site{t, t.TempDir()}.imported(asRefile, keys.String(), rows.String())
	if entries := policytest.Load(t, text).Config.Sign; len(entries) != 20 || differences != "" {
		t.Errorf("%d entries, and these differences: %s", len(entries), differences)
	}
}

// Whatever the tables hold, what is printed is TOML with nothing but [[sign]].
func FuzzImport(f *testing.F) {
	f.Add("k %:mail:/keys/%.pem", "o'neil@*.a.example k\n* k", true)
	f.Add("k a.example:mail:/\"\x01.pem", ".a.example k:\x7f", false)
	f.Fuzz(func(t *testing.T, keys, signing string, patterns bool) {
		s := site{t, t.TempDir()}
		s.write("keys", keys)
		s.write("signing", signing)
		policy, err := opendkim.Import(s.write("opendkim.conf", map[bool]string{false: asFile, true: asRefile}[patterns]))
		if err != nil {
			return
		}
		var out strings.Builder
		s.must(policy.Write(&out))
		var parsed struct{ Sign []map[string]any }
		if meta, err := toml.Decode(out.String(), &parsed); err != nil || len(meta.Undecoded()) > 0 {
			t.Errorf("%v\n%s", err, &out)
		}
	})
}
