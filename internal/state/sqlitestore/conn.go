package sqlitestore

import (
	"context"
	"database/sql"
	"errors"
	"io/fs"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/postern/postern/internal/state/record"
)

// conn is one connection and its prepared statements. It implements record.Tx.
type conn struct {
	info       fs.FileInfo
	access     access
	db         *sql.DB
	statements map[string]*sql.Stmt
	session    *sql.Conn
}

func connect(uri string, a access, info fs.FileInfo) (*conn, error) {
	db, err := sql.Open("sqlite", uri)
	if err != nil {
		return nil, err
	}
	c := &conn{info: info, access: a, db: db, statements: map[string]*sql.Stmt{}}
	if c.session, err = db.Conn(context.Background()); err == nil {
		err = c.setUp()
	}
	if err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *conn) close() {
	for _, s := range c.statements {
		_ = s.Close()
	}
	if c.session != nil {
		_ = c.session.Close()
	}
	_ = c.db.Close()
}

func (c *conn) prepared(query string) (s *sql.Stmt, err error) {
	if s = c.statements[query]; s != nil {
		return s, nil
	}
	if s, err = c.session.PrepareContext(context.Background(), query); err == nil {
		c.statements[query] = s
	}
	return s, err
}

func (c *conn) exec(query string, args ...any) error {
	s, err := c.prepared(query)
	if err == nil {
		_, err = s.Exec(args...)
	}
	return err
}

// scan reads the one row of a query into columns.
func (c *conn) scan(query string, args []any, columns ...any) error {
	s, err := c.prepared(query)
	if err != nil {
		return err
	}
	return s.QueryRow(args...).Scan(columns...)
}

// begin checks the version each time, since another daemon may upgrade it.
func (c *conn) begin() error {
	query := "BEGIN"
	if c.access == writing {
		query = "BEGIN IMMEDIATE"
	}
	if err := c.exec(query); err != nil {
		return err
	}
	if err := c.checkVersion(); err != nil {
		return c.end(err)
	}
	return nil
}

// end commits, or rolls back if err is set or the commit fails.
func (c *conn) end(err error) error {
	if err == nil {
		err = c.exec("COMMIT")
	}
	if err != nil {
		_ = c.exec("ROLLBACK") // after some faults SQLite has done so already
	}
	return err
}

func (c *conn) Get(key string) (record.Entry, error) {
	var e record.Entry
	err := c.scan("SELECT expires, value FROM entries WHERE key = ?", []any{key}, &e.Expires, &e.Value)
	if errors.Is(err, sql.ErrNoRows) {
		return e, nil
	}
	return e, err
}

func (c *conn) Put(key string, e record.Entry) error {
	if e == (record.Entry{}) {
		return c.exec("DELETE FROM entries WHERE key = ?", key)
	}
	return c.exec("REPLACE INTO entries (key, expires, value) VALUES (?, ?, ?)", key, e.Expires, e.Value)
}

type row struct {
	key   string
	entry record.Entry
}

func (c *conn) page(from, before string) ([]row, error) {
	s, err := c.prepared("SELECT key, expires, value FROM entries WHERE key >= ? AND key < ? ORDER BY key LIMIT ?")
	if err != nil {
		return nil, err
	}
	rows, err := s.Query(from, before, pageSize)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	var page []row
	for rows.Next() {
		var r row
		if err := rows.Scan(&r.key, &r.entry.Expires, &r.entry.Value); err != nil {
			return nil, err
		}
		page = append(page, r)
	}
	return page, rows.Err()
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
