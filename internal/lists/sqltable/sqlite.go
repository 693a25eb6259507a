package sqltable

import (
	"context"
	"database/sql/driver"
	"errors"
	"math"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"modernc.org/sqlite"

	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/tablefile"
)

// SQLite is the type sqlite:FILE. Relative paths start at dir.
func SQLite(dir string) source.Type { return newType("sqlite:", dir, sqliteDialect, sqliteServers) }

var sqliteDialect = dialect{
	token: regexp.MustCompile(`(?s)^(--[^\n]*|/\*.*?\*/|'(''|[^'])*'|"(""|[^"])*"|\[[^\]]*\]|` + "`[^`]*`)"),
	// SQLite takes "%s" for a literal too, unless the key is the name of a column.
	unquote: func(token string) (string, bool, error) {
		if token[0] != '\'' && token[0] != '"' {
			return "", false, nil
		}
		text, err := unescape(token, nil)
		return text, true, err
	},
	parameter: func(before string, _ int) string { return before + " ?" },
}

func sqliteServers(f *tablefile.File) []server {
	f.Required("dbpath")
	path := f.Path("dbpath")
	return []server{{Name: path, Dial: func(context.Context) (conn, error) { return openSQLite(path) }}}
}

type sqliteConn struct {
	driverConn
	path string
	file os.FileInfo
}

func openSQLite(path string) (conn, error) {
	// Before the database is opened, so that a new file is never taken for this one.
	file, err := os.Stat(path)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	uri := url.URL{Scheme: "file", Path: path, RawQuery: "mode=ro&_pragma=busy_timeout(1000)"}
	c, err := new(sqlite.Driver).Open(uri.String())
	if err != nil {
		return nil, err
	}
	return &sqliteConn{driverConn{c, map[string]driver.Stmt{}}, path, file}, nil
}

func (c *sqliteConn) query(ctx context.Context, sql string, arguments []string) ([]string, error) {
	now, err := os.Stat(c.path)
	if err != nil || !os.SameFile(now, c.file) {
		return nil, errors.New("the file was replaced") // so the pool opens it again
	}
	rows, err := c.rows(ctx, sql, arguments)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	return readColumns(rows, 1, sqliteText) // Postfix reads only the first column here
}

// sqliteText undoes the driver's conversions, to give what SQLite itself prints.
func sqliteText(value driver.Value) string {
	switch value := value.(type) {
	case time.Time:
		return value.Format(time.DateTime)
	case float64:
		digits, exponent, large := strings.Cut(strconv.FormatFloat(value, 'g', 15, 64), "e")
		if !strings.Contains(digits, ".") && !math.IsInf(value, 0) {
			digits += ".0"
		}
		if large {
			digits += "e" + exponent
		}
		return digits
	default:
		return plainText(value)
	}
}

func (c *sqliteConn) Close() error {
	for _, statement := range c.statements {
		_ = statement.Close() // or the file would stay open
	}
	return c.conn.Close()
}
