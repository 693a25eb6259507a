package table

import (
	"context"
	"fmt"

	"github.com/postern/postern/internal/conf/tomlfile"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/mail/address"
)

// Answers stand in for the tables that are asked by key, so that a policy's tests
// ask no server. They hold each table's rows by its name. Any other table is empty.
type Answers map[string]answerRows

type answerRows map[string]string

func (r answerRows) Lookup(_ context.Context, key string) (string, bool, error) {
	value, found := r[address.Fold(key)]
	return value, found, nil
}

// Give adds a row to the table that the policy spells as written.
func (l *Library) Give(to Answers, written, key, value string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	t, spec, found := l.typeOf(tomlfile.Entry{Text: written})
	if !found || t.Access != source.ByKey {
		return fmt.Errorf("%s is not a table on a server", quote(written))
	}
	from, err := t.New(spec, false)
	if err != nil {
		return err
	}
	name := from.Name()
	if l.byID[feedID{name, false}] == nil && l.byID[feedID{name, true}] == nil {
		return fmt.Errorf("the policy does not use the table %s", quote(written))
	}
	if to[name] == nil {
		to[name] = answerRows{}
	}
	to[name][address.Fold(key)] = value
	return nil
}

type answersKey struct{}

// Within returns a context under which lookups get these answers. They travel with
// the question because a compiled policy is bound to its lists.
func (a Answers) Within(ctx context.Context) context.Context {
	return context.WithValue(ctx, answersKey{}, a)
}

func answersIn(ctx context.Context) Answers {
	a, _ := ctx.Value(answersKey{}).(Answers)
	return a
}

func (m *member) tableFor(ctx context.Context) source.Table {
	if a := answersIn(ctx); a != nil && m.access == source.ByKey {
		return a[m.name]
	}
	return m.table
}
