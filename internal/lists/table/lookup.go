package table

import (
	"context"
	"errors"
	"fmt"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
)

// LookUp asks one source, of any kind, for one key. A list has no second column,
// so it is asked whether an entry matches, and gives the key back.
func LookUp(ctx context.Context, o Options, name, key string) (value string, found bool, err error) {
	var asTable, asList tomlfile.Problems
	item := tomlfile.Entry{Text: name}
	l := NewLibrary(o, &asTable)
	defer l.CloseBut(nil)
	t, _, isSource := l.typeOf(item)
	if !isSource {
		return "", false, fmt.Errorf("%s is not a kind of table that Postern reads; write one such as file:PATH or pgsql:FILE.cf", quote(name))
	}
	values := l.Values(tomlfile.List{item})
	switch {
	case l.loadError() == nil:
		row, err := values.ForKey(ctx, key)
		return row.Value, row.Found, err
	case t.Access != source.Whole:
		return "", false, l.loadError()
	}
	other := NewLibrary(o, &asList)
	list := other.Mixed(tomlfile.List{item})
	if err := other.loadError(); err != nil {
		return "", false, err
	}
	found, err = list.Has(ctx, key)
	return key, found, err
}

// loadError says why the library's one source is not loaded.
func (l *Library) loadError() error {
	var errs []error
	for _, problem := range l.problems.List() {
		if problem.Pos.File != "" {
			problem.Text = problem.Pos.String() + ": " + problem.Text
		}
		errs = append(errs, errors.New(problem.Text))
	}
	for _, fault := range l.Faults() {
		errs = append(errs, fmt.Errorf("%s: %w", fault.Source, fault.Err))
	}
	return errors.Join(errs...)
}
