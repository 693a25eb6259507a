package users

import (
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"
)

const (
	shortestPassword = 8    // characters
	longestPassword  = 1024 // bytes

	saltBytes, keyBytes = 16, 32

	// A stored hash must not be able to take the daemon's memory.
	mostMemory, mostPasses = 64 << 10, 10

	hashFormat = "$argon2id$v=19$m=%d,t=%d,p=1$%s"
)

// Hash is a password's argon2id hash (RFC 9106) in the PHC string format.
type Hash string

type hashParts struct {
	memory, passes uint32 // memory is in KiB
	salt, key      []byte
}

// newParts has costs that a small mail server can afford.
func newParts() hashParts {
	return hashParts{memory: 19 << 10, passes: 2, salt: make([]byte, saltBytes)}
}

// derive composes accents, which keyboards and terminals spell in different ways.
func (p hashParts) derive(password string) []byte {
	return argon2.IDKey([]byte(norm.NFC.String(password)), p.salt, p.passes, p.memory, 1, keyBytes)
}

func (p hashParts) hash() Hash {
	encode := base64.RawStdEncoding.EncodeToString
	return Hash(fmt.Sprintf(hashFormat, p.memory, p.passes, encode(p.salt)+"$"+encode(p.key)))
}

func (h Hash) parts() (p hashParts, valid bool) {
	var rest string
	_, err := fmt.Sscanf(string(h), hashFormat, &p.memory, &p.passes, &rest)
	salt, key, _ := strings.Cut(rest, "$")
	// What does not decode is caught below, as it does not give h again.
	p.salt, _ = base64.RawStdEncoding.DecodeString(salt)
	p.key, _ = base64.RawStdEncoding.DecodeString(key)
	affordable := p.memory <= mostMemory && p.passes >= 1 && p.passes <= mostPasses
	return p, err == nil && affordable && len(p.key) == keyBytes && p.hash() == h
}

// HashPassword refuses a password that is too short, or that a browser could not send.
func HashPassword(password string) (Hash, error) {
	switch {
	case utf8.RuneCountInString(password) < shortestPassword:
		return "", fmt.Errorf("a password needs at least %d characters", shortestPassword)
	case len(password) > longestPassword:
		return "", fmt.Errorf("a password can have at most %d bytes", longestPassword)
	case !utf8.ValidString(password) || strings.ContainsFunc(password, unicode.IsControl):
		return "", errors.New("a password must be one line of UTF-8 text, without control characters")
	}
	p := newParts()
	_, _ = rand.Read(p.salt) // never fails
	p.key = p.derive(password)
	return p.hash(), nil
}

// Matches reports whether h is the hash of password. It takes as long for the empty
// Hash, so that the time does not tell which users exist.
func (h Hash) Matches(password string) bool {
	p, valid := h.parts()
	if !valid {
		p = newParts()
	}
	return subtle.ConstantTimeCompare(p.derive(password), p.key) == 1
}
