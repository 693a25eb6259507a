// Package staple judges and fetches OCSP answers (RFC 6960).
//
// A staple is a CA's signed word, carried in the TLS handshake, that a
// certificate has not been revoked. It counts only if it is about that very
// certificate, is current, and was signed by the issuer or by a delegate that
// the issuer named for the job. Check asks all of that of a remote's staple, and
// Fetch of one that it gets for the operator's own certificate.
package staple

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"golang.org/x/crypto/ocsp"
)

const (
	clockSkew = 5 * time.Minute
	// An answer need not say when it ends (RFC 6960 §4.2.2.1), and must not be good for ever.
	undatedLife = 24 * time.Hour
)

// Check returns the time until which der proves that leaf is not revoked, or the
// reason why it does not prove that now.
func Check(now time.Time, der []byte, leaf, issuer *x509.Certificate) (time.Time, error) {
	if len(der) == 0 {
		return time.Time{}, errors.New("no OCSP answer was stapled")
	}
	// The library is given no issuer: it would take any certificate of the
	// issuer's for a delegate, and refuse an intermediate that encloses its own.
	answer, err := ocsp.ParseResponseForCert(der, leaf, nil)
	if err != nil {
		return time.Time{}, fmt.Errorf("the OCSP answer is unusable: %w", err)
	}
	if err := checkSigner(now, answer, issuer); err != nil {
		return time.Time{}, err
	}
	if err := checkSubject(answer, leaf, issuer); err != nil {
		return time.Time{}, err
	}
	until := answer.NextUpdate
	if until.IsZero() {
		until = answer.ThisUpdate.Add(undatedLife)
	}
	switch {
	case answer.Status == ocsp.Revoked:
		return time.Time{}, fmt.Errorf("the certificate was revoked on %s", stamp(answer.RevokedAt))
	case answer.Status != ocsp.Good:
		return time.Time{}, errors.New("the OCSP responder does not know the certificate")
	case answer.ThisUpdate.After(now.Add(clockSkew)):
		return time.Time{}, fmt.Errorf("the OCSP answer is not valid before %s", stamp(answer.ThisUpdate))
	case now.After(until):
		return time.Time{}, fmt.Errorf("the OCSP answer expired on %s", stamp(until))
	}
	if signer := answer.Certificate; signer != nil && signer.NotAfter.Before(until) {
		until = signer.NotAfter
	}
	return until, nil
}

// checkSigner follows RFC 6960 §4.2.2.2.
func checkSigner(now time.Time, answer *ocsp.Response, issuer *x509.Certificate) error {
	signer := issuer
	if answer.CheckSignatureFrom(issuer) != nil {
		// The parser has already checked the signature against an enclosed certificate.
		signer = answer.Certificate
		if signer == nil || signer.CheckSignatureFrom(issuer) != nil {
			return errors.New("the OCSP answer is signed by neither the issuer nor its delegate")
		}
		if !slices.Contains(signer.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning) {
			return errors.New("the OCSP answer's signer is not entitled to sign OCSP answers")
		}
	}
	if now.Before(signer.NotBefore) || now.After(signer.NotAfter) {
		return fmt.Errorf("the OCSP answer's signer is valid only from %s to %s", stamp(signer.NotBefore), stamp(signer.NotAfter))
	}
	return nil
}

// responseData is as much of RFC 6960 §4.2.1 as says whom an answer is about.
type responseData struct {
	Version     int `asn1:"optional,default:0,explicit,tag:0"`
	ResponderID asn1.RawValue
	ProducedAt  asn1.RawValue
	Responses   []struct {
		CertID struct {
			Hash              pkix.AlgorithmIdentifier
			NameHash, KeyHash []byte
			Serial            *big.Int
		}
	}
}

// checkSubject compares the issuer's name and key (RFC 6960 §3.2); the library
// compares only the serial number.
func checkSubject(answer *ocsp.Response, leaf, issuer *x509.Certificate) error {
	request, err := ocsp.CreateRequest(leaf, issuer, &ocsp.RequestOptions{Hash: answer.IssuerHash})
	if err != nil {
		return fmt.Errorf("the OCSP answer is unusable: %w", err)
	}
	want, err := ocsp.ParseRequest(request)
	if err != nil {
		return fmt.Errorf("the OCSP answer is unusable: %w", err)
	}
	var data responseData
	if _, err := asn1.Unmarshal(answer.TBSResponseData, &data); err != nil {
		return fmt.Errorf("the OCSP answer is unusable: %w", err)
	}
	for _, single := range data.Responses {
		id := single.CertID
		if id.Serial.Cmp(leaf.SerialNumber) != 0 {
			continue
		}
		if bytes.Equal(id.NameHash, want.IssuerNameHash) && bytes.Equal(id.KeyHash, want.IssuerKeyHash) {
			return nil
		}
		break // the library read the status from the first with this serial number
	}
	return errors.New("the OCSP answer is about another issuer's certificate")
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
