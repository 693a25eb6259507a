package bootstrap

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/host/setup"
)

// A reference is a source in the policy that reads what Postfix reads, so that it
// cannot go stale. These are the types that Postern reads under Postfix's own name.
var (
	serverTables  = []string{"ldap", "mysql", "pgsql", "sqlite"}
	patternTables = []string{"pcre", "regexp"}
	textTables    = []string{"btree", "hash", "lmdb", "texthash"}
)

// splitSource gives a file's type as "file".
func splitSource(text string) (kind, path string) {
	if strings.HasPrefix(text, "/") {
		return "file", text
	}
	kind, path, _ = strings.Cut(strings.TrimPrefix(text, "proxy:"), ":")
	return kind, path
}

// textReference names the text of a file or an indexed table, if that holds what
// Postfix goes by today.
func (pf *postfix) textReference(from pattern) (string, error) {
	kind, path := splitSource(from.text)
	switch {
	case from.err != nil:
		return "", from.err
	case kind == "file" && slices.ContainsFunc(from.inner, func(p pattern) bool { return p.negated || p.isSource }):
		return "", errors.New("it has exceptions, or names other files or tables")
	case kind == "file":
		return "file:" + path, nil
	case !slices.Contains(indexed, kind) || !strings.HasPrefix(path, "/"):
		return "", fmt.Errorf("this list cannot take a table of type %s", kind)
	}
	written, err := pf.keys("texthash:" + path)
	if err != nil {
		return "", fmt.Errorf("its text cannot be read: %w", err)
	}
	var built []string
	for _, key := range from.inner {
		built = append(built, key.text)
	}
	if !slices.Equal(slices.Sorted(slices.Values(written)), slices.Sorted(slices.Values(built))) {
		return "", errors.New("its text has other keys than what postmap last built")
	}
	if !slices.Contains(textTables, kind) {
		kind = "texthash"
	}
	return kind + ":" + path, nil
}

// tableReference names a table that cannot be listed.
func tableReference(text string) (string, error) {
	kind, path := splitSource(text)
	switch {
	case strings.HasPrefix(path, "/"):
		return kind + ":" + path, nil
	case slices.Contains(serverTables, kind) && !strings.HasPrefix(path, "."):
		return "", fmt.Errorf("its settings are parameters of main.cf, where Postern cannot read them; "+
			"move each %[1]s_NAME to a file as NAME, and write %[2]s:/etc/postfix/%[1]s.cf", path, kind)
	default:
		return "", fmt.Errorf("Postern reads it only from a file that is named by its whole path, as in %s:/etc/postfix/domains", kind) //nolint:staticcheck // a name
	}
}

// refer tries source as the policy's key, and keeps the path of its file if it will do.
func (p *Plan) refer(key, source string) error {
	const name = "policy"
	s, err := setup.Parse(name, []byte(key+" = "+strconv.Quote(source)), setup.Options{ReadOnly: true})
	if err != nil {
		first, _, _ := strings.Cut(err.Error(), "\n")
		return errors.New(strings.TrimPrefix(strings.TrimPrefix(first, name+":1: "), source+": "))
	}
	defer func() { _ = s.Close() }()
	for _, fault := range s.Lists.Faults() {
		if !fault.AtServer { // a server may be back by the time that mail comes
			return fault.Err
		}
	}
	if absent := s.Lists.AbsentSources(); len(absent) > 0 {
		return errors.New(strings.TrimPrefix(absent[0].Text, source+": "))
	}
	p.addFile(source)
	return nil
}

func (p *Plan) addFile(source string) {
	if _, path := splitSource(source); !slices.Contains(p.Files, path) {
		p.Files = append(p.Files, path)
	}
}

// noteCopy warns that the policy will not follow a file or table as Postfix does.
func (p *Plan) noteCopy(setting string, from pattern, key string, why error) {
	if !strings.HasPrefix(from.text, "inline:") {
		p.note("%s: %s was copied as it is today, so what you change in it must be changed in %s too. The policy cannot name it: %v.", setting, from.text, key, why)
	}
}

var errAfterException = errors.New("it is an exception or comes after one, and Postern's lists have none")
