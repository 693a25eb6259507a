package dane

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"
)

// The values of a TLSA record's three fields (RFC 7218 §2).
const (
	usageTA, usageEE              = 2, 3
	selectCert, selectKey         = 0, 1
	matchFull, match256, match512 = 0, 1, 2
)

type record struct {
	usage, selector, matching uint8
	data                      []byte
}

// usable leaves out the records that cannot be used for SMTP (§3.1.3), and those
// whose digest is also published in a stronger kind (§5, RFC 7671 §9).
func usable(answer []dns.RR) []record {
	var sound []record
	for _, rr := range answer {
		tlsa, ok := rr.(*dns.TLSA)
		if !ok {
			continue
		}
		data, err := hex.DecodeString(tlsa.Certificate)
		r := record{tlsa.Usage, tlsa.Selector, tlsa.MatchingType, data}
		if err == nil && r.isSound() {
			sound = append(sound, r)
		}
	}
	return slices.DeleteFunc(slices.Clone(sound), func(r record) bool {
		return r.matching == match256 && slices.ContainsFunc(sound, func(other record) bool {
			return other.matching == match512 && other.usage == r.usage && other.selector == r.selector
		})
	})
}

func (r record) isSound() bool {
	var err error
	switch {
	case r.usage != usageTA && r.usage != usageEE, r.selector > selectKey, r.matching > match512:
		return false
	case r.matching == match256:
		return len(r.data) == sha256.Size
	case r.matching == match512:
		return len(r.data) == sha512.Size
	case r.selector == selectCert:
		_, err = x509.ParseCertificate(r.data)
	default:
		_, err = x509.ParsePKIXPublicKey(r.data)
	}
	return err == nil
}

func (r record) matches(cert *x509.Certificate) bool {
	data := cert.Raw
	if r.selector == selectKey {
		data = cert.RawSubjectPublicKeyInfo
	}
	switch r.matching {
	case match256:
		return sha256.Sum256(data) == [sha256.Size]byte(r.data)
	case match512:
		return sha512.Sum512(data) == [sha512.Size]byte(r.data)
	}
	return bytes.Equal(data, r.data)
}

// anchors returns the CAs that a DANE-TA record names. The server must send the
// CA's certificate, unless the record holds all of it (§3.1.2).
func (r record) anchors(sent []*x509.Certificate) []*x509.Certificate {
	if r.selector == selectCert && r.matching == matchFull {
		whole, _ := x509.ParseCertificates(r.data) // isSound has read it
		return whole
	}
	return slices.DeleteFunc(slices.Clone(sent), func(cert *x509.Certificate) bool { return !r.matches(cert) })
}

// Verify checks the chain that a Usable host has sent, its own certificate first.
// Under DANE-TA, that may be for h.Base or for one of the next hop's names (§3.2.2).
func (h Host) Verify(now time.Time, chain []*x509.Certificate, nextHop ...string) error {
	if len(chain) == 0 {
		return errors.New("DANE: it sent no certificate")
	}
	var anchors []*x509.Certificate
	for _, r := range h.records {
		if r.usage == usageTA {
			anchors = append(anchors, r.anchors(chain[1:])...)
		} else if r.matches(chain[0]) {
			return nil // under DANE-EE, neither names nor dates count (§3.1.1)
		}
	}
	if len(anchors) == 0 {
		return fmt.Errorf("DANE: the certificate matches no TLSA record of %s", h.Base)
	}
	_, err := chain[0].Verify(x509.VerifyOptions{Roots: poolOf(anchors), Intermediates: poolOf(chain[1:]), CurrentTime: now})
	if err != nil {
		return fmt.Errorf("DANE: under the CA in the TLSA record of %s: %w", h.Base, err)
	}
	named := *chain[0]
	if len(named.DNSNames) == 0 {
		named.DNSNames = []string{named.Subject.CommonName} // §3.2.3
	}
	isFor := func(name string) bool { return named.VerifyHostname(name) == nil }
	if !isFor(h.Base) && !slices.ContainsFunc(nextHop, isFor) {
		return fmt.Errorf("DANE: the certificate is from the CA in the TLSA record, but not for %s", h.Base)
	}
	return nil
}

func poolOf(certs []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, cert := range certs {
		pool.AddCert(cert)
	}
	return pool
}
