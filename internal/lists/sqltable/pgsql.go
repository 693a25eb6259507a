package sqltable

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/postern/postern/internal/lists/remote"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/tablefile"
)

// Postgres is the type pgsql:FILE. Relative paths start at dir.
func Postgres(dir string) source.Type { return newType("pgsql:", dir, postgres, postgresServers) }

var postgres = dialect{
	token: regexp.MustCompile(`(?s)^(--[^\n]*|/\*.*?\*/|[eE]'(\\.|''|[^'\\])*'|\w?'(''|[^'])*'|"(""|[^"])*")`),
	unquote: func(token string) (text string, isLiteral bool, err error) {
		switch token[0] {
		case '"':
			return "", false, nil
		case '$':
			tag := dollarTag.FindString(token)
			text = token[len(tag) : len(token)-len(tag)]
		case '\'':
			text, err = unescape(token, nil)
		case 'e', 'E':
			text, err = unescape(token[1:], postgresEscapes)
		default:
			err = fmt.Errorf("a value cannot stand in %c'...'", token[0])
		}
		return text, true, err
	},
	parameter: func(before string, n int) string {
		// The grammar takes only a literal after the name of a type, as in inet '%s'.
		if typed := typeName.FindStringSubmatch(before); typed != nil {
			return fmt.Sprintf("%s $%d::%s", strings.TrimSuffix(before, typed[0]), n, typed[1])
		}
		return fmt.Sprintf("%s $%d", before, n)
	},
	queryAll: func(ctx context.Context, c conn, sql string, arguments [][]string) ([][]string, error) {
		return c.(*postgresConn).queryAll(ctx, sql, arguments)
	},
}

var (
	// Those that give a character by its number have no meaning here, and are refused.
	postgresEscapes = map[byte]string{
		'b': "\b", 'f': "\f", 'n': "\n", 'r': "\r", 't': "\t",
		'x': "", 'u': "", 'U': "", '0': "", '1': "", '2': "", '3': "", '4': "", '5': "", '6': "", '7': "",
	}
	typeName = regexp.MustCompile(`(?i)\b(inet|cidr|text|citext|varchar)\s*$`)
)

func postgresServers(f *tablefile.File) []server {
	f.Ignore("user", "password", "dbname") // a URI has its own
	encoding := f.Text("encoding", "UTF8")
	var servers []server
	for _, host := range hostsOf(f) {
		uri := postgresURI(f, host)
		config, err := postgresConfig(uri, encoding)
		if err != nil {
			f.Failf("hosts", "%v", err)
			continue
		}
		_, name := pgconn.NetworkAddress(config.Host, config.Port)
		servers = append(servers, server{Name: name, Dial: func(ctx context.Context) (conn, error) { return dialPostgres(ctx, uri, encoding) }})
	}
	return servers
}

func postgresURI(f *tablefile.File, host string) string {
	if strings.HasPrefix(host, "postgresql://") || strings.HasPrefix(host, "postgres://") {
		return host
	}
	host, port := splitHost(f, host)
	settings := url.Values{}
	for name, value := range map[string]string{
		"host": host, "port": cmp.Or(port, "5432"), "dbname": f.Required("dbname"), "user": f.Text("user", ""), "password": f.Text("password", ""),
	} {
		if value != "" {
			settings.Set(name, value)
		}
	}
	return "postgresql:///?" + strings.ReplaceAll(settings.Encode(), "+", "%20")
}

// postgresConfig reads the certificates that uri names. No error of it shows uri.
func postgresConfig(uri, encoding string) (*pgconn.Config, error) {
	parsed, err := url.Parse(uri)
	if err != nil || strings.Contains(parsed.Path+parsed.Fragment, "@") {
		return nil, errors.New("a URI is malformed; in a password, write signs such as / # ? , and % as %2F %23 %3F %2C and %25")
	}
	config, err := pgconn.ParseConfig(uri)
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), errors.New("a URI has a setting that cannot be used"))
	}
	// These tune libpq, and pgconn would hand them to the server.
	for _, name := range []string{"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout", "fallback_application_name", "sslcompression"} {
		delete(config.RuntimeParams, name)
	}
	if config.RuntimeParams["gssencmode"] != "require" {
		delete(config.RuntimeParams, "gssencmode")
	}
	config.RuntimeParams["client_encoding"] = encoding
	config.RuntimeParams["application_name"] = cmp.Or(config.RuntimeParams["application_name"], "postern")
	return config, nil
}

func dialPostgres(ctx context.Context, uri, encoding string) (conn, error) {
	config, err := postgresConfig(uri, encoding)
	if err != nil {
		return nil, err
	}
	c, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return nil, connectCause(err)
	}
	return &postgresConn{conn: c, statements: map[string]*prepared{}}, nil
}

// connectCause picks one cause from an error that has a line for each way tried.
func connectCause(err error) error {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		return failure
	}
	return errors.New(strings.Join(strings.Fields(cmp.Or(errors.Unwrap(err), err).Error()), " "))
}

type postgresConn struct {
	conn       *pgconn.PgConn
	statements map[string]*prepared // by their SQL
	// pooled is set behind a PgBouncer that does not carry prepared statements
	// from one transaction to the next.
	pooled bool
}

type prepared struct {
	known *pgconn.StatementDescription // nil until the server has it
	types []uint32                     // zero where the server infers it, as it does for a literal
}

// SQLSTATE codes, and the type text.
const (
	dataException      = "22"
	unknownStatement   = "26000"
	duplicateStatement = "42P05"
	indeterminateType  = "42P18"
	textOID            = 25
)

var parameterNumber = regexp.MustCompile(`\$(\d+)`)

func (c *postgresConn) query(ctx context.Context, sql string, arguments []string) ([]string, error) {
	results, err := c.queryAll(ctx, sql, [][]string{arguments})
	if err != nil {
		return nil, err
	}
	return results[0], nil
}

// queryAll runs sql once for each list of arguments, in one round trip.
func (c *postgresConn) queryAll(ctx context.Context, sql string, arguments [][]string) ([][]string, error) {
	p := c.statements[sql]
	if p == nil {
		p = &prepared{types: make([]uint32, len(arguments[0]))}
		c.statements[sql] = p
	}
	for {
		results, err := c.execute(ctx, sql, p, arguments)
		refusal, refused := errors.AsType[*pgconn.PgError](err)
		switch {
		case !refused:
			return results, err
		case !c.pooled && (refusal.Code == unknownStatement || refusal.Code == duplicateStatement):
			c.pooled = true
		case refusal.Code == indeterminateType && p.takeAsText(refusal.Message):
		case strings.HasPrefix(refusal.Code, dataException):
			return nil, remote.KeyError{Err: err}
		default:
			return nil, err
		}
	}
}

// takeAsText gives a type to the parameter that message names. A function such as
// concat takes a literal of no type, but no such parameter.
func (p *prepared) takeAsText(message string) bool {
	n, _ := strconv.Atoi(strings.TrimPrefix(parameterNumber.FindString(message), "$"))
	if n < 1 || n > len(p.types) || p.types[n-1] != 0 {
		return false
	}
	p.types[n-1] = textOID
	return true
}

func (c *postgresConn) execute(ctx context.Context, sql string, p *prepared, arguments [][]string) ([][]string, error) {
	if !c.pooled && p.known == nil {
		// Named after its text, so that behind a pooler no other query can be meant.
		name := fmt.Sprintf("postern_%.16x", sha256.Sum256([]byte(sql)))
		known, err := c.conn.Prepare(ctx, name, sql, p.types)
		if err != nil {
			return nil, err
		}
		p.known = known
	}
	var batch pgconn.Batch
	values := make([][]byte, len(p.types))
	for _, list := range arguments {
		for i, argument := range list {
			values[i] = []byte(argument)
		}
		if c.pooled {
			batch.ExecParams(sql, values, p.types, nil, nil)
		} else {
			batch.ExecStatement(p.known, values, nil, nil)
		}
	}
	return readResults(c.conn.ExecBatch(ctx, &batch), len(arguments))
}

func readResults(reader *pgconn.MultiResultReader, count int) ([][]string, error) {
	results := make([][]string, 0, count)
	var err error
	for err == nil && reader.NextResult() {
		var rows []string
		rows, err = readRows(reader.ResultReader())
		results = append(results, rows)
	}
	err = cmp.Or(reader.Close(), err)
	if err == nil && len(results) != count {
		err = fmt.Errorf("%d queries got %d answers", count, len(results))
	}
	return results, err
}

func readRows(rows *pgconn.ResultReader) ([]string, error) {
	var results []string
	for len(results) <= remote.MaxResults && rows.NextRow() {
		for _, value := range rows.Values() {
			results = append(results, string(value))
		}
	}
	_, err := rows.Close()
	if err == nil && len(results) > remote.MaxResults {
		err = remote.ErrTooManyResults
	}
	return results, err
}

func (c *postgresConn) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	defer cancel()
	return c.conn.Close(ctx)
}
