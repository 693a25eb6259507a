package tomlfile

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/textfile"
)

const maxSecretSize = 64 << 10

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// Secret is a value that the file does not hold itself. A key whose field has the tag
// secret:"true" takes { file = "PATH" } or { env = "NAME" } in the place of text. The
// code that reads such a field must never show its value.
type Secret struct {
	Text string      // "" if it could not be read
	File string      // "" if it is from the environment
	Info fs.FileInfo // of File just before it was read; nil if that is missing
}

// Secrets returns those that decoding has met so far, in the table and below it.
func (w Where) Secrets() []Secret {
	if w.table == nil {
		return nil
	}
	return w.table.secrets()
}

func (n *node) secrets() (all []Secret) {
	if n.secret != nil {
		return []Secret{*n.secret}
	}
	for _, item := range n.items {
		all = append(all, item.secrets()...)
	}
	for _, key := range slices.Sorted(maps.Keys(n.fields)) {
		all = append(all, n.fields[key].secrets()...)
	}
	return all
}

// withSecrets returns n as if its secrets were written out. It is to be decoded
// into t, which is text or a map of texts.
func (d *decoder) withSecrets(n *node, t reflect.Type) *node {
	if n.shape != table {
		return n
	}
	written := *n
	switch t.Kind() {
	case reflect.Map:
		written.fields = map[string]*node{}
		for key, child := range n.fields {
			written.fields[key] = d.withSecrets(child, t.Elem())
		}
	case reflect.String:
		secret, err := readSecret(n)
		if err != nil {
			d.problems.unread = append(d.problems.unread, unreadSecret{n.name(), Problem{n.pos, n.name() + ": " + err.Error()}})
		}
		n.secret = &secret
		written.shape, written.value, written.fields = scalar, secret.Text, nil
	}
	return &written
}

func readSecret(n *node) (s Secret, err error) {
	reference := Table{Where{n}}
	file, variable := reference.String("file"), reference.String("env")
	switch {
	case len(n.fields) != 1 || file == "" && variable == "":
		err = errors.New(`write text in quotes, { file = "PATH" } or { env = "NAME" }`)
	case variable != "":
		s.Text, err = secretInEnvironment(variable)
	case strings.Contains(file, "://"): // not repeated, since it is likely the secret itself
		err = errors.New("file must name the file that holds the URL")
	default:
		s.File = n.pos.Resolve(file)
		s.Info, err = os.Stat(s.File)
		if err == nil {
			s.Text, err = secretInFile(s.File, s.Info)
		}
		if err != nil {
			err = fmt.Errorf("cannot read the secret in %s: %w", s.File, withoutPath(err))
		}
	}
	return s, err
}

func secretInEnvironment(name string) (string, error) {
	if !variableName.MatchString(name) { // not repeated, since it may be the secret itself
		return "", errors.New("env must be the name of a variable: letters, digits and _, without a $")
	}
	value, isSet := os.LookupEnv(name)
	if !isSet {
		return "", fmt.Errorf("the environment variable %s is not set; a command in a shell, or under sudo, does not have the service's variables", name)
	}
	text, err := oneLine([]byte(value))
	if err != nil {
		return "", fmt.Errorf("cannot use the environment variable %s: %w", name, err)
	}
	return text, nil
}

func secretInFile(path string, info fs.FileInfo) (string, error) {
	switch {
	case info.IsDir(): // what Docker mounts in the place of a file that is missing
		return "", errors.New("it is a folder")
	case !info.Mode().IsRegular(): // a pipe would hold up a reload for ever
		return "", errors.New("it is not an ordinary file")
	case info.Size() > maxSecretSize:
		return "", fmt.Errorf("it is larger than %d KB", maxSecretSize>>10)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	return oneLine(data)
}

func oneLine(data []byte) (string, error) {
	text, err := textfile.Decode(data)
	text = strings.TrimSpace(text)
	switch {
	case err != nil:
		return "", err
	case text == "":
		return "", errors.New("it is empty")
	case strings.Contains(text, "\n"):
		return "", errors.New("it has more than one line, and must hold only the value")
	}
	return text, nil
}

// secretSchema describes a key that takes text or a Secret.
func secretSchema(text *schema) *schema {
	from := func(key, description string) *schema {
		return &schema{
			Type: "object", Required: []string{key}, AdditionalProperties: false,
			Properties: map[string]*schema{key: {Type: "string", Description: description}},
		}
	}
	return &schema{AnyOf: []*schema{text, from("file", "The file that holds the value."), from("env", "The environment variable that holds the value.")}}
}
