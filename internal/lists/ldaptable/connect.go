package ldaptable

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/go-ldap/ldap/v3"

	"github.com/postern/postern/internal/lists/remote"
	"github.com/postern/postern/internal/lists/tablefile"
	"github.com/postern/postern/internal/task"
)

// usualSocket is what ldapi:/// means to Debian's OpenLDAP.
const usualSocket = "/run/slapd/ldapi"

// server is all that it takes to connect to one host.
type server struct {
	network, address, host string
	tlsAtOnce, startTLS    bool
	tls                    tablefile.TLS
	bind                   func(*ldap.Conn) error
}

func serversOf(f *tablefile.File) []remote.Server[*conn] {
	// Version 3 is always spoken, and the time limits are Postern's own.
	f.Ignore("version", "timeout", "debuglevel", "cache", "cache_expiry", "cache_size", "tls_random_file", "tls_cipher_suite")
	common := server{bind: bindOf(f), startTLS: f.IsOn("start_tls"), tls: tablefile.TLS{
		CAFile: f.Path("tls_ca_cert_file"), CADir: f.Path("tls_ca_cert_dir"),
		CertFile: f.Path("tls_cert"), KeyFile: f.Path("tls_key"), VerifyName: f.IsOn("tls_require_cert"),
	}}
	port := strconv.Itoa(f.Number("server_port", 389))
	var servers []remote.Server[*conn]
	for _, text := range f.List("server_host", "localhost") {
		s := common
		s.locate(f, text, port)
		if s.tlsAtOnce || s.startTLS {
			_, err := s.tls.Config(s.host)
			if err != nil {
				f.Failf("TLS", "%v", err)
			}
		}
		servers = append(servers, remote.Server[*conn]{Name: s.address, Dial: s.dial})
	}
	if len(servers) == 0 {
		f.Failf("server_host", "it is empty")
	}
	return servers
}

func (s *server) locate(f *tablefile.File, text, port string) {
	scheme, rest, isURL := strings.Cut(text, "://")
	if !isURL {
		scheme, rest = "", text
	}
	rest, _, _ = strings.Cut(rest, "/")
	if strings.Contains(text, "@") { // what is before it may be a password
		f.Failf("server_host", "a host cannot have @ in it; the account goes in bind_dn and bind_pw")
	}
	switch strings.ToLower(scheme) {
	case "":
	case "ldap":
		port = "389"
	case "ldaps":
		port, s.tlsAtOnce, s.startTLS = "636", true, false
	case "ldapi":
		path, err := url.PathUnescape(rest)
		if err != nil {
			f.Failf("server_host", "%v", err)
		}
		s.network, s.address, s.host = "unix", cmp.Or(path, usualSocket), "localhost"
		return
	default:
		f.Failf("server_host", "a URL must start with ldap://, ldaps:// or ldapi://")
	}
	place := url.URL{Host: rest}
	s.host = cmp.Or(place.Hostname(), "localhost")
	s.network, s.address = "tcp", net.JoinHostPort(s.host, cmp.Or(place.Port(), port))
}

func bindOf(f *tablefile.File) func(*ldap.Conn) error {
	f.Ignore("sasl_mechs", "sasl_realm", "sasl_authz_id", "sasl_minssf") // unless bind is sasl
	request := ldap.SimpleBindRequest{Username: f.Text("bind_dn", ""), Password: f.Text("bind_pw", ""), AllowEmptyPassword: true}
	switch f.Choice("bind", "yes", "simple", "no", "none", "sasl") {
	case "no", "none":
		return func(*ldap.Conn) error { return nil }
	case "sasl":
		switch {
		case !strings.EqualFold(f.Text("sasl_mechs", ""), "EXTERNAL"):
			f.Failf("sasl_mechs", "only EXTERNAL is supported; or else use bind = yes over TLS")
		case f.Text("sasl_authz_id", "") != "":
			f.Failf("sasl_authz_id", "it is not supported")
		case f.Number("sasl_minssf", 0) != 0:
			f.Failf("sasl_minssf", "it is not supported; use start_tls or ldaps://")
		}
		return (*ldap.Conn).ExternalBind
	default:
		return func(c *ldap.Conn) error {
			_, err := c.SimpleBind(&request)
			return err
		}
	}
}

// conn is a connection that a context can end, which the library's own cannot.
type conn struct {
	client *ldap.Conn
	socket net.Conn
}

// within breaks the connection if ctx ends while work runs.
func (c *conn) within(ctx context.Context, work func() error) error {
	stop := context.AfterFunc(ctx, task.Closing(c.socket))
	err := work()
	if !stop() {
		return ctx.Err()
	}
	return err
}

func (c *conn) Close() error {
	_ = c.socket.Close() // first, so that the client waits for no server
	return c.client.Close()
}

func (s *server) dial(ctx context.Context) (*conn, error) {
	var config *tls.Config
	var err error
	if s.tlsAtOnce || s.startTLS {
		config, err = s.tls.Config(s.host)
	}
	if err != nil {
		return nil, err
	}
	socket, err := new(net.Dialer).DialContext(ctx, s.network, s.address)
	if err != nil {
		return nil, err
	}
	stream := socket
	if s.tlsAtOnce {
		secured := tls.Client(socket, config)
		stream, err = secured, secured.HandshakeContext(ctx)
	}
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	c := &conn{ldap.NewConn(stream, s.tlsAtOnce), socket}
	c.client.Start()
	err = c.within(ctx, func() error { return s.greet(c.client, config) })
	if err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (s *server) greet(client *ldap.Conn, config *tls.Config) error {
	if s.startTLS {
		err := client.StartTLS(config)
		if err != nil {
			return err
		}
	}
	return s.bind(client)
}
