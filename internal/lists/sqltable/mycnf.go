package sqltable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/postern/postern/internal/lists/tablefile"
)

const maxIncludes = 10

// options are what MySQL's option files (my.cnf) say to a client. Names are spelt with "-".
type options map[string]string

func (o options) isOn(name string) bool {
	value, set := o[name]
	return set && !slices.Contains([]string{"0", "off", "false"}, strings.ToLower(value))
}

// readOptions reads option_file, or else the machine's own files.
func readOptions(f *tablefile.File) options {
	path, group := f.Path("option_file"), f.Text("option_group", "client")
	r := optionReader{options{}, []string{"client", "client-server", "client-mariadb", strings.ToLower(group)}}
	var err error
	if path != "" {
		err = r.readFile(path, 0)
	} else if group != "" {
		err = r.readAny([]string{"/etc/my.cnf", "/etc/mysql/my.cnf"}, 0)
	}
	if err != nil {
		f.Failf("option_file", "%v", err)
	}
	// Most options are for other programs. These would change an answer, or whom we trust.
	for _, name := range []string{"init-command", "ssl-crl", "ssl-crlpath", "ssl-fp", "ssl-fplist"} {
		if r.options[name] != "" {
			f.Failf("option_file", "the MySQL option %s is not supported", name)
		}
	}
	return r.options
}

type optionReader struct {
	options options
	groups  []string
}

// readAny passes over files that are missing or kept for root, as MySQL's clients do.
func (r optionReader) readAny(paths []string, depth int) error {
	for _, path := range paths {
		err := r.readFile(path, depth)
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	return nil
}

func (r optionReader) readFile(path string, depth int) error {
	if depth > maxIncludes {
		return fmt.Errorf("%s includes itself", path)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	text, err := tablefile.Decode(data)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return r.read(text, depth)
}

func (r optionReader) read(text string, depth int) (err error) {
	wanted := false
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		directive, argument, _ := strings.Cut(strings.Replace(line, "\t", " ", 1), " ")
		switch {
		case line == "" || line[0] == '#' || line[0] == ';':
		case directive == "!include":
			err = r.readAny([]string{strings.TrimSpace(argument)}, depth+1)
		case directive == "!includedir":
			paths, _ := filepath.Glob(filepath.Join(strings.TrimSpace(argument), "*.cnf"))
			err = r.readAny(paths, depth+1)
		case line[0] == '[':
			group, _, _ := strings.Cut(line[1:], "]")
			wanted = slices.Contains(r.groups, strings.ToLower(strings.TrimSpace(group)))
		case wanted:
			name, value, _ := strings.Cut(line, "=")
			name = strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "_", "-")
			r.options[strings.TrimPrefix(name, "loose-")] = optionValue(strings.TrimSpace(value))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

var optionEscapes = strings.NewReplacer(`\b`, "\b", `\t`, "\t", `\n`, "\n", `\r`, "\r", `\s`, " ", `\\`, `\`, `\"`, `"`, `\'`, `'`)

func optionValue(text string) string {
	if text != "" && (text[0] == '"' || text[0] == '\'') {
		if end := strings.LastIndexByte(text, text[0]); end > 0 {
			return optionEscapes.Replace(text[1:end])
		}
	}
	text, _, _ = strings.Cut(strings.ReplaceAll(text, "\t#", " #"), " #")
	return optionEscapes.Replace(strings.TrimSpace(text))
}
