package tomlfile

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// Pos is a line of a file. Line is 0 for the file as a whole.
type Pos struct {
	File string
	Line int
	main string // the file that includes File, if one does
}

// Included reports whether p is in a file that the main one includes.
func (p Pos) Included() bool { return p.main != "" }

// String returns "file:line".
func (p Pos) String() string {
	if p.Line == 0 {
		return p.File
	}
	return fmt.Sprintf("%s:%d", p.File, p.Line)
}

// Resolve makes absolute a path that was written at p, starting from the folder
// of the main file.
func (p Pos) Resolve(path string) string {
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(cmp.Or(p.main, p.File)), path)
	}
	if absolute, err := filepath.Abs(path); err == nil {
		return absolute
	}
	return path
}

// Problem is one thing that is wrong with a file.
type Problem struct {
	Pos  Pos
	Text string
}

// String returns "file:line: text".
func (p Problem) String() string {
	if p.Pos == (Pos{}) {
		return p.Text
	}
	return p.Pos.String() + ": " + p.Text
}

// Problems gathers all that is wrong. The zero value is ready for use.
type Problems struct {
	found  []Problem
	unread []unreadSecret
}

type unreadSecret struct {
	key string
	Problem
}

// ExcuseSecretsBut forgets the secrets that could not be read, except those of the
// given keys. It is for a command that uses no others.
func (p *Problems) ExcuseSecretsBut(keys ...string) {
	p.unread = slices.DeleteFunc(p.unread, func(s unreadSecret) bool { return !slices.Contains(keys, s.key) })
}

// Addf records a problem.
func (p *Problems) Addf(pos Pos, format string, args ...any) {
	p.found = append(p.found, Problem{pos, fmt.Sprintf(format, args...)})
}

// List returns the problems by file and line, without repeats.
func (p *Problems) List() []Problem {
	// What else is wrong on the line of an unread secret follows from the empty value.
	all := slices.DeleteFunc(slices.Clone(p.found), func(found Problem) bool {
		return slices.ContainsFunc(p.unread, func(s unreadSecret) bool { return s.Pos == found.Pos })
	})
	for _, secret := range p.unread {
		all = append(all, secret.Problem)
	}
	return slices.Compact(slices.SortedFunc(slices.Values(all), func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.Pos.File, b.Pos.File), cmp.Compare(a.Pos.Line, b.Pos.Line), cmp.Compare(a.Text, b.Text))
	}))
}

// Err returns nil, or an error with one problem on each line.
func (p *Problems) Err() error {
	if len(p.found)+len(p.unread) == 0 {
		return nil
	}
	var lines []string
	for _, problem := range p.List() {
		lines = append(lines, problem.String())
	}
	return errors.New(strings.Join(lines, "\n"))
}
