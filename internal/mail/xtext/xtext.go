// Package xtext reads the encoding of SMTP's parameters, in which "+2B" stands
// for a plus sign (RFC 3461 4).
package xtext

import (
	"encoding/hex"
	"regexp"
)

var escape = regexp.MustCompile(`\+[0-9A-F]{2}`)

// Decode may give any byte. A plus sign that begins no escape stands for itself.
func Decode(text string) string {
	return escape.ReplaceAllStringFunc(text, func(match string) string {
		decoded, _ := hex.DecodeString(match[1:]) // the pattern has checked it
		return string(decoded)
	})
}
