// Package signature is the part of DKIM (RFC 6376) that ARC reuses. A signature
// is a header field of tags. It holds a hash of the body and names some other
// fields; those, and the field itself without its b tag, are put in canonical
// form, hashed and signed with a key that the signer publishes in the DNS.
//
// Section numbers are those of RFC 6376.
package signature

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/mail/address"
	"github.com/postern/postern/internal/mail/message"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/net/resolver"
)

// KeyType is a kind of key, spelt as in the k tag of its record.
type KeyType string

const (
	RSA     KeyType = "rsa"
	Ed25519 KeyType = "ed25519" // RFC 8463
)

// Algorithm is the a tag of signatures made with this kind of key.
func (k KeyType) Algorithm() string { return string(k) + "-sha256" }

// Signature is what every signing field has, an ARC-Seal too.
type Signature struct {
	Field    message.Field
	Tags     Tags
	Domain   string // in canonical spelling
	Selector string
	Type     KeyType
	Data     []byte
}

// Parse reads a signing field. With an error it still returns what it could
// read, so that the result can say whose signature was at fault.
func Parse(field message.Field) (Signature, error) {
	tags, err := ParseTags(field.Value)
	s := Signature{Field: field, Tags: tags, Domain: address.Domain(tags["d"]), Selector: tags["s"]}
	if err != nil {
		return s, err
	}
	if err := tags.Require("a", "b", "d", "s"); err != nil {
		return s, err
	}
	if !address.ValidDomain(s.Domain) || strings.ContainsAny(s.Selector, whitespace) {
		return s, errors.New("the d or s tag is not a domain name")
	}
	if _, _, err := tags.Number("t"); err != nil {
		return s, err
	}
	switch algorithm := strings.ToLower(tags["a"]); algorithm {
	case RSA.Algorithm():
		s.Type = RSA
	case Ed25519.Algorithm():
		s.Type = Ed25519
	case "rsa-sha1":
		return s, errors.New("rsa-sha1 is no longer secure") // RFC 8301 §3.1
	default:
		return s, fmt.Errorf("the algorithm %.40q is unknown", algorithm)
	}
	s.Data, err = tags.Base64("b")
	return s, err
}

// Verify fetches the signer's key and checks that it signed digest.
func (s Signature) Verify(ctx context.Context, r resolver.Resolver, digest []byte) mailauth.Outcome {
	name := KeyName(s.Selector, s.Domain)
	records, err := resolver.TXT(ctx, r, name)
	if err != nil {
		return mailauth.Temporary(err)
	}
	if len(records) == 0 {
		return mailauth.PermError.Because("there is no key at %s", name)
	}
	// §6.1.2 allows trying each of several records, which keeps their order from
	// mattering.
	var outcome mailauth.Outcome
	for _, record := range records[:min(len(records), maxKeyRecords)] {
		key, err := parseKey(record, s)
		switch {
		case err == nil && key.verifies(digest, s.Data):
			return mailauth.Pass.Because("verified with the key at %s", name)
		case err == nil:
			outcome = mailauth.Fail.Because("a signed header has changed, or the key at %s is another", name)
		case outcome.Result != mailauth.Fail:
			outcome = mailauth.PermError.Because("the key at %s cannot be used: %v", name, err)
		}
	}
	return outcome
}

// Tags is a tag list (§3.2), with the space around names and values removed.
type Tags map[string]string

const whitespace = " \t\r\n"

// ParseTags reads a tag list. With an error it returns the tags before it.
func ParseTags(text string) (Tags, error) {
	tags := make(Tags, 12)
	for spec := range strings.SplitSeq(strings.TrimSuffix(trim(text), ";"), ";") {
		name, value, ok := strings.Cut(spec, "=")
		if name = trim(name); !ok || !isTagName(name) {
			return tags, fmt.Errorf("%.40q is not a tag", trim(spec))
		}
		if _, repeated := tags[name]; repeated {
			return tags, fmt.Errorf("the %.40s tag is given twice", name)
		}
		tags[name] = trim(value)
	}
	return tags, nil
}

func isTagName(name string) bool {
	for i, c := range []byte(name) {
		letter := 'a' <= c|0x20 && c|0x20 <= 'z'
		if !letter && (i == 0 || c != '_' && (c < '0' || c > '9')) {
			return false
		}
	}
	return name != ""
}

func trim(text string) string { return strings.Trim(text, whitespace) }

// Require checks that each named tag has a value.
func (t Tags) Require(names ...string) error {
	for _, name := range names {
		if t[name] == "" {
			return fmt.Errorf("the %s tag is missing", name)
		}
	}
	return nil
}

// Number reads a tag that, if it is present, must be a whole number.
func (t Tags) Number(name string) (n int64, present bool, err error) {
	text, present := t[name]
	if !present {
		return 0, false, nil
	}
	// One that is too large gives the largest, as good as infinite (§3.5).
	unsigned, err := strconv.ParseUint(text, 10, 63)
	if errors.Is(err, strconv.ErrSyntax) {
		return 0, true, fmt.Errorf("the %s tag is not a number", name)
	}
	return int64(unsigned), true, nil
}

// Base64 decodes a tag, which may be folded anywhere and may lack its padding.
func (t Tags) Base64(name string) ([]byte, error) {
	text := strings.TrimRight(strings.Join(strings.Fields(t[name]), ""), "=")
	data, err := base64.RawStdEncoding.DecodeString(text)
	if err != nil {
		return nil, fmt.Errorf("the %s tag is not base64", name)
	}
	return data, nil
}

// List splits a tag at its colons, in lower case. It is nil for an absent tag.
func (t Tags) List(name string) []string {
	text, present := t[name]
	if !present {
		return nil
	}
	items := strings.Split(strings.ToLower(text), ":")
	for i, item := range items {
		items[i] = trim(item)
	}
	return items
}
