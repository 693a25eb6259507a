package signature

import (
	"cmp"
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mailauth/internal/memo"
)

const (
	minRSABits    = 1024 // RFC 8301 §3.2
	maxRSABits    = 8192 // a larger key is only a way to burn our time
	maxKeyRecords = 4
)

// KeyName is where a key is published (§3.6.2.1).
func KeyName(selector, domain string) string {
	return address.Domain(selector) + "._domainkey." + domain
}

// CheckRSASize refuses a key that is too weak or too costly.
func CheckRSASize(bits int) error {
	if bits < minRSABits || bits > maxRSABits {
		return fmt.Errorf("an RSA key must have %d to %d bits, not %d", minRSABits, maxRSABits, bits)
	}
	return nil
}

// publicKey has one of its fields set.
type publicKey struct {
	rsa     *rsa.PublicKey
	ed25519 ed25519.PublicKey
}

func (k publicKey) verifies(digest, data []byte) bool {
	if k.rsa != nil {
		return rsa.VerifyPKCS1v15(k.rsa, crypto.SHA256, digest, data) == nil
	}
	return ed25519.Verify(k.ed25519, digest, data) // RFC 8463 §3: it signs the hash
}

// keyRecord is a key record (§3.6.1), as far as it is the same for every signature.
type keyRecord struct {
	tags   Tags
	key    publicKey
	keyErr error
}

var parseKeyRecord = memo.Of(func(text string) (r keyRecord, err error) {
	if r.tags, err = ParseTags(text); err == nil {
		// The quotes between a zone file's strings are often pasted into a DNS form.
		if data, ok := r.tags["p"]; ok {
			r.tags["p"] = strings.NewReplacer(`\"`, "", `"`, "").Replace(data)
		}
		r.key, r.keyErr = decodeKey(r.tags)
	}
	return r, err
})

// parseKey reads a key record that is to verify s.
func parseKey(text string, s Signature) (publicKey, error) {
	record, err := parseKeyRecord(text)
	if err != nil {
		return publicKey{}, err
	}
	return record.key, cmp.Or(permits(record.tags, s), record.keyErr)
}

func decodeKey(tags Tags) (publicKey, error) {
	data, err := tags.Base64("p")
	if err != nil {
		return publicKey{}, err
	}
	if strings.EqualFold(tags["k"], string(Ed25519)) {
		if len(data) != ed25519.PublicKeySize {
			return publicKey{}, errors.New("the p tag is not an Ed25519 key")
		}
		return publicKey{ed25519: data}, nil
	}
	// The RFC's text says PKCS #1, and its example PKIX. Both are published.
	wrapped, _ := x509.ParsePKIXPublicKey(data)
	key, ok := wrapped.(*rsa.PublicKey)
	if !ok {
		if key, err = x509.ParsePKCS1PublicKey(data); err != nil {
			return publicKey{}, errors.New("the p tag is not an RSA key")
		}
	}
	return publicKey{rsa: key}, CheckRSASize(key.N.BitLen())
}

// permits checks the limits that a key's owner has set on its use.
func permits(key Tags, s Signature) error {
	data, hasData := key["p"]
	hashes, services := key.List("h"), key.List("s")
	switch {
	case cmp.Or(key["v"], "DKIM1") != "DKIM1" || !hasData:
		return errors.New("it is not a DKIM key record")
	case data == "":
		return errors.New("it has been revoked")
	case !strings.EqualFold(cmp.Or(key["k"], string(RSA)), string(s.Type)):
		return fmt.Errorf("it is not of type %s", s.Type)
	case hashes != nil && !slices.Contains(hashes, "sha256"):
		return errors.New("it is not for SHA-256")
	case services != nil && !slices.Contains(services, "*") && !slices.Contains(services, "email"):
		return errors.New("it is not for email")
	case slices.Contains(key.List("t"), "s") && s.IdentityDomain() != s.Domain:
		return errors.New("it is not for subdomains")
	}
	return nil
}

// IdentityDomain is the domain of the user or agent that the signer answers for:
// that of the i tag if it is an address, as it never is in ARC.
func (s Signature) IdentityDomain() string {
	identity := s.Tags["i"]
	if at := strings.LastIndexByte(identity, '@'); at >= 0 {
		return address.Domain(identity[at+1:])
	}
	return s.Domain
}
