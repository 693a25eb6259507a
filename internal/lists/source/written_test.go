package source_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/lists/source"
)

func open(prefix, text string) (source.Table, error) {
	types := map[string]source.Type{"regexp:": source.Regexp(""), "pcre:": source.PCRE(""), "cidr:": source.CIDR(""), "access:": source.AccessFile("", "+")}
	return source.OpenText(types[prefix], text)
}

var faultyFiles = []struct{ prefix, text, want string }{
	{"regexp:", "# note\n  /a/ OK", "line 2: an indented line continues"},
	{"regexp:", "example.org OK", "line 1: a line must begin with a pattern"},
	{"regexp:", "/a OK", `line 1: the pattern begins with "/", and no second one`},
	{"regexp:", "/a/b/ OK", `"b/" follows the pattern, but its flags can be only "imx"; write \/ for a /`},
	{"regexp:", "/a/s OK", `"s" follows the pattern`},
	{"regexp:", "!", "the pattern is missing"},
	{"regexp:", `/\d+/ OK`, `POSIX has no \d`},
	{"regexp:", `/(a)\1/ OK`, "no back-references"},
	{"regexp:", `/\<a/ OK`, `write \b`},
	{"regexp:", "/(?:a)/ OK", "nothing before ? to repeat"},
	{"regexp:", "/*.example/ OK", "nothing before * to repeat"},
	{"regexp:", "/a{x}/ OK", "a { must begin a count"},
	{"regexp:", "/(a/ OK", "a ( is not closed"},
	{"regexp:", "/[a/ OK", "a [ is not closed"},
	{"regexp:", "/[z-a]/ OK", "invalid character class range"},
	{"regexp:", "/a/ $1", "the pattern has no such group"},
	{"regexp:", "!/(a)/ $1", "a pattern after ! matches no text"},
	{"regexp:", "/(a)/ $1x", "write $1 or ${1}"},
	{"regexp:", "if /a/\n  /b/ OK\nendif", "line 1: text follows the pattern of an if; do not indent"},
	{"regexp:", "/a/ OK\nif /a/\n/b/ OK", "line 2: this if has no endif"},
	{"regexp:", "/a/ OK\nendif", "line 2: this endif has no if"},
	{"pcre:", "/a/ OK\n/^(?!owner-)/ OK", "line 2: the pattern /^(?!owner-)/ cannot be used: there is no lookahead"},
	{"pcre:", "/(?<!a)b/ OK", "no lookahead or lookbehind"},
	{"pcre:", `/(a)\1/ OK`, "no back-references"},
	{"pcre:", "/a++/ OK", `invalid nested repetition operator: "++"`},
	{"pcre:", "/a)(b/A OK", "unexpected )"},
	{"cidr:", "192.0.2.0/24", "no result follows"},
	{"cidr:", "192.0.2.1/24 OK", `write "192.0.2.0/24" for the network`},
	{"cidr:", "192.0.2.0/33 OK", "a number from 0 to 32"},
	{"cidr:", "192.0.2 OK", "is not an IP address"},
	{"cidr:", "if ::/0\n ::1 OK\nendif", "do not indent"},
	{"access:", "a.example OK\nb.example", `line 2: no action follows "b.example"`},
	{"access:", "a.example OK\n\x00", "line 2: there is a NUL byte"},
}

func TestFaultyFiles(t *testing.T) {
	for _, c := range faultyFiles {
		if _, err := open(c.prefix, c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s%q: got %v, want %s", c.prefix, c.text, err, c.want)
		}
	}
}

func TestFilesAsWindowsSavesThem(t *testing.T) {
	for prefix, key := range map[string]string{"regexp:": "/^192/", "pcre:": `/^\d/`, "cidr:": "192.0.2.0/24", "access:": "192.0"} {
		table, err := open(prefix, "\ufeff"+key+" REJECT\r\n# note\r\n go away ")
		if err != nil {
			t.Fatal(err)
		}
		if got, _, _ := table.Lookup(t.Context(), "192.0.2.1"); got != "REJECT go away" {
			t.Errorf("%s gives %q", prefix, got)
		}
	}
}

func FuzzPostfixFiles(f *testing.F) {
	for _, c := range faultyFiles {
		f.Add(c.text, "a@192.0.2.1")
	}
	f.Add("if !/b/x\n/^([[:alpha:]]{1,2})é/!/c/ ${1}$$\nendif", "aé")
	f.Add("![::1]/128 OK\n\"a b\"@c OK", "::2")
	f.Fuzz(func(t *testing.T, text, key string) {
		for _, prefix := range []string{"regexp:", "pcre:", "cidr:", "access:"} {
			table, err := open(prefix, text)
			if err == nil {
				_, _, err = table.Lookup(t.Context(), key)
			}
			if placed, ok := errors.AsType[*textfile.Error](err); err != nil && (!ok || placed.Line < 1) {
				t.Errorf("%s gives an error without a line: %v", prefix, err)
			}
		}
	})
}
