package tomlfile

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

type testSecrets struct {
	Where
	URL     string            `toml:"url" secret:"true"`
	Headers map[string]string `toml:"headers" secret:"true"`
	Name    string            `toml:"name"`
}

// parseSecrets reads text in a folder whose file "s" holds content.
func parseSecrets(t testing.TB, text, content string) (file testSecrets, p *Problems, errors string) {
	dir, p := t.TempDir(), new(Problems)
	if err := os.WriteFile(filepath.Join(dir, "s"), []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	Parse(filepath.Join(dir, "p.toml"), []byte(text), &file, p)
	if p.Err() != nil {
		errors = strings.ReplaceAll(p.Err().Error(), dir+"/", "")
	}
	return file, p, errors
}

func TestASecretReadsTheSameHoweverItIsSaved(t *testing.T) {
	for _, content := range []string{"a #b", "a #b\n", "a #b\r\n", "\uFEFFa #b\r\n\r\n", "\n a #b\t\n", "\xff\xfea\x00 \x00#\x00b\x00\r\x00\n\x00"} {
		t.Setenv("TOKEN", "c\n")
		file, _, errors := parseSecrets(t, "url = { file = 's' }\nheaders = { A.file = 's', B.env = 'TOKEN', file = 's' }", content)
		expect(t, fmt.Sprintf("%q", content), []any{errors, file.URL, file.Headers, len(file.Secrets())},
			[]any{"", "a #b", map[string]string{"A": "a #b", "B": "c", "file": "s"}, 3})
	}
}

func TestAnUnusableSecretNamesItsLineAndNotItsValue(t *testing.T) {
	t.Setenv("BLANK", " ")
	const form = `write text in quotes, { file = "PATH" } or { env = "NAME" }`
	for _, c := range []struct{ value, content, want string }{
		{"{ file = 'gone' }", "", "cannot read the secret in gone: no such file or directory"},
		{"{ file = 's' }", "\r\n", "cannot read the secret in s: it is empty"},
		{"{ file = 's' }", "hush\nhush", "cannot read the secret in s: it has more than one line, and must hold only the value"},
		{"{ file = 's' }", "hush\xff", "cannot read the secret in s: line 1: the text is neither UTF-8 nor UTF-16; save the file as UTF-8"},
		{"{ file = 's' }", strings.Repeat("hush", 20000), "cannot read the secret in s: it is larger than 64 KB"},
		{"{ file = '/' }", "", "cannot read the secret in /: it is a folder"},
		{"{ file = '/dev/null' }", "", "cannot read the secret in /dev/null: it is not an ordinary file"},
		{"{ file = 'redis://:hush@db' }", "", "file must name the file that holds the URL"},
		{"{ env = 'BLANK' }", "", "cannot use the environment variable BLANK: it is empty"},
		{"{ env = 'NEVER_SET' }", "", "the environment variable NEVER_SET is not set; a command in a shell, or under sudo, does not have the service's variables"},
		{"{ env = '$hush' }", "", "env must be the name of a variable: letters, digits and _, without a $"},
		{"{}", "", form},
		{"{ file = 1 }", "", form},
		{"{ path = 's' }", "hush", form},
		{"{ file = 's', env = 'PATH' }", "hush", form},
	} {
		file, _, errors := parseSecrets(t, "\nurl = "+c.value, c.content)
		expect(t, c.value, []string{errors, file.URL}, []string{"p.toml:2: url: " + c.want, ""})
	}
}

func TestOnlyAMarkedKeyTakesASecret(t *testing.T) {
	_, _, errors := parseSecrets(t, "name = { file = 's' }", "hush")
	expect(t, "the error", errors, "p.toml:1: name must be text in quotes, not a table")
}

func TestAnUnreadSecretIsOneProblemThatCanBeExcused(t *testing.T) {
	file, p, _ := parseSecrets(t, "url.file = 'gone'\nheaders.A.file = 'gone'", "")
	p.Addf(file.At("url"), "that is no URL")
	expect(t, "problems", len(p.List()), 2)
	p.ExcuseSecretsBut("url")
	if left := p.List(); len(left) != 1 || !strings.HasPrefix(left[0].Text, "url: cannot read") {
		t.Errorf("got %v", left)
	}
}

func TestSchemaTakesASecret(t *testing.T) {
	text, err := Schema(testSecrets{}, nil)
	var root struct {
		Properties map[string]struct {
			AnyOf                []*schema
			AdditionalProperties schema
		}
	}
	if err != nil || json.Unmarshal(text, &root) != nil {
		t.Fatalf("%v: %s", err, text)
	}
	for _, forms := range [][]*schema{root.Properties["url"].AnyOf, root.Properties["headers"].AdditionalProperties.AnyOf} {
		var got []string
		for _, form := range forms {
			got = append(got, fmt.Sprint(form.Type, form.Required))
		}
		expect(t, "forms", got, []string{"string[]", "object[file]", "object[env]"})
	}
	expect(t, "forms of name", len(root.Properties["name"].AnyOf), 0)
}
