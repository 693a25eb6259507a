package message

import (
	"encoding/base64"
	"io"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ToUTF8 reads text in the charset of that name. What it cannot read so, it guesses at.
func ToUTF8(charset string, data []byte) string {
	if strings.EqualFold(charset, "utf-7") {
		return fromUTF7(string(data))
	}
	if decoder := decoderOf(charset); decoder != nil {
		text, _, err := transform.Bytes(unicode.BOMOverride(decoder), data)
		if err == nil {
			data = text
		}
	}
	return guessText(string(data))
}

// DecodeText converts a body to UTF-8. One in an unknown charset passes as it is.
func DecodeText(r io.Reader, charset string) io.Reader {
	decoder := decoderOf(charset)
	if decoder == nil || strings.EqualFold(charset, "us-ascii") { // any other bytes are most often UTF-8
		decoder = transform.Nop
	}
	return transform.NewReader(r, unicode.BOMOverride(decoder))
}

// decoderOf is nil for UTF-8, and for a charset that browsers do not know.
func decoderOf(charset string) transform.Transformer {
	enc, err := htmlindex.Get(charset)
	if err != nil || enc == encoding.Replacement || enc == unicode.UTF8 {
		return nil
	}
	return enc.NewDecoder()
}

// fromUTF7 follows RFC 2152. It can spell even a dot in base64.
func fromUTF7(text string) string {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
	var out strings.Builder
	for {
		plain, shifted, found := strings.Cut(text, "+")
		out.WriteString(guessText(plain))
		if !found {
			return out.String()
		}
		rest := strings.TrimLeft(shifted, alphabet)
		if len(rest) == len(shifted) {
			out.WriteByte('+')
		}
		units, _ := base64.RawStdEncoding.DecodeString(shifted[:len(shifted)-len(rest)]) // what it could read will do
		out.WriteString(ToUTF8("utf-16be", units[:len(units)&^1]))
		text = strings.TrimPrefix(rest, "-")
	}
}
