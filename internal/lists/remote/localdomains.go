package remote

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/postern/postern/internal/lists/source"
)

// localQuery keeps the answers that were vouched for apart from those that were not.
const localQuery = "local_domains"

// localDomains guards against a table that finds every domain. A check at the
// start is not enough: the server may be down then, or a view be changed later.
type localDomains[C io.Closer] struct {
	table  *Table[C]
	madeUp string

	turn    chan struct{} // a lock for vouched that can be waited for with a context
	vouched time.Time     // when the last query began that did not find madeUp
}

func (l *localDomains[C]) Lookup(ctx context.Context, key string) (string, bool, error) {
	return l.table.lookup(ctx, localQuery, key)
}

func (l *localDomains[C]) fetch(ctx context.Context, key string) (string, error) {
	value, err := l.table.fetch(ctx, key)
	if value != "" {
		err = l.vouch(ctx)
	}
	if err != nil {
		return "", err
	}
	return value, nil
}

// vouch succeeds if a query that began after the call does not find the made-up
// domain. An earlier one could miss a change. Callers that wait together share one.
func (l *localDomains[C]) vouch(ctx context.Context) error {
	called := time.Now()
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return l.table.cache.silence
	}
	if l.vouched.After(called) {
		return nil
	}
	began := time.Now()
	value, err := l.table.fetch(ctx, l.madeUp)
	switch {
	case err != nil:
		return err
	case value != "":
		return source.MatchesAnyDomain{Domain: l.madeUp}
	}
	l.vouched = began
	return nil
}

func isMatchAll(err error) bool { return errors.As(err, new(source.MatchesAnyDomain)) }
