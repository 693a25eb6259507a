package history

import (
	"database/sql"
	"errors"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	_ "modernc.org/sqlite" // registers the driver
)

// sqlite keeps the terms in an FTS5 table. That gathers new terms in small segments and
// merges them later, so a write costs the same however large the history has grown.
type sqlite struct{ path string }

func openSQLite(path string) (*database, error) {
	// secure_delete, so that what was forgotten does not stay in free pages.
	pool, err := sql.Open("sqlite", "file:"+url.PathEscape(path)+"?mode=rw&_txlock=immediate&_pragma=busy_timeout(10000)"+
		"&_pragma=synchronous(NORMAL)&_pragma=secure_delete(ON)&_pragma=temp_store(MEMORY)&_pragma=cache_size(-8192)"+
		"&_pragma=wal_autocheckpoint(4000)&_pragma=journal_size_limit(20000000)")
	return &database{dialect: sqlite{path}, pool: pool, name: path, file: path}, err
}

func (s sqlite) exists(c conn) (bool, error) {
	info, err := os.Stat(s.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		_, err = os.Stat(filepath.Dir(s.path))
		return false, err
	case err == nil && info.Size() == 0:
		return false, nil
	case err != nil:
		return false, err
	}
	var ours, all int
	err = c.each(func(row *sql.Rows) error { return row.Scan(&ours, &all) },
		"SELECT count(*) FILTER (WHERE name = 'postern_marks'), count(*) FROM sqlite_schema")
	if err == nil && ours == 0 && all > 0 {
		err = errors.New("the file is another database, and is left as it is")
	}
	return ours > 0, err
}

// prepare makes the file, which SQLite would make readable to all.
func (s sqlite) prepare(c conn) error {
	exists, err := s.exists(c)
	if err != nil || exists {
		return err
	}
	// Closing a file that SQLite has open would drop its locks, so only a new one is opened.
	file, err := os.OpenFile(s.path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o640)
	if err == nil {
		err = file.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return c.exec("PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL")
}

// lock has nothing to do, since each transaction begins with the file's lock.
func (sqlite) lock(conn) error { return nil }

func (sqlite) create(c conn) error {
	return c.createTables(strings.NewReplacer("{key}", "INTEGER", "{clustered}", "WITHOUT ROWID"),
		`CREATE VIRTUAL TABLE postern_terms USING fts5 (terms, content = '', contentless_delete = 1, detail = none, tokenize = ascii)`)
}

func (sqlite) placeholders(statement string) string { return statement }

func (sqlite) index(c conn, records []*record) error {
	var values []any
	for _, r := range records {
		values = append(values, int64(r.id), tokens(r.terms))
	}
	return c.insert("INSERT INTO postern_terms (rowid, terms) VALUES %s", 2, values)
}

func tokens(terms []term) string {
	var text []byte
	for _, t := range terms {
		text = append(strconv.AppendInt(text, int64(t), 32), ' ')
	}
	return string(text)
}

func (sqlite) unindex(c conn, ids []ID) error {
	return c.exec("DELETE FROM postern_terms WHERE rowid IN " + oneOf(ids))
}

func (sqlite) candidates(c conn, wanted []clause, within span, limit int) ([]ID, error) {
	var all []string
	for _, choices := range wanted {
		var either []string
		for _, terms := range choices {
			either = append(either, "("+tokens(terms)+")")
		}
		all = append(all, "("+strings.Join(either, " OR ")+")")
	}
	return c.ids("SELECT rowid FROM postern_terms WHERE postern_terms MATCH ? AND rowid >= ? AND rowid < ? ORDER BY rowid DESC LIMIT ?",
		strings.Join(all, " AND "), int64(within.from), int64(within.before), limit)
}

// size leaves out the free pages, which are used again before the file grows.
func (sqlite) size(c conn) (bytes int64, err error) {
	err = c.scan(&bytes, "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size")
	return bytes, err
}
