package sqltable

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"

	"github.com/go-sql-driver/mysql"

	"github.com/postern/postern/internal/lists/remote"
	"github.com/postern/postern/internal/lists/source"
	"github.com/postern/postern/internal/lists/tablefile"
)

// MySQL is the type mysql:FILE. Relative paths start at dir.
func MySQL(dir string) source.Type { return newType("mysql:", dir, mysqlDialect, mysqlServers) }

var mysqlDialect = dialect{
	token: regexp.MustCompile(`(?s)^((--\s|#)[^\n]*|/\*.*?\*/|(_\w+\s*|[nNxXbB])?('(\\.|''|[^'\\])*'|"(\\.|""|[^"\\])*")|` + "`[^`]*`)"),
	unquote: func(token string) (string, bool, error) {
		switch start := strings.IndexAny(token, `'"`); {
		case token[0] == '`' || token[0] == '$':
			return "", false, nil
		case start > 0:
			return "", true, fmt.Errorf("a value cannot stand in %s'...'; use CONVERT('...' USING ...)", token[:start])
		}
		text, err := unescape(token, mysqlEscapes)
		return text, true, err
	},
	parameter: func(before string, _ int) string { return before + " ?" },
}

var (
	// \% and \_ keep their backslash, for LIKE.
	mysqlEscapes = map[byte]string{'0': "", 'b': "\b", 'n': "\n", 'r': "\r", 't': "\t", 'Z': "\x1a", '%': `\%`, '_': `\_`}
	charsetName  = regexp.MustCompile(`^\w+$`)
)

// mysqlServer is all that it takes to connect to one host.
type mysqlServer struct {
	network, address, host string
	user, password, dbname string
	charset                string
	tls                    tablefile.TLS
	requireTLS             bool
	requireResultSet       bool
}

func mysqlServers(f *tablefile.File) []server {
	options := readOptions(f)
	common := mysqlServer{
		user:             cmp.Or(f.Text("user", ""), options["user"]),
		password:         cmp.Or(f.Text("password", ""), options["password"]),
		dbname:           cmp.Or(f.Text("dbname", ""), options["database"]),
		charset:          cmp.Or(f.Text("charset", ""), "utf8mb4"),
		requireResultSet: f.Choice("require_result_set", "yes", "no") == "yes",
	}
	if common.dbname == "" {
		f.Required("dbname")
	}
	if !charsetName.MatchString(common.charset) {
		f.Failf("charset", "write the name of a character set, such as utf8mb4")
	}
	common.readTLS(f, options)
	var sockets, others []server
	for _, text := range hostsOf(f) {
		s := common
		s.locate(f, text, options)
		if s.network == "unix" {
			sockets = append(sockets, server{Name: s.address, Dial: s.dial})
		} else {
			others = append(others, server{Name: s.address, Dial: s.dial})
		}
	}
	return append(sockets, others...)
}

func (s *mysqlServer) readTLS(f *tablefile.File, options options) {
	f.Ignore("tls_ciphers")
	mode := strings.ToLower(options["ssl-mode"])
	s.tls = tablefile.TLS{
		CAFile: cmp.Or(f.Path("tls_CAfile"), options["ssl-ca"]), CADir: cmp.Or(f.Path("tls_CApath"), options["ssl-capath"]),
		CertFile: cmp.Or(f.Path("tls_cert_file"), options["ssl-cert"]), KeyFile: cmp.Or(f.Path("tls_key_file"), options["ssl-key"]),
		VerifyName: f.IsOn("tls_verify_cert") || options.isOn("ssl-verify-server-cert") || mode == "verify_identity",
	}
	s.tls.VerifyChain = s.tls.CAFile != "" || s.tls.CADir != "" || mode == "verify_ca"
	s.requireTLS = s.tls != tablefile.TLS{} || f.Text("tls_ciphers", "") != "" || options.isOn("ssl") || mode == "required"
	_, err := s.tls.Config("")
	if err != nil {
		f.Failf("TLS", "%v", err)
	}
}

// locate follows MySQL's clients, to which "localhost" means the unix socket.
func (s *mysqlServer) locate(f *tablefile.File, text string, options options) {
	host, port := splitHost(f, text)
	if strings.EqualFold(host, "localhost") {
		host = cmp.Or(options["host"], "localhost")
	}
	switch {
	case strings.HasPrefix(text, "unix:"):
		s.network, s.address = "unix", host
	case host == "localhost" && !strings.EqualFold(options["protocol"], "tcp"):
		s.network, s.address = "unix", cmp.Or(options["socket"], usualSocket())
	default:
		s.network, s.address, s.host = "tcp", net.JoinHostPort(host, cmp.Or(port, options["port"], "3306")), host
	}
}

// usualSocket is where the server listens on Red Hat's systems, or else on Debian's.
func usualSocket() string {
	const redHat, debian = "/var/lib/mysql/mysql.sock", "/run/mysqld/mysqld.sock"
	if _, err := os.Stat("/etc/my.cnf.d"); err == nil {
		return redHat
	}
	return debian
}

func (s *mysqlServer) dial(ctx context.Context) (conn, error) {
	config := mysql.NewConfig()
	config.Net, config.Addr, config.User, config.Passwd, config.DBName = s.network, s.address, s.user, s.password, s.dbname
	config.Logger, config.AllowFallbackToPlaintext = &mysql.NopLogger{}, !s.requireTLS
	err := config.Apply(mysql.Charset(s.charset, ""))
	if err == nil && s.network == "tcp" {
		config.TLS, err = s.tls.Config(s.host)
	}
	if err != nil {
		return nil, err
	}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, err
	}
	c, err := connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return &mysqlConn{driverConn{c, map[string]driver.Stmt{}}, s.requireResultSet}, nil
}

type mysqlConn struct {
	driverConn
	requireResultSet bool
}

func (c *mysqlConn) query(ctx context.Context, sql string, arguments []string) ([]string, error) {
	rows, err := c.rows(ctx, sql, arguments)
	if err != nil {
		return nil, err
	}
	results, err := c.read(rows.(driver.RowsNextResultSet))
	return results, cmp.Or(err, rows.Close())
}

// read allows for a stored procedure, which may give any number of result sets.
func (c *mysqlConn) read(rows driver.RowsNextResultSet) ([]string, error) {
	columns := len(rows.Columns())
	switch {
	case columns == 0 && c.requireResultSet:
		return nil, remote.KeyError{Err: errors.New("the query gave no result set; if that means not found, set require_result_set = no")}
	case columns == 0:
		return nil, nil
	}
	results, err := readColumns(rows, columns, mysqlText)
	if err != nil || !rows.HasNextResultSet() {
		return results, err
	}
	err = rows.NextResultSet()
	if errors.Is(err, io.EOF) {
		return results, nil
	}
	return nil, cmp.Or(err, errors.New("the query gave more than one result set"))
}

func mysqlText(value driver.Value) string {
	switch value := value.(type) {
	case float32:
		return strconv.FormatFloat(float64(value), 'f', -1, 32)
	case float64:
		return strconv.FormatFloat(value, 'f', -1, 64)
	default:
		return plainText(value)
	}
}

func (c *mysqlConn) Close() error { return c.conn.Close() }
