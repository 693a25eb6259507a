package aliases_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/aliases"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/table"
	"github.com/postern/postern/internal/mail/address"
)

func list(texts ...string) (l tomlfile.List) {
	for _, text := range texts {
		l = append(l, tomlfile.Entry{Text: text})
	}
	return l
}

// load writes the files, in which DIR stands for their folder.
func load(t *testing.T, files map[string]string, tables ...string) (*aliases.Site, error) {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(strings.ReplaceAll(text, "DIR", dir)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var problems tomlfile.Problems
	l := table.NewLibrary(table.Options{Dir: dir, Types: append(source.Indexed(dir), source.Regexp(dir))}, &problems)
	return &aliases.Site{
		Tables: l.Aliases(list(tables...)), LocalDomains: l.Domains(list("example.org", "hosted.example", "all.example", "old.example", "moved.example")),
		NameDomains: l.Domains(list("example.org")), Hostname: "mx.example.org", Origin: func() string { return "example.org" }, Delimiters: "+",
	}, problems.Err()
}

const virtual = `hosted.example anything
sales@hosted.example   x@out.example
sales@hosted.example   second@out.example
info@hosted.example    bob
chain@hosted.example   link@hosted.example
link@hosted.example    sales@hosted.example
keep@hosted.example    keep@hosted.example,
   keep@out.example
both@hosted.example    bob@example.org y@out.example
ping@hosted.example    pong@hosted.example
pong@hosted.example    ping@hosted.example
tag+home@hosted.example bob@example.org
tag@hosted.example     tag@out.example
pass@hosted.example    tag@hosted.example
grow@hosted.example    grow+more@hosted.example
cron@hosted.example    root@localhost
at@hosted.example      root@localhost.example.org
far@hosted.example     root@localhost.out.example
route@hosted.example   x%out.example@example.org
peek@hosted.example    :include:DIR/local
admin@example.org      admin@example.org
@all.example           rest@out.example
real@all.example       real@all.example
@old.example           @hosted.example
@moved.example         %1@out.example
gone@moved.example     error:nouser No such user, sorry@out.example
`

const system = `# See man 5 aliases
postmaster:    root
root:admin
Admin : "Ann, the admin" <ann@out.example>
first.last: bob (was, once, x@out.example)
team: bob,
# on leave
	carol, dora@out.example
self: self, self@out.example
raw: \root
pipe: "|/usr/bin/filter -f a@out.example,b@out.example"
bare: |/usr/bin/filter a@out.example
file: /var/mail/archive
note: bob # x@out.example
dead: :fail: Write to us, at x@out.example
hole::blackhole:
"two words": x@out.example
empty:
inside: :include:DIR/local
outside: :include:DIR/nested
lost: :include:/no/such/list
`

func TestFollow(t *testing.T) {
	for form, spell := range map[string]func(string) string{
		"plain":   func(text string) string { return text },
		"Windows": func(text string) string { return "\uFEFF" + strings.ReplaceAll(strings.TrimSpace(text), "\n", "\r\n") },
	} {
		site, err := load(t, map[string]string{
			"virtual": spell(virtual), "aliases": spell(system), "patterns": `/^old-(.*)@hosted\.example$/ $1@out.example`,
			"local": spell("# x@out.example\nbob\ncarol, :include:DIR/local\n"), "nested": spell("bob\n:include:DIR/more\n"), "more": spell("m@out.example\n"),
		}, "hash:virtual", "regexp:patterns", "file:aliases")
		if err != nil {
			t.Fatal(err)
		}
		for to, want := range map[string]string{
			"nobody@hosted.example":     "stays",
			"Sales@Hosted.example":      "x@out.example",
			"sales+a@hosted.example":    "x+a@out.example",
			"info@hosted.example":       "stays",
			"chain@hosted.example":      "x@out.example",
			"keep@hosted.example":       "keep@out.example stays",
			"both@hosted.example":       "y@out.example stays",
			"ping@hosted.example":       "stays",
			"tag+home@hosted.example":   "stays",
			"pass+home@hosted.example":  "stays",
			"pass@hosted.example":       "tag@out.example",
			"grow@hosted.example":       "stays",
			"cron@hosted.example":       "ann@out.example",
			"at@hosted.example":         "ann@out.example",
			"far@hosted.example":        "root@localhost.out.example",
			"route@hosted.example":      "x%out.example@example.org",
			"peek@hosted.example":       "(not followed: only a file like /etc/aliases can include another) stays",
			"old-ann@hosted.example":    "ann@out.example",
			"postmaster@hosted.example": "stays",
			"any@all.example":           "rest@out.example",
			"real@all.example":          "stays",
			"sales@old.example":         "x@out.example",
			"bob@old.example":           "stays",
			"ann@moved.example":         "ann@out.example",
			"gone@moved.example":        "stays",

			"postmaster":              "ann@out.example",
			"root+tag@example.org":    "ann@out.example",
			"first.last@example.org":  "stays",
			"team@example.org":        "dora@out.example stays",
			"self@example.org":        "self@out.example stays",
			"raw@example.org":         "stays",
			"pipe@example.org":        "stays",
			"bare@example.org":        "stays",
			"file@example.org":        "stays",
			"note@example.org":        "stays",
			"dead@example.org":        "stays",
			"hole@example.org":        "stays",
			`"two words"@example.org`: "x@out.example",
			"empty@example.org":       "stays",
			"inside@example.org":      "stays",
			"outside@example.org":     "m@out.example stays",
			"lost@example.org":        "(not followed: stat /no/such/list: no such file or directory) stays",
		} {
			reach := site.Follow(t.Context(), address.Parse(to))
			words := reach.Exit[max(0, len(reach.Exit)-1):]
			if reach.Stays {
				words = append(words, "stays")
			}
			if got := strings.Join(words, " "); got != want || reach.Err != nil {
				t.Errorf("%s, %s: got %q (%+v), want %q", form, to, got, reach, want)
			}
		}
	}
}

func TestAChainTooLongToFollowCountsAsForwarded(t *testing.T) {
	var chain strings.Builder
	for i := range 1100 {
		fmt.Fprintf(&chain, "a%d: a%d\n", i, i+1)
	}
	site, _ := load(t, map[string]string{"aliases": chain.String()}, "file:aliases")
	for name, leaves := range map[string]bool{"a0": true, "a200": false} {
		if reach := site.Follow(t.Context(), address.Parse(name)); reach.Leaves() != leaves || !reach.Stays {
			t.Errorf("%s: %+v", name, reach)
		}
	}
}

func TestWhatPostaliasPassesOverIsPassedOver(t *testing.T) {
	const text = "# J\xfcrgen\n stray: x@out.example\nalone\n: x\nj\xfc: bob\nroot: J\xfc <j@out.example>\n"
	for _, source := range []string{"file:aliases", "hash:aliases"} {
		site, err := load(t, map[string]string{"aliases": text, "patterns": "# J\xfcrgen\n/^old@/ root\n"}, source, "regexp:patterns")
		if err != nil {
			t.Fatal(err)
		}
		for name, leaves := range map[string]bool{"root": true, "old": true, "alone": false, "stray": false} {
			if reach := site.Follow(t.Context(), address.Parse(name)); reach.Leaves() != leaves {
				t.Errorf("%s, %s: %+v", source, name, reach)
			}
		}
	}
}

func TestWhatIsNoTableIsRefused(t *testing.T) {
	_, err := load(t, map[string]string{"aliases": "root: bob\nann: \x00\n"}, "file:aliases", "/etc/aliases")
	for _, want := range []string{`aliases:2: there is a NUL byte`, `"/etc/aliases" is not a table`} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
