package table

import (
	"context"
	"fmt"
	"slices"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/task"
)

// remote returns the version's table if a server holds it, or else nil.
func (v *version) remote() source.Remote {
	r, _ := v.table().(source.Remote)
	return r
}

func (v *version) table() source.Table {
	for _, e := range v {
		if e != nil && e.table != nil {
			return e.table
		}
	}
	return nil
}

// asLocalDomains returns what local_domains is to ask in the place of e.
func (e *entries) asLocalDomains() *entries {
	if r, ok := e.table.(source.Remote); ok {
		return &entries{table: r.LocalDomains()}
	}
	return e
}

// tryMadeUpDomains fails if the version is a table that cannot be local_domains.
// A server that is down passes, since each domain that it finds later is checked too.
func (v *version) tryMadeUpDomains() error {
	t := v.table()
	if t == nil {
		return nil
	}
	ctx := source.WithPatience(context.Background())
	for _, top := range []string{"com", "net", "org"} {
		domain := source.MadeUpDomain(top)
		_, found, _ := t.Lookup(ctx, domain)
		if found {
			return source.MatchesAnyDomain{Domain: domain}
		}
	}
	return nil
}

// ForRecipient returns the context for the lookups of one recipient, who then
// waits for servers less than two seconds in all.
func (l *Library) ForRecipient(ctx context.Context) context.Context {
	if !l.asksServers.Load() {
		return ctx
	}
	return source.WithPatience(ctx)
}

type namedRemote struct {
	source.Remote
	name string
}

func (l *Library) remotes() []namedRemote {
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	var all []namedRemote
	for _, f := range l.feeds {
		if r := f.good.remote(); r != nil {
			all = append(all, namedRemote{r, f.name})
		}
	}
	return all
}

// TryServers asks each server of each table. Its errors name both, and the cause.
func (l *Library) TryServers(ctx context.Context) []error {
	tables := l.remotes()
	failures := make([][]error, len(tables))
	task.Each("trying a table", tables, 0, func(i int, t namedRemote) {
		if slices.ContainsFunc(tables[:i], func(other namedRemote) bool { return other.name == t.name }) {
			return // it is named both as a list and as a table
		}
		for _, err := range t.Check(ctx) {
			failures[i] = append(failures[i], fmt.Errorf("%s: %w", t.name, err))
		}
	})
	return slices.Concat(failures...)
}

// CloseBut ends the connections of the tables that l does not share with other,
// which may be nil.
func (l *Library) CloseBut(other *Library) {
	kept := other.remotes()
	for _, t := range l.remotes() {
		if !slices.Contains(kept, t) {
			t.Close()
		}
	}
}

func (v *version) close() {
	if r := v.remote(); r != nil {
		r.Close()
	}
}
