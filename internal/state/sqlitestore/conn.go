package sqlitestore

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"io/fs"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/postern/postern/internal/state/record"
)

// conn is one connection and its prepared statements. It implements record.Tx.
// It speaks to the driver directly: with one goroutine to a connection, the
// pool and the locks of database/sql would only slow it.
type conn struct {
	info       fs.FileInfo
	access     access
	db         database
	statements map[string]statement

	// The writer's alone:
	cache           cache
	writes, newKeys int // since the logKeeper and the sweeper last saw to them
	// committed is the file's data version after our last commit. SQLite changes
	// it when it finds that another connection has written. Zero is unknown.
	committed uint32
}

type database interface {
	driver.Conn
	sqlite.FileControl
}

type statement interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

func connect(uri string, a access, info fs.FileInfo) (*conn, error) {
	db, err := new(sqlite.Driver).Open(uri)
	if err != nil {
		return nil, err
	}
	c := &conn{info: info, access: a, db: db.(database), statements: map[string]statement{}}
	if err := c.setUp(); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *conn) close() {
	for _, s := range c.statements {
		_ = s.Close()
	}
	_ = c.db.Close()
}

func (c *conn) prepared(query string) (statement, error) {
	if s := c.statements[query]; s != nil {
		return s, nil
	}
	s, err := c.db.Prepare(query)
	if err != nil {
		return nil, err
	}
	c.statements[query] = s.(statement)
	return c.statements[query], nil
}

// bind takes strings and int64s.
func bind(args []driver.Value) []driver.NamedValue {
	bound := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		bound[i] = driver.NamedValue{Ordinal: i + 1, Value: arg}
	}
	return bound
}

func (c *conn) exec(query string, args ...driver.Value) error {
	s, err := c.prepared(query)
	if err == nil {
		_, err = s.ExecContext(context.Background(), bind(args))
	}
	return err
}

// query calls visit with the columns of each row.
func (c *conn) query(visit func(columns), query string, args ...driver.Value) error {
	s, err := c.prepared(query)
	if err != nil {
		return err
	}
	rows, err := s.QueryContext(context.Background(), bind(args))
	if err != nil {
		return err
	}
	defer func() { _ = rows.Close() }()
	for values := make(columns, len(rows.Columns())); ; visit(values) {
		if err := rows.Next(values); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// columns gives the zero value for a column of another type.
type columns []driver.Value

func (c columns) text(i int) string {
	s, _ := c[i].(string)
	return s
}

func (c columns) number(i int) int64 {
	n, _ := c[i].(int64)
	return n
}

func (c columns) entry() record.Entry { return record.Entry{Expires: c.number(0), Value: c.text(1)} }

// begin checks the format whenever another daemon may have upgraded it.
func (c *conn) begin() error {
	query := "BEGIN"
	if c.access == writing {
		query = "BEGIN IMMEDIATE"
	}
	if err := c.exec(query); err != nil {
		return err
	}
	if c.committed != 0 && c.committed == c.dataVersion() {
		return nil
	}
	c.cache.empty()
	if err := c.checkVersion(); err != nil {
		return c.end(err)
	}
	return nil
}

func (c *conn) dataVersion() uint32 {
	version, err := c.db.FileControlDataVersion("main")
	if err != nil {
		return 0
	}
	return version
}

// end commits, or rolls back if err is set or the commit fails.
func (c *conn) end(err error) error {
	c.committed = 0
	if err == nil {
		err = c.exec("COMMIT")
	}
	if err != nil {
		_ = c.exec("ROLLBACK") // after some faults SQLite has done so already
	} else if c.access == writing {
		c.committed = c.dataVersion()
	}
	return err
}

func (c *conn) Get(key string) (e record.Entry, err error) {
	if e, found := c.cache.get(key); found {
		return e, nil
	}
	err = c.query(func(r columns) { e = r.entry() }, "SELECT expires, value FROM entries WHERE key = ?", key)
	if err == nil && c.access == writing {
		c.cache.put(key, e)
	}
	return e, err
}

func (c *conn) Put(key string, e record.Entry) error {
	if old, _ := c.cache.get(key); old == (record.Entry{}) {
		c.newKeys++ // as far as we know
	}
	c.writes++
	c.cache.put(key, e) // if the write fails, so does the transaction
	if e == (record.Entry{}) {
		return c.exec("DELETE FROM entries WHERE key = ?", key)
	}
	// Unlike REPLACE, this overwrites a value of the same length in place.
	return c.exec("INSERT INTO entries (key, expires, value) VALUES (?, ?, ?) "+
		"ON CONFLICT DO UPDATE SET expires = excluded.expires, value = excluded.value", key, e.Expires, e.Value)
}

// removeWhere removes the entries for which an SQL condition holds.
func (c *conn) removeWhere(condition string, args ...driver.Value) error {
	forget := func(r columns) { c.cache.forget(r.text(0)) }
	return c.query(forget, "DELETE FROM entries WHERE "+condition+" RETURNING key", args...)
}

type row struct {
	key   string
	entry record.Entry
}

func (c *conn) page(from, before string) (page []row, err error) {
	err = c.query(func(r columns) { page = append(page, row{r.text(2), r.entry()}) },
		"SELECT expires, value, key FROM entries WHERE key >= ? AND key < ? ORDER BY key LIMIT ?", from, before, int64(pageSize))
	return page, err
}

// primaryCode returns SQLite's result code without its extension, or 0.
func primaryCode(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xff
	}
	return 0
}

func isBusy(err error) bool { return primaryCode(err) == sqlite3.SQLITE_BUSY }

func isCorrupt(err error) bool {
	code := primaryCode(err)
	return code == sqlite3.SQLITE_CORRUPT || code == sqlite3.SQLITE_NOTADB
}
