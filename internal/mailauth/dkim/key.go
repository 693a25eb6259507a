package dkim

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/postern/postern/internal/conf/textfile"
	"github.com/postern/postern/internal/mailauth"
	"github.com/postern/postern/internal/mailauth/internal/signature"
	"github.com/postern/postern/internal/net/resolver"
)

// KeyType is a kind of key: "rsa" or "ed25519".
type KeyType = signature.KeyType

const (
	RSA     = signature.RSA
	Ed25519 = signature.Ed25519
)

// DefaultRSABits is the size that RFC 8301 §3.2 recommends.
const DefaultRSABits = 2048

// Key is a private key for signing.
type Key struct {
	kind    KeyType
	private crypto.Signer
	public  []byte // as its record has it
}

// GenerateKey makes a new key. Only RSA keys have a choice of bits.
func GenerateKey(kind KeyType, bits int) (*Key, error) {
	var private crypto.PrivateKey
	var err error
	switch kind {
	case RSA:
		if err = signature.CheckRSASize(bits); err == nil {
			private, err = rsa.GenerateKey(rand.Reader, bits)
		}
	case Ed25519:
		_, private, err = ed25519.GenerateKey(rand.Reader)
	default:
		err = fmt.Errorf("a key's type is %q or %q, not %q", RSA, Ed25519, kind)
	}
	if err != nil {
		return nil, err
	}
	return newKey(private)
}

// ParseKey reads the first private key in PEM data, in PKCS #1 or PKCS #8 form,
// or else an Ed25519 key in bare base64.
func ParseKey(data []byte) (*Key, error) {
	text, err := textfile.Decode(data)
	if err == nil { // otherwise there may be other bytes around a block, which PEM allows
		data = []byte(text)
	}
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		if !strings.HasSuffix(block.Type, "PRIVATE KEY") {
			continue
		}
		if strings.Contains(block.Type+block.Headers["Proc-Type"], "ENCRYPTED") {
			return nil, errors.New("the key has a passphrase; remove it with openssl pkey")
		}
		if private, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
			return newKey(private)
		}
		private, err := x509.ParsePKCS8PrivateKey(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("the %s is damaged, or is not an RSA or Ed25519 key in PKCS #1 or #8 form", block.Type)
		}
		return newKey(private)
	}
	return parseBareKey(string(data))
}

// parseBareKey reads an Ed25519 key as rspamd writes it: the base64 of the seed,
// which the public key may follow.
func parseBareKey(text string) (*Key, error) {
	raw, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil || len(raw) != ed25519.SeedSize && len(raw) != ed25519.PrivateKeySize {
		return nil, errors.New(`no private key: want a PEM file with "BEGIN PRIVATE KEY" or "BEGIN RSA PRIVATE KEY", or an Ed25519 key in base64`)
	}
	private := ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize])
	if !bytes.HasPrefix(private, raw) {
		return nil, errors.New("the Ed25519 key is damaged: its public half does not match its private half")
	}
	return newKey(private)
}

func newKey(private crypto.PrivateKey) (*Key, error) {
	switch private := private.(type) {
	case *rsa.PrivateKey:
		if err := signature.CheckRSASize(private.N.BitLen()); err != nil {
			return nil, err
		}
		public, err := x509.MarshalPKIXPublicKey(&private.PublicKey)
		return &Key{RSA, private, public}, err
	case ed25519.PrivateKey:
		return &Key{Ed25519, private, private.Public().(ed25519.PublicKey)}, nil
	}
	return nil, errors.New("DKIM takes only RSA and Ed25519 keys")
}

// Type says what kind of key this is.
func (k *Key) Type() KeyType { return k.kind }

// PEM returns the key in PKCS #8 form, which Exim and OpenSSL read too.
func (k *Key) PEM() ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(k.private)
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), nil
}

// Record is the text to publish for the key.
func (k *Key) Record() string {
	return "v=DKIM1; k=" + string(k.kind) + "; p=" + base64.StdEncoding.EncodeToString(k.public)
}

// ZoneLine is the signer's record as a line of a zone file, in strings no longer
// than the DNS allows.
func (s Signer) ZoneLine() string {
	line := signature.KeyName(s.selector, s.domain) + ". IN TXT"
	for text := range slices.Chunk([]byte(s.key.Record()), 255) {
		line += ` "` + string(text) + `"`
	}
	return line
}

// CheckRecord reports whether a receiver could verify the signer's signatures
// with what is now in the DNS. It finds out as a receiver would.
func (s Signer) CheckRecord(ctx context.Context, r resolver.Resolver) error {
	var digest [sha256.Size]byte
	data, err := s.key.sign(digest[:])
	if err != nil {
		return err
	}
	probe := signature.Signature{Domain: s.domain, Selector: s.selector, Type: s.key.kind, Data: data}
	switch outcome := probe.Verify(ctx, r, digest[:]); outcome.Result {
	case mailauth.Pass:
		return nil
	case mailauth.Fail:
		return errors.New("the record has another key")
	default:
		return errors.New(outcome.Reason)
	}
}

func (k *Key) sign(digest []byte) ([]byte, error) {
	if k.kind == RSA {
		return k.private.Sign(rand.Reader, digest, crypto.SHA256)
	}
	return k.private.Sign(rand.Reader, digest, crypto.Hash(0))
}
