// Package sqltable reads Postfix's pgsql:, mysql: and sqlite: tables. Each has one
// file here, which says how to connect and how its SQL quotes text.
package sqltable

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/lists/remote"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/tablefile"
)

// conn is a connection to any of the three.
type conn interface {
	// query returns the columns that count, row after row. NULL is "".
	query(ctx context.Context, sql string, arguments []string) ([]string, error)
	Close() error
}

type server = remote.Server[conn]

// table is a source.Database.
type table struct {
	*remote.Table[conn]
	dialect dialect
}

func newType(prefix, dir string, d dialect, servers func(*tablefile.File) []server) source.Type {
	return source.TableFile(prefix, source.ByKey, dir, func(path string, text []byte) (source.Table, error) {
		f, err := tablefile.Parse(path, text)
		if err != nil {
			return nil, err
		}
		hosts := servers(f)
		template := f.Template("query", queryOf(f))
		s, err := d.compile(template.Pieces)
		if err != nil {
			f.Failf("query", "%v", err)
		}
		format := f.Format(template)
		if err := f.Err(); err != nil {
			return nil, err
		}
		t := remote.NewTable(hosts, format, func(key string) remote.Search[conn] {
			values, _ := template.Values(key)
			return s.search(values)
		})
		if d.queryAll != nil {
			t.Batch(func(ctx context.Context, c conn, keys []string) ([][]string, error) {
				arguments := make([][]string, len(keys))
				for i, key := range keys {
					values, _ := template.Values(key)
					arguments[i] = s.arguments(values)
				}
				return d.queryAll(ctx, c, s.sql, arguments)
			})
		}
		return &table{t, d}, nil
	})
}

// queryOf also reads the settings that Postfix had before "query".
func queryOf(f *tablefile.File) string {
	f.Ignore("select_function", "select_field", "table", "where_field", "additional_conditions")
	switch {
	case f.Has("query"), !f.Has("select_function") && !f.Has("table"):
		return f.Required("query")
	case f.Has("select_function"):
		return "SELECT " + f.Required("select_function") + "('%s')"
	default:
		return fmt.Sprintf("SELECT %s FROM %s WHERE %s='%%s' %s",
			f.Required("select_field"), f.Required("table"), f.Required("where_field"), f.Text("additional_conditions", ""))
	}
}

func (s *statement) search(values []string) remote.Search[conn] {
	return func(ctx context.Context, c conn) ([]string, error) { return c.query(ctx, s.sql, s.arguments(values)) }
}

// Query implements source.Database.
func (t *table) Query(pieces []string) (source.Query, error) {
	s, err := t.dialect.compile(pieces)
	if err != nil {
		return nil, err
	}
	// The leading gap keeps any text from being the name of one of the table's own queries.
	q := &query{t, s, gap + strings.Join(pieces, gap), len(pieces) - 1}
	t.AlsoCheck(q.text, s.search(slices.Repeat([]string{"postern-check"}, q.values)))
	return q, nil
}

type query struct {
	table     *table
	statement *statement
	text      string
	values    int
}

func (q *query) Lookup(ctx context.Context, values []string) (string, bool, error) {
	if len(values) != q.values {
		return "", false, fmt.Errorf("the query takes %d values, and was given %d", q.values, len(values))
	}
	// The search may outlast this call, and the caller may then use values again.
	return q.table.Ask(ctx, q.text, values, q.statement.search(slices.Clone(values)))
}

// hostsOf reads "hosts", and accepts the settings that only tune Postfix's own pool.
func hostsOf(f *tablefile.File) []string {
	f.Ignore("idle_interval", "retry_interval")
	hosts := f.List("hosts", "")
	if len(hosts) == 0 {
		return []string{"localhost"}
	}
	return hosts
}

// splitHost reads unix:PATH or [inet:]HOST[:PORT]. Without a port, it returns "".
func splitHost(f *tablefile.File, text string) (host, port string) {
	if path, ok := strings.CutPrefix(text, "unix:"); ok {
		return path, ""
	}
	if strings.Contains(text, "@") { // what is before it may be a password
		f.Failf("hosts", "a host cannot have @ in it; in a URI, write a comma as %%2C and a space as %%20")
		return "", ""
	}
	text = strings.TrimPrefix(text, "inet:")
	host, service, err := net.SplitHostPort(text)
	if err != nil {
		return strings.Trim(text, "[]"), ""
	}
	number, err := net.DefaultResolver.LookupPort(context.Background(), "tcp", service)
	if err != nil || number == 0 {
		f.Failf("hosts", "what follows %q is not a port", host+":")
	}
	return host, strconv.Itoa(number)
}
