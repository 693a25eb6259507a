package bootstrap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strings"
)

// settings are Postfix parameters by name.
type settings map[string]string

func (s settings) list(name string) []string { return splitList(s[name]) }

func (s settings) isOn(name string) bool { return strings.EqualFold(s[name], "yes") }

// postfix is a Postfix's configuration, as its own tools read it.
type postfix struct {
	main     settings // every parameter, expanded
	written  settings // those in main.cf, as they stand there
	services []service
	// entries and overrides are all of master.cf's, named SERVICE/TYPE and SERVICE/TYPE/NAME.
	entries   []string
	overrides settings
	// keys lists an indexed table, such as hash:/etc/postfix/virtual.
	keys func(table string) ([]string, error)
}

// asWritten keeps the $names in a value, which a service may have its own values for.
func (pf *postfix) asWritten(name string) string {
	if value, isWritten := pf.written[name]; isWritten {
		return value
	}
	return literal(pf.main[name])
}

// service is an smtpd in master.cf.
type service struct {
	name      string // "submission/inet"
	overrides settings
	settings  // main.cf's, with the overrides on top
}

func (s service) sets(name string) bool {
	_, ok := s.overrides[name]
	return ok
}

// askPostfix runs postconf, which knows the defaults of its own version.
func askPostfix(ctx context.Context, dir string) (*postfix, error) {
	var answers []settings
	for _, flags := range []string{"-x", "-n", "-F", "-Px"} {
		text, err := runTool(ctx, "postconf", dir, flags)
		if err != nil {
			return nil, err
		}
		answers = append(answers, parseSettings(text))
	}
	pf := newPostfix(answers[0], answers[1], answers[2], answers[3])
	pf.keys = func(table string) (keys []string, err error) {
		text, err := runTool(ctx, "postmap", dir, "-s", table)
		for line := range strings.Lines(text) {
			key, _, _ := strings.Cut(line, "\t")
			keys = append(keys, strings.TrimSpace(key))
		}
		return keys, err
	}
	return pf, nil
}

// newPostfix takes master.cf as its fields and overrides, each named SERVICE/TYPE/NAME.
func newPostfix(main, written, fields, overrides settings) *postfix {
	pf := &postfix{main: main, written: written, overrides: overrides}
	for _, field := range slices.Sorted(maps.Keys(fields)) {
		name, isCommand := strings.CutSuffix(field, "/command")
		if !isCommand {
			continue
		}
		pf.entries = append(pf.entries, name)
		if program, _, _ := strings.Cut(fields[field], " "); program != "smtpd" {
			continue
		}
		s := service{name: name, overrides: settings{}, settings: maps.Clone(main)}
		for key, value := range overrides {
			if parameter, ok := strings.CutPrefix(key, name+"/"); ok {
				s.overrides[parameter], s.settings[parameter] = value, value
			}
		}
		pf.services = append(pf.services, s)
	}
	return pf
}

func runTool(ctx context.Context, name, dir string, args ...string) (string, error) {
	path, err := findTool(name)
	if err != nil {
		return "", err
	}
	if dir != "" {
		args = append([]string{"-c", dir}, args...)
	}
	out, err := exec.CommandContext(ctx, path, args...).Output()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		complaints := strings.Split(strings.TrimSpace(string(failed.Stderr)), "\n")
		return "", errors.New(cmp.Or(strings.TrimPrefix(complaints[len(complaints)-1], strings.TrimSuffix(path, name)), name+": "+err.Error()))
	}
	return string(out), err
}

// findTool also looks where only root's PATH leads.
func findTool(name string) (string, error) {
	for _, folder := range []string{"", "/usr/sbin/", "/usr/local/sbin/"} {
		if path, err := exec.LookPath(folder + name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("there is no %s on this machine; run this where Postfix is installed, or give --mta exim or --mta sendmail", name)
}

// parseSettings reads "name = value" lines, with main.cf's comments and continuations.
func parseSettings(text string) settings {
	s := settings{}
	for _, parameter := range parseParameters(text) {
		s[parameter.name] = parameter.value
	}
	return s
}

type parameter struct{ name, value string }

func parseParameters(text string) []parameter {
	var all []parameter
	for line := range strings.Lines(text) {
		trimmed := strings.TrimSpace(line)
		switch name, value, assigns := strings.Cut(trimmed, "="); {
		case trimmed == "" || trimmed[0] == '#':
		case (line[0] == ' ' || line[0] == '\t') && len(all) > 0:
			last := &all[len(all)-1]
			last.value = strings.TrimSpace(last.value + " " + trimmed)
		case assigns:
			all = append(all, parameter{strings.TrimSpace(name), strings.TrimSpace(value)})
		}
	}
	return all
}

// splitList cuts at commas and white space, but not inside braces.
func splitList(value string) []string {
	var words []string
	depth, start := 0, 0
	for i, r := range value + " " {
		switch {
		case r == '{':
			depth++
		case r == '}' && depth > 0:
			depth--
		case i == len(value), depth == 0 && strings.ContainsRune(", \t\r\n", r):
			if i > start {
				words = append(words, value[start:i])
			}
			start = i + 1
		}
	}
	return words
}
