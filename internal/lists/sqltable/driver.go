package sqltable

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"

	"github.com/postern/postern/internal/lists/remote"
)

// driverConn is a connection of a database/sql driver. It is used without that
// package's pool, since package remote has the one that all tables share.
type driverConn struct {
	conn       driver.Conn
	statements map[string]driver.Stmt // by their SQL
}

func (c *driverConn) rows(ctx context.Context, sql string, arguments []string) (driver.Rows, error) {
	if c.statements[sql] == nil {
		statement, err := c.conn.(driver.ConnPrepareContext).PrepareContext(ctx, sql)
		if err != nil {
			return nil, err
		}
		c.statements[sql] = statement
	}
	values := make([]driver.NamedValue, len(arguments))
	for i, argument := range arguments {
		values[i] = driver.NamedValue{Ordinal: i + 1, Value: argument}
	}
	return c.statements[sql].(driver.StmtQueryContext).QueryContext(ctx, values)
}

// readColumns returns the first count columns of each row, as text gives them.
func readColumns(rows driver.Rows, count int, text func(driver.Value) string) ([]string, error) {
	var results []string
	row := make([]driver.Value, len(rows.Columns()))
	for len(results) <= remote.MaxResults {
		err := rows.Next(row)
		if errors.Is(err, io.EOF) {
			return results, nil
		}
		if err != nil {
			return nil, err
		}
		for _, value := range row[:min(count, len(row))] {
			results = append(results, text(value))
		}
	}
	return nil, remote.ErrTooManyResults
}

func plainText(value driver.Value) string {
	switch value := value.(type) {
	case nil:
		return ""
	case []byte:
		return string(value)
	default:
		return fmt.Sprint(value)
	}
}
