package history

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// format is the version of what is stored.
const format = 1

// schema is what both databases have. Each adds an index of terms.
var schema = []string{
	`CREATE TABLE postern_marks (name TEXT PRIMARY KEY, value TEXT NOT NULL)`,
	`CREATE TABLE postern_messages (id {key} PRIMARY KEY, record TEXT NOT NULL)`,
	`CREATE TABLE postern_links (link {key} PRIMARY KEY, message BIGINT NOT NULL, expires BIGINT NOT NULL)`,
	`CREATE TABLE postern_counts (hour BIGINT, domain TEXT, kind TEXT, name TEXT, total BIGINT NOT NULL,
		PRIMARY KEY (hour, domain, kind, name)) {clustered}`,
}

// dialect is what differs between SQLite and PostgreSQL.
type dialect interface {
	// exists reports whether the tables have been made.
	exists(c conn) (bool, error)
	// prepare comes before each transaction that writes, and lock is its first step.
	prepare(c conn) error
	lock(c conn) error
	create(c conn) error
	// placeholders spells each ? of a statement as the driver wants it.
	placeholders(statement string) string

	index(c conn, records []*record) error
	unindex(c conn, ids []ID) error
	// candidates gives the newest messages within a span that have these terms.
	candidates(c conn, wanted []clause, within span, limit int) ([]ID, error)

	size(c conn) (int64, error)
}

type database struct {
	dialect
	pool *sql.DB
	name string // for errors
	file string
}

// conn runs statements, in a transaction or not.
type conn struct {
	ctx     context.Context
	dialect dialect
	sql     interface {
		ExecContext(context.Context, string, ...any) (sql.Result, error)
		QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	}
}

// read does not call work while nothing has been stored.
func (d *database) read(ctx context.Context, work func(conn) error) error {
	c := conn{ctx, d.dialect, d.pool}
	exists, err := d.exists(c)
	if err == nil && exists {
		err = c.checkFormat()
	}
	if err == nil && exists {
		err = work(c)
	}
	return d.named(err)
}

// write runs work in a transaction. Of all hosts, one writes at a time.
func (d *database) write(ctx context.Context, work func(conn) error) error {
	err := d.prepare(conn{ctx, d.dialect, d.pool})
	if err != nil {
		return d.named(err)
	}
	tx, err := d.pool.BeginTx(ctx, nil)
	if err != nil {
		return d.named(err)
	}
	defer func() { _ = tx.Rollback() }()
	for _, step := range []func(conn) error{d.lock, d.createIfNew, conn.checkFormat, work} {
		err = step(conn{ctx, d.dialect, tx})
		if err != nil {
			return d.named(err)
		}
	}
	return d.named(tx.Commit())
}

func (d *database) createIfNew(c conn) error {
	exists, err := d.exists(c)
	if err != nil || exists {
		return err
	}
	err = d.create(c)
	if err != nil {
		return err
	}
	return c.setMark("format", strconv.Itoa(format))
}

func (c conn) createTables(words *strings.Replacer, more ...string) error {
	for _, statement := range slices.Concat(schema, more) {
		err := c.exec(words.Replace(statement))
		if err != nil {
			return err
		}
	}
	return nil
}

func (c conn) checkFormat() error {
	stored, err := c.mark("format")
	if err == nil && stored != strconv.Itoa(format) {
		return fmt.Errorf("it has format %q, and this release knows only format %d; it is left as it is", stored, format)
	}
	return err
}

// mark is "" if it was never set.
func (c conn) mark(name string) (value string, err error) {
	err = c.scan(&value, "SELECT value FROM postern_marks WHERE name = ?", name)
	return value, err
}

func (c conn) setMark(name, value string) error {
	return c.exec("INSERT INTO postern_marks VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value", name, value)
}

func (c conn) exec(statement string, args ...any) error {
	_, err := c.sql.ExecContext(c.ctx, c.dialect.placeholders(statement), args...)
	return err
}

func (c conn) each(visit func(*sql.Rows) error, query string, args ...any) error {
	rows, err := c.sql.QueryContext(c.ctx, c.dialect.placeholders(query), args...)
	if err != nil {
		return err
	}
	for err == nil && rows.Next() {
		err = visit(rows)
	}
	return errors.Join(err, rows.Err(), rows.Close())
}

// scan reads one value, and leaves it as it is if there is no row.
func (c conn) scan(value any, query string, args ...any) error {
	return c.each(func(row *sql.Rows) error { return row.Scan(value) }, query, args...)
}

func (c conn) ids(query string, args ...any) (ids []ID, err error) {
	err = c.each(func(row *sql.Rows) error {
		ids = append(ids, 0)
		return row.Scan(&ids[len(ids)-1])
	}, query, args...)
	return ids, err
}

// rowsAtOnce keeps a statement well within both databases' limits on values.
const rowsAtOnce = 500

// insert runs a statement whose %s stands for rows of so many values each.
func (c conn) insert(statement string, width int, values []any) error {
	row := ",(?" + strings.Repeat(",?", width-1) + ")"
	for some := range slices.Chunk(values, width*rowsAtOnce) {
		err := c.exec(fmt.Sprintf(statement, strings.Repeat(row, len(some)/width)[1:]), some...)
		if err != nil {
			return err
		}
	}
	return nil
}

// oneOf is an SQL list of numbers, which is never empty.
func oneOf[N ~int64](numbers []N) string {
	list := []byte("(NULL")
	for _, n := range numbers {
		list = strconv.AppendInt(append(list, ','), int64(n), 10)
	}
	return string(append(list, ')'))
}
