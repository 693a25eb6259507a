package lab

import (
	"crypto/tls"
	"crypto/x509"
	"net/textproto"
	"os"
	"testing"
)

// DialTLS is Dial for a port that speaks TLS before its banner, as 465 does.
func DialTLS(t testing.TB, source, server string) *Client {
	t.Helper()
	certificate, err := os.ReadFile(CertificateFile)
	must(t, err)
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: Hostname}
	config.RootCAs.AppendCertsFromPEM(certificate)
	c := Connect(t, source, server)
	c.conn = tls.Client(c.conn, config)
	c.text = textproto.NewConn(c.conn)
	return c.greet()
}
