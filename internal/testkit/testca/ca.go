// Package testca is a certificate authority for tests. It issues certificates,
// signs OCSP answers both sound and faulty, and runs an OCSP responder and an
// MTA-STS policy host on loopback. Its files are PEM, so real MTAs can use them.
package testca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// Cert is a certificate with its key.
type Cert struct {
	X509   *x509.Certificate
	key    *ecdsa.PrivateKey
	issuer *Cert
}

// CA issues certificates until its test ends.
type CA struct {
	*Cert
	t testing.TB

	mu        sync.Mutex
	responder string
	issued    map[string]*Cert // by serial number
	answers   map[string]Answer
}

// New returns a root of its own.
func New(t testing.TB) *CA { return newCA(t, "Test root", nil) }

// Intermediate returns a CA below ca.
func (ca *CA) Intermediate() *CA { return newCA(ca.t, "Test intermediate", ca.Cert) }

func newCA(t testing.TB, name string, parent *Cert) *CA {
	template := current(name)
	template.IsCA, template.KeyUsage = true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign|x509.KeyUsageDigitalSignature
	return &CA{Cert: sign(t, template, parent), t: t, issued: map[string]*Cert{}, answers: map[string]Answer{}}
}

// Issue returns a server's certificate for the names.
func (ca *CA) Issue(names ...string) *Cert { return ca.issue(current(names[0]), names) }

// IssueExpired is like Issue, but the certificate ended an hour ago.
func (ca *CA) IssueExpired(names ...string) *Cert {
	template := current(names[0])
	template.NotAfter = time.Now().Add(-time.Hour)
	return ca.issue(template, names)
}

func (ca *CA) issue(template *x509.Certificate, names []string) *Cert {
	ca.mu.Lock()
	defer ca.mu.Unlock()
	template.DNSNames, template.ExtKeyUsage = names, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	if ca.responder != "" {
		template.OCSPServer = []string{ca.responder}
	}
	cert := sign(ca.t, template, ca.Cert)
	ca.issued[cert.X509.SerialNumber.String()] = cert
	return cert
}

func current(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject:               pkix.Name{CommonName: name},
		NotBefore:             time.Now().Add(-72 * time.Hour),
		NotAfter:              time.Now().Add(30 * 24 * time.Hour),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
	}
}

func sign(t testing.TB, template *x509.Certificate, issuer *Cert) *Cert {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	signer := issuer
	if signer == nil {
		signer = &Cert{X509: template, key: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, signer.X509, &key.PublicKey, signer.key)
	check(t, err)
	parsed, err := x509.ParseCertificate(der)
	check(t, err)
	return &Cert{X509: parsed, key: key, issuer: issuer}
}

// Pool returns a pool that holds ca alone.
func (ca *CA) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(ca.X509)
	return pool
}

// TLS returns the certificate and its chain for a Go server, with a staple or nil.
func (c *Cert) TLS(staple []byte) tls.Certificate {
	cert := tls.Certificate{PrivateKey: c.key, Leaf: c.X509, OCSPStaple: staple}
	for link := c; link != nil; link = link.issuer {
		cert.Certificate = append(cert.Certificate, link.X509.Raw)
	}
	return cert
}

// TLSA returns the data of a TLSA record for c.
func (c *Cert) TLSA(usage, selector, matching uint8) string {
	data, _ := dns.CertificateToDANE(selector, matching, c.X509) // empty for fields that it does not know
	return fmt.Sprint(usage, " ", selector, " ", matching, " ", data)
}

// Write saves the certificate with its chain as dir/name.crt, and its key as
// dir/name.key. Anyone may read both, since MTAs drop their privileges.
func (c *Cert) Write(t testing.TB, dir, name string) (certFile, keyFile string) {
	t.Helper()
	var chain []byte
	for _, der := range c.TLS(nil).Certificate {
		chain = append(chain, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	key, err := x509.MarshalPKCS8PrivateKey(c.key)
	check(t, err)
	certFile, keyFile = filepath.Join(dir, name+".crt"), filepath.Join(dir, name+".key")
	check(t, os.WriteFile(certFile, chain, 0o644))
	check(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o644))
	return certFile, keyFile
}

// File saves ca's certificate in a temporary folder, and returns its path.
func (ca *CA) File() string {
	certFile, _ := ca.Write(ca.t, ca.t.TempDir(), "ca")
	return certFile
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("test CA: %v", err)
	}
}
