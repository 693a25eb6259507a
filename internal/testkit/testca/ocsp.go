package testca

import (
	"crypto/x509"
	"io"
	"math/big"
	"net/http"
	"net/http/httptest"
	"time"

	"golang.org/x/crypto/ocsp"
)

// Answer is a kind of OCSP answer.
type Answer string

// The first four are sound; each of the others has one fault.
const (
	Good           Answer = "good"
	Delegated      Answer = "delegated"       // signed by a valid delegate
	EnclosesIssuer Answer = "encloses issuer" // carries the issuer's own certificate
	Undated        Answer = "undated"         // fresh, with no nextUpdate

	Revoked         Answer = "revoked"
	Unknown         Answer = "unknown"
	Expired         Answer = "expired"
	Future          Answer = "future"
	OldUndated      Answer = "old and undated"
	OtherSerial     Answer = "other serial"
	OtherIssuer     Answer = "other issuer" // our signature, about the same serial number at another CA
	Forged          Answer = "forged"       // signed by another CA
	SelfSigned      Answer = "self-signed"  // signed with the server's own key
	ExpiredDelegate Answer = "expired delegate"
	ForeignDelegate Answer = "foreign delegate" // signed by another CA's delegate
)

// Staple returns an OCSP answer about cert, as DER.
func (ca *CA) Staple(cert *Cert, kind Answer) []byte {
	now := time.Now()
	answer := ocsp.Response{
		Status:       ocsp.Good,
		SerialNumber: cert.X509.SerialNumber,
		ThisUpdate:   now.Add(-time.Hour),
		NextUpdate:   now.Add(24 * time.Hour),
	}
	issuer, signer := ca.Cert, ca.Cert
	switch kind {
	case Delegated:
		signer = ca.delegate(now.Add(48 * time.Hour))
	case Undated:
		answer.NextUpdate = time.Time{}
	case Revoked:
		answer.Status, answer.RevokedAt = ocsp.Revoked, now.Add(-2*time.Hour)
	case Unknown:
		answer.Status = ocsp.Unknown
	case Expired:
		answer.ThisUpdate, answer.NextUpdate = now.Add(-48*time.Hour), now.Add(-24*time.Hour)
	case Future:
		answer.ThisUpdate = now.Add(time.Hour)
	case OldUndated:
		answer.ThisUpdate, answer.NextUpdate = now.Add(-48*time.Hour), time.Time{}
	case OtherSerial:
		answer.SerialNumber = big.NewInt(1)
	case OtherIssuer:
		issuer = New(ca.t).Cert
	case Forged:
		signer = New(ca.t).Cert
	case SelfSigned:
		signer = cert
	case ExpiredDelegate:
		signer = ca.delegate(now.Add(-time.Hour))
	case ForeignDelegate:
		signer = New(ca.t).delegate(now.Add(48 * time.Hour))
	}
	if kind == EnclosesIssuer || !signer.X509.IsCA {
		answer.Certificate = signer.X509
	}
	der, err := ocsp.CreateResponse(issuer.X509, signer.X509, answer, signer.key)
	check(ca.t, err)
	return der
}

func (ca *CA) delegate(until time.Time) *Cert {
	template := current("Test OCSP signer")
	template.NotAfter, template.ExtKeyUsage = until, []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}
	return sign(ca.t, template, ca.Cert)
}

// StartResponder runs an OCSP responder on loopback, which the certificates
// issued from now on will name. It answers Good until SetAnswer says otherwise.
func (ca *CA) StartResponder() *httptest.Server {
	server := httptest.NewServer(http.HandlerFunc(ca.respond))
	ca.t.Cleanup(server.Close)
	ca.mu.Lock()
	defer ca.mu.Unlock()
	ca.responder = server.URL
	return server
}

// SetAnswer sets what the responder says about cert.
func (ca *CA) SetAnswer(cert *Cert, kind Answer) {
	ca.mu.Lock()
	defer ca.mu.Unlock()
	ca.answers[cert.X509.SerialNumber.String()] = kind
}

func (ca *CA) respond(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	request, err := ocsp.ParseRequest(body)
	if err != nil {
		_, _ = w.Write(ocsp.MalformedRequestErrorResponse)
		return
	}
	ca.mu.Lock()
	cert, kind := ca.issued[request.SerialNumber.String()], ca.answers[request.SerialNumber.String()]
	ca.mu.Unlock()
	if cert == nil {
		_, _ = w.Write(ocsp.UnauthorizedErrorResponse)
		return
	}
	w.Header().Set("Content-Type", "application/ocsp-response")
	_, _ = w.Write(ca.Staple(cert, kind))
}
