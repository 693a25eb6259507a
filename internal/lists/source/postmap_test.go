package source_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"github.com/postern/postern/internal/testkit/postmaptest"
)

// dice makes random files and keys.
type dice struct{ *rand.Rand }

func (d dice) pick(choices ...string) string { return choices[d.IntN(len(choices))] }

func (d dice) some(most int, one func() string) string {
	var text string
	for range 1 + d.IntN(most) {
		text += one()
	}
	return text
}

// file nests lines in if and endif. Each result is told from the others by its number.
func (d dice) file(pattern func() string, rule func(result string) string) string {
	var text strings.Builder
	depth := 0
	for n := range 3 + d.IntN(8) {
		switch roll := d.IntN(10); {
		case roll == 0:
			depth++
			fmt.Fprintf(&text, "%s %s%s\n", d.pick("if", "IF"), d.pick("", "!", "! "), pattern())
		case roll == 1 && depth > 0:
			depth--
			text.WriteString("endif\n")
		default:
			text.WriteString(rule(fmt.Sprintf("%sR%d%s", d.pick(" ", "\t", "\n  ", "\n# note\n\n\t"), n, d.pick("", " two  words ", " # no comment", "\n more"))) + "\n")
		}
	}
	return text.String() + strings.Repeat("endif\n", depth)
}

// syntax is the parts that expressions are made of.
type syntax struct {
	atoms, anchors, repeats, flags []string
	open, close, or                string
}

var (
	sharedAtoms = []string{"a", "a", "b", "B", "1", "@", "-", `\.`, ".", ".", "é", " ", `\/`, `\w`, `\W`, `\s`, `\S`, `\*`, `\$`, `\\`, "]", "[ab]", "[^a]", "[a-b1]",
		"[]a]", "[^]@]", "[a-]", "[[:digit:]]", "[[:upper:].]", "[^[:alpha:]]", `[\.]`, "[A-z]", "[é]", "[!-9]", "[a[]"}
	extended = syntax{
		atoms: append([]string{`\+`, `\(`, `\{`, "}", `[\w]`, `[a\]`, "[[.-.]a]", "[[=a=]]"}, sharedAtoms...), anchors: []string{"^", "$", `\b`, "\\`", `\'`},
		repeats: []string{"*", "+", "?", "{2}", "{1,2}", "{,2}", "{2,}", "+?", "*?", "{1}{2}"}, flags: []string{"", "", "i", "m", "ii"}, open: "(", close: ")", or: "|",
	}
	basic = syntax{
		atoms: append([]string{"+", "(", "{", "?", "|"}, sharedAtoms...), anchors: []string{"^", "$"},
		repeats: []string{"*", `\+`, `\?`, `\{2\}`, `\{1,2\}`}, flags: []string{"x", "xi"}, open: `\(`, close: `\)`, or: `\|`,
	}
	perl = syntax{
		atoms:   append([]string{`\d`, `\D`, `\h`, `\N`, `\+`, `[\w-]`, `[\s\]]`, `[^\x00-\x7f]`, `\xc3`, `\Qa.+\E`, "(?:a|b1)", "(?-i:B)", `[\h1]`}, sharedAtoms...),
		anchors: []string{"^", "$", `\b`, `\B`, `\A`, `\z`, `\Z`, "(?#note)"}, repeats: []string{"*", "+", "?", "{2}", "{1,2}", "{2,}", "+?", "*?", "??"},
		flags: []string{"", "", "i", "m", "s", "x", "A", "U", "E", "iU"}, open: "(", close: ")", or: "|",
	}
)

// sequence has no groups. A space is not repeated, since the flag x drops it.
func (d dice) sequence(s syntax) string {
	return d.some(3, func() string {
		atom := d.pick(s.atoms...)
		if d.IntN(3) == 0 && atom != " " {
			return atom + d.pick(s.repeats...)
		}
		return atom
	})
}

// pattern has one group.
func (d dice) pattern(s syntax) string {
	maybe := func(text string) string { return d.pick("", "", text) }
	group := s.open + d.sequence(s) + maybe(s.or+d.sequence(s)) + s.close
	delimiter := d.pick("/", "/", "%", "~")
	return delimiter + maybe(d.pick(s.anchors...)) + maybe(d.sequence(s)) + group + maybe(d.sequence(s)) + maybe(d.pick(s.anchors...)) + delimiter + d.pick(s.flags...)
}

func (d dice) patternFile(s syntax, hasOldForm bool) string {
	return d.file(func() string { return d.pattern(s) }, func(result string) string {
		switch roll := d.IntN(12); {
		case roll == 0:
			return "!" + d.pattern(s) + result
		case roll == 1 && hasOldForm:
			return d.pattern(s) + "!" + d.pattern(s) + result
		default:
			return d.pattern(s) + result + d.pick("", " $$", " <$1>", " ${1}x", " $(1)$$1")
		}
	})
}

func (d dice) word() string {
	return d.some(7, func() string {
		return d.pick("a", "a", "A", "b", "B", "1", "@", ".", "-", "_", "é", " ", "/", `\`, "]", "+", "(", "w", "*", "$")
	})
}

func (d dice) ip() netip.Addr {
	part := func() string { return d.pick("0", "1", "2", "128", "255") }
	if d.IntN(3) == 0 {
		return netip.MustParseAddr(d.pick("2001:db8:"+part()+"::"+part(), "::ffff:10.0.0."+part(), "::"+part()))
	}
	return netip.MustParseAddr(d.pick("10.", "192.") + part() + "." + part() + "." + part())
}

func (d dice) network() string {
	ip := d.ip()
	network, _ := ip.Prefix(d.IntN(ip.BitLen() + 1))
	return d.pick(ip.String(), "["+ip.String()+"]", network.String(), network.String(), "["+network.String()+"]",
		fmt.Sprintf("[%s]/%d", strings.ToUpper(network.Addr().StringExpanded()), network.Bits()))
}

func TestAnswersAreThoseOfPostmap(t *testing.T) {
	postmap := postmaptest.New(t, "smtputf8_enable = no") // or a group that ends within a character is an error
	for _, c := range []struct {
		name, prefix string
		file, key    func(dice) string
	}{
		{"extended", "regexp:", func(d dice) string { return d.patternFile(extended, true) }, dice.word},
		{"basic", "regexp:", func(d dice) string { return d.patternFile(basic, true) }, dice.word},
		{"perl", "pcre:", func(d dice) string { return d.patternFile(perl, false) }, dice.word},
		{"networks", "cidr:", func(d dice) string {
			return d.file(d.network, func(result string) string { return d.pick("", "", "", "", "!", "!!") + d.network() + result })
		}, func(d dice) string {
			ip := d.ip()
			return d.pick(ip.String(), ip.String(), ip.StringExpanded(), d.pick("["+ip.String()+"]", "10.0", "010.0.0.1", "::1%lo", "mx.example"))
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			const files, keysEach = 60, 60
			path, found := filepath.Join(t.TempDir(), "table"), 0
			for seed := range uint64(files) {
				d := dice{rand.New(rand.NewPCG(seed, 0))}
				text, keys := c.file(d), make([]string, keysEach)
				for i := range keys {
					keys[i] = c.key(d)
				}
				postmaptest.WriteFile(t, path, text)
				wanted := askPostmap(t, postmap, c.prefix+path, keys)
				table, err := open(c.prefix, text)
				if err != nil {
					t.Fatalf("seed %d: %v\n%s", seed, err, text)
				}
				for _, key := range keys {
					got, _, err := table.Lookup(t.Context(), key)
					if got != wanted[key] || err != nil {
						t.Errorf("seed %d: %q gives %q, %v; postmap gives %q\n%s", seed, key, got, err, wanted[key], text)
						break
					}
				}
				found += len(wanted)
			}
			if found < files*keysEach/10 {
				t.Errorf("only %d keys were found, which proves little", found)
			}
		})
	}
}

// askPostmap gives the results of the keys that are found.
func askPostmap(t *testing.T, postmap *postmaptest.Postmap, table string, keys []string) map[string]string {
	t.Helper()
	var warnings strings.Builder
	cmd := postmap.Command("-q", "-", table)
	cmd.Stdin, cmd.Stderr = strings.NewReader(strings.Join(keys, "\n")+"\n"), &warnings
	out, err := cmd.Output()
	if warnings.Len() > 0 || err != nil && cmd.ProcessState.ExitCode() != 1 { // 1 if nothing is found
		t.Fatalf("postmap: %v\n%s", err, &warnings)
	}
	results := map[string]string{}
	for line := range strings.Lines(string(out)) {
		key, result, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
		results[key] = result
	}
	return results
}
