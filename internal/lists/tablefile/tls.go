package tablefile

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// TLS is how a MySQL or LDAP table secures its connections.
type TLS struct {
	CAFile, CADir     string // without either, the system's authorities count
	CertFile, KeyFile string // the client's own
	VerifyChain       bool
	VerifyName        bool
}

// Config reads the files anew, so that a renewed certificate is used.
func (t TLS) Config(host string) (*tls.Config, error) {
	// Go's own check would refuse a name that is only in the subject, which the
	// libraries behind Postfix accept.
	config := &tls.Config{ServerName: host, InsecureSkipVerify: true}
	if t.CertFile != "" {
		own, err := tls.LoadX509KeyPair(t.CertFile, cmp.Or(t.KeyFile, t.CertFile))
		if err != nil {
			return nil, fmt.Errorf("the client certificate %s: %w", t.CertFile, err)
		}
		config.Certificates = []tls.Certificate{own}
	}
	if !t.VerifyChain && !t.VerifyName {
		return config, nil
	}
	roots, err := t.roots()
	config.VerifyConnection = func(state tls.ConnectionState) error { return t.verify(state.PeerCertificates, roots, host) }
	return config, err
}

func (t TLS) verify(chain []*x509.Certificate, roots *x509.CertPool, host string) error {
	options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
	for _, link := range chain[1:] {
		options.Intermediates.AddCert(link)
	}
	if t.VerifyName && !strings.EqualFold(chain[0].Subject.CommonName, host) {
		options.DNSName = host
	}
	_, err := chain[0].Verify(options)
	return err
}

func (t TLS) roots() (*x509.CertPool, error) {
	place := cmp.Or(t.CAFile, t.CADir)
	if place == "" {
		return x509.SystemCertPool()
	}
	paths := []string{place}
	if t.CAFile == "" {
		paths, _ = filepath.Glob(filepath.Join(place, "*"))
	}
	roots, found := x509.NewCertPool(), false
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil && path == t.CAFile {
			return nil, err
		}
		found = roots.AppendCertsFromPEM(data) || found
	}
	if !found {
		return nil, fmt.Errorf("there is no PEM certificate in %s", place)
	}
	return roots, nil
}
