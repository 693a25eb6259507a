package table

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"golang.org/x/text/encoding/unicode"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

const untidyList = "# blocked\r\n\r\n  a.example \t# why\r\n\u00a0b.example\u00a0\u200b\r\nbücher.example\tREJECT go away\r\n" +
	"x#y@c.example 550 5.7.1 no\r\n\"a #b\"@d.example reject\r\ne.example"

func TestFilesAsPeopleSaveThem(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(untidyList)
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{untidyList, "\ufeff" + untidyList, utf16} {
		f := newFixture(t)
		f.write("list", text)
		wantListed(t, byAddress(f.Addresses(list("file:list"))), "u@a.example", "u@b.example", "u@xn--bcher-kva.example",
			"x#y@c.example", `"a #b"@d.example`, "u@e.example", "!u@c.example")
		f.wantErrors("")
	}
}

var badEntries = []struct {
	kind       kind
	text, hint string
}{
	{kindDomains, "", "it is empty"},
	{kindDomains, "*.example.org", `write ".example.org" for the subdomains, and "example.org" for the domain itself`},
	{kindHelos, "*.example.org", `write ".example.org" for the subdomains, and "example.org" for the domain itself`},
	{kindDomains, "*", "wildcards are not read; name each entry"},
	{kindDomains, "ann@example.org", "it is an address; write the domain alone"},
	{kindDomains, "192.0.2.1", "it is an IP address or a network, which belongs in a list of networks"},
	{kindDomains, "192.0.2.1-9", "it is an IP address or a network, which belongs in a list of networks"},
	{kindDomains, "“example.org”", "remove the curly quotes"},
	{kindDomains, `"example.org",`, `write "example.org"`},
	{kindDomains, "a.example, b.example", "give each entry a line, or a string, of its own"},
	{kindDomains, "example.org#old", "put a space before the # of a comment"},
	{kindDomains, "exam\u200bple.org", "remove the invisible character U+200B"},
	{kindDomains, "example..org", `write a name such as "example.org", or ".example.org" for its subdomains`},
	{kindDomains, "cdb:/etc/postfix/hosted", `cdb: tables are not read; name the text file, as "file:/etc/postfix/hosted"`},
	{kindDomains, "proxy:memcache:/etc/q.cf", "memcache: tables are not read; a list takes entries, and sources such as file:PATH, redis:KEY and pgsql:FILE.cf"},
	{kindDomains, "fiel:hosted.txt", `unknown prefix "fiel"; did you mean "file"?`},
	{kindDomains, "File:hosted.txt", `write "file:hosted.txt"`},
	{kindDomains, "/etc/hosted", `to read a file, write "file:/etc/hosted"`},
	{kindAddresses, "@example.org", `write "example.org" for the whole domain`},
	{kindAddresses, "*@example.org", `write "example.org" for the whole domain`},
	{kindAddresses, "ann@*", `write "ann@" for that name in any domain`},
	{kindAddresses, "<ann@example.org>", `write "ann@example.org"`},
	{kindAddresses, "mailto:ann@example.org", `write "ann@example.org"`},
	{kindAddresses, "!ann@example.org", `a list has no exceptions; put an "accept" rule for them first`},
	{kindAddresses, `/^ann@/`, `a list has no regular expressions; name a file of them with regexp:, or use "matches" in a rule's condition`},
	{kindAddresses, "ann@.example.org", "write user@domain, domain, .domain, user@ or <>"},
	{kindAddresses, "\xff@example.org", "it is not UTF-8"},
	{kindNetworks, "192.0.2.1/24", `it has host bits set; write "192.0.2.0/24" for the network, or "192.0.2.1" for the host`},
	{kindNetworks, "::ffff:192.0.2.1/120", `it has host bits set; write "192.0.2.0/24" for the network, or "192.0.2.1" for the host`},
	{kindNetworks, "::ffff:192.0.2.0/24", "an IPv4-mapped network has a length from 96 to 128"},
	{kindNetworks, "192.0.2.0/33", "the length after the slash must be a number from 0 to 32"},
	{kindNetworks, "192.0.2.0/255.255.255.0", `write the mask as a length: "192.0.2.0/24"`},
	{kindNetworks, "192.168", `write "192.168.0.0/16"`},
	{kindNetworks, "192.0.2.*", `write "192.0.2.0/24"`},
	{kindNetworks, "192.0.2.1-192.0.2.9", "write a range as one or more CIDRs"},
	{kindNetworks, "192.0.2.1:25", `write "192.0.2.1", without the port`},
	{kindNetworks, "localhost", "names are not looked up; write the host's IP address"},
	{kindMixed, "192.0.2.300", `write an IP address or a CIDR, such as "192.0.2.0/24"`},
	{kindMixed, "@example.org", `write "example.org" for the whole domain`},
	{kindLogins, "*@example.org", "wildcards are not read; name each entry"},
	{kindLogins, "cdb:/etc/logins", `cdb: tables are not read; name the text file, as "file:/etc/logins"`},
	{kindLogins, "@ann", "put a login with such characters in double quotes"},
}

func TestBadEntries(t *testing.T) {
	for _, c := range badEntries {
		want := fmt.Sprintf("%q cannot be in a list of %s: %s", c.text, c.kind, c.hint)
		if _, err := parseEntry(c.kind, c.text); err == nil || err.Error() != want {
			t.Errorf("\n got %v\nwant %s", err, want)
		}
	}
}

func TestBadFiles(t *testing.T) {
	for text, want := range map[string]string{
		"a.example OK\nb.example\nc.example REJECT no": "list:3: this line says REJECT, but line 1 says OK: a list has one meaning, so split the file in two, or name it as access:FILE",
		"a.example 554 no\nb.example ok":               "list:2: this line says ok, but line 1 says 554: a list has one meaning, so split the file in two, or name it as access:FILE",
		"\na.example b.example":                        `list:2: "b.example" follows "a.example": write one entry a line, and # before a comment`,
		"a.example DUNNO":                              `list:1: DUNNO cannot be carried out: the rule that names a list gives all of its entries one action, so move "a.example" to another list, or name the file as access:FILE`,
		"a.example, b.example":                         `list:1: "a.example," cannot be in a list of domains: write "a.example"`,
		"a.example ; b.example":                        `list:1: ";" follows "a.example": write one entry a line, and # before a comment`,
		"file:other":                                   `list:1: "file:other" cannot be in a list of domains: only the configuration file can name another list`,
		"a.example\nb\xfccher.example":                 "list:2: the text is neither UTF-8 nor UTF-16; save the file as UTF-8",
	} {
		f := newFixture(t)
		f.write("list", text)
		f.Domains(list("file:list"))
		f.wantErrors(want)
	}
}

func TestErrorsOfOneFileAreCapped(t *testing.T) {
	f := newFixture(t)
	f.write("list", strings.Repeat(strings.Repeat("?", 5000)+"\n", 50))
	f.Domains(list("file:list"))
	got := f.errors()
	if len(f.problems.List()) != maxProblems || len(got) > 3000 || !strings.HasSuffix(got, "(and 40 more errors in this list)") {
		t.Errorf("got %s", got)
	}
}

func TestBadSources(t *testing.T) {
	f := newFixture(t)
	f.must(os.Mkdir(f.path("folder"), 0o700))
	f.must(unix.Mkfifo(f.path("pipe"), 0o600))
	f.Library = NewLibrary(Options{Dir: f.dir, Types: []source.Type{source.Redis(nil)}}, f.problems)
	if f.Domains(list("file:missing", "file:folder", "file:pipe", "file:", "redis:", "redis:hosted", "a b")).Contains("a.example") {
		t.Error("a list that failed to load matches")
	}
	f.wantErrors(`postern.toml:1: cannot read the list missing: no such file or directory
postern.toml:2: cannot read the list folder: it is not a regular file
postern.toml:3: cannot read the list pipe: it is not a regular file
postern.toml:4: file: needs a path after it
postern.toml:5: redis: needs a key after it
postern.toml:6: "redis:hosted" needs a [redis] section with a url
postern.toml:7: "a b" cannot be in a list of domains: give each entry a line, or a string, of its own`)
}

// FuzzListFile checks that a file is either refused or read whole, and that
// entries shared between kinds are those that each would have parsed.
func FuzzListFile(f *testing.F) {
	f.Add([]byte(untidyList))
	f.Add([]byte(virtualFile))
	f.Add([]byte("0.0-0.\n[192.0.2.1]\n"))
	f.Add([]byte("0.0-0."))
	for _, c := range badEntries {
		f.Add([]byte(c.text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var parsed version
		for k := range kindCount {
			e, problems := new(feed).parse(&source.Copy{Text: data}, k)
			if (e == nil) == (len(problems) == 0) || len(problems) > maxProblems {
				t.Fatalf("%s: entries %v, problems %v", k, e, problems)
			}
			for _, problem := range problems {
				if strings.ContainsAny(problem.Text, "\r\n\x1b") {
					t.Errorf("%s: %q is not one printable line", k, problem.Text)
				}
			}
			parsed[k] = e
		}
		for from, e := range parsed {
			for k, own := range parsed {
				var only version
				only[from] = e
				if shared := only.as(kind(k)); shared != nil &&
					(own == nil || own.len() != shared.len() || own.keys.text.String() != shared.keys.text.String()) {
					t.Errorf("%s are not the same as %s", kind(from), kind(k))
				}
			}
		}
	})
}

// FuzzEntry checks that an entry matches the value that it spells.
func FuzzEntry(f *testing.F) {
	for _, text := range []string{"Ann+x@Example.org.", `"a b"@bücher.example`, "<>", "abuse@", "[::1]", "192.0.2.1", "WIN$PC"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		l := NewLibrary(Options{Delimiters: "+"}, new(tomlfile.Problems))
		if text != trim(text) {
			return
		}
		if item, err := parseEntry(kindAddresses, text); err == nil && item.form == formMailbox && !l.Addresses(list(text)).Contains(address.Parse(text)) {
			t.Errorf("the address %q does not match itself", text)
		}
		if item, err := parseEntry(kindHelos, text); err == nil && !item.isPattern() && !l.Helos(list(text)).Contains(text) {
			t.Errorf("the HELO name %q does not match itself", text)
		}
	})
}
