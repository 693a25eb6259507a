package tomlfile

import (
	"fmt"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"

	"github.com/postern/postern/internal/conf/textfile"
)

// In awkward, each whole number is that of its own line.
const awkward = `a = 1 # [[not]] = "a table
"b.c" . 'd]' = 2
"\u0065\"" = 3
text = """
[[x]]
y = 0 \""" ""\
"""""
raw = '''
''\'''
when = 2026-01-01 10:00:00Z # ]
list = [ 11, # ,
  "]\\", '#', "", '',

  14, [14,
  15], { k = 15 },
]
[[x]]
y = 18
[[x.z]]
y = 20
[[ x . "z" ]]
y = 22
[x.z.t]
y = 24
[[x]]
inline = [{ y = 26, u.v = 26 },
  { y = 27, w = [
    28] }, {},
]
[[x.z]]
y = 31
[p.q]
y = 33
[p]
"" = 35
spread = {
  y = 37, # }
}
`

func TestLines(t *testing.T) {
	var p Problems
	root := parse("f", awkward, &p)
	if root == nil {
		t.Fatal(p.Err())
	}
	numbers := 0
	var walk func(*node)
	walk = func(n *node) {
		if line, ok := n.value.(int64); ok {
			numbers++
			expect(t, "the line of "+n.name(), n.pos.Line, int(line))
		}
		for _, item := range n.items {
			walk(item)
		}
		for _, field := range n.fields {
			walk(field)
		}
	}
	walk(root)
	expect(t, "the count of numbers", numbers, 20)

	x := root.fields["x"].items
	tables := []*node{x[0], x[0].fields["z"].items[1], x[1], x[1].fields["inline"].items[1], root.fields["p"]}
	for i, line := range []int{17, 21, 25, 27, 34} {
		expect(t, "the line of "+tables[i].header(), tables[i].pos.Line, line)
	}
}

// plain turns our tree and the library's into values that print alike.
func plain(v any) any {
	switch v := v.(type) {
	case *node:
		return [...]func() any{
			scalar: func() any { return v.value },
			array:  func() any { return plainList(v.items) },
			table:  func() any { return plainMap(v.fields) },
		}[v.shape]()
	case []any:
		return plainList(v)
	case []map[string]any:
		return plainList(v)
	case map[string]any:
		return plainMap(v)
	}
	return v
}

func plainList[T any](items []T) (list []any) {
	for _, item := range items {
		list = append(list, plain(item))
	}
	return list
}

func plainMap[T any](fields map[string]T) map[string]any {
	m := map[string]any{}
	for key, field := range fields {
		m[key] = plain(field)
	}
	return m
}

// FuzzParse checks that the locator sees the very tree that the library does.
func FuzzParse(f *testing.F) {
	f.Add([]byte(awkward))
	f.Add([]byte(manyBlocks(2)))
	f.Add([]byte("\xff\xfe\xff\xfe"))
	f.Add([]byte("aliases = { a = ['b'] }\nrule.limit = { per = '1h' }\nsize = '1MB'\n[check.a]\ntype = “b”"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var p Problems
		Parse("f", data, &testFile{}, &p)
		text, err := textfile.Decode(data)
		if err != nil {
			return
		}
		for _, problem := range p.List() {
			if problem.Pos.Line < 1 || problem.Pos.Line > 1+strings.Count(text, "\n") {
				t.Errorf("no such line: %v", problem)
			}
		}
		if root := parse("f", text, &p); root != nil {
			var want map[string]any
			if _, err := toml.Decode(text, &want); err != nil {
				t.Fatal(err)
			}
			expect(t, "the tree", fmt.Sprintf("%q", plain(root)), fmt.Sprintf("%q", plain(want)))
		}
	})
}

func manyBlocks(n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, "[[destination]]\n[[destination.rule]]\nname = 'r%d'\nsender = ['a%[1]d.example', 'b.example']\naction = 'reject'\n", i)
	}
	return text.String()
}

func BenchmarkParse(b *testing.B) {
	for _, n := range []int{1000, 10000} {
		text := manyBlocks(n)
		b.Run(fmt.Sprint(n, " blocks"), func(b *testing.B) {
			for b.Loop() {
				expect(b, "the last line", mustParse(b, text).Blocks[n-1].Rules[0].At("action").Line, 5*n)
			}
		})
	}
}

// The library's own tree loses the second rule's name.
func TestOneBlockDoesNotColourTheNext(t *testing.T) {
	file := mustParse(t, "[[destination]]\nrule = []\n[[destination]]\nrule.name = 'a'\nrule.action = 'reject'")
	expect(t, "the name", file.Blocks[1].Rules[0].Name, "a")
}
