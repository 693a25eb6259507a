package message

import (
	"encoding/base64"
	"encoding/hex"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

// encodedWord matches RFC 2047 section 2, with the language tag of RFC 2231
// section 5. The groups are the charset, the encoding and the payload.
var encodedWord = regexp.MustCompile(`=\?([\w.:+-]+)(?:\*[\w-]*)?\?([bBqQ])\?([^?]*)\?=`)

// decodeWords decodes as leniently as mail programs do, or a sender could show
// the reader a subject that no rule sees. That is why mime.WordDecoder is not
// used: it gives up on missing padding and on a character that spans two words.
func decodeWords(s string) string {
	if !strings.Contains(s, "=?") {
		return guessText(s)
	}
	var (
		out     strings.Builder
		run     []byte // the payloads of adjacent words in one charset
		charset string
		done    int
	)
	for _, m := range encodedWord.FindAllStringSubmatchIndex(s, -1) {
		payload, ok := decodePayload(s[m[4]], s[m[6]:m[7]])
		if !ok {
			continue
		}
		gap, next := s[done:m[0]], s[m[2]:m[3]]
		if done > 0 && strings.Trim(gap, blanks) == "" {
			gap = "" // RFC 2047 section 6.2
		}
		if gap != "" || !strings.EqualFold(next, charset) {
			out.WriteString(ToUTF8(charset, run))
			out.WriteString(guessText(gap))
			run = run[:0]
		}
		run, charset, done = append(run, payload...), next, m[1]
	}
	return out.String() + ToUTF8(charset, run) + guessText(s[done:])
}

func decodePayload(kind byte, payload string) ([]byte, bool) {
	if kind == 'q' || kind == 'Q' {
		return decodeQ(payload), true
	}
	payload = strings.TrimRight(strings.Join(strings.Fields(payload), ""), "=")
	data, err := base64.RawStdEncoding.DecodeString(payload)
	return data, err == nil
}

// decodeQ follows RFC 2047 section 4.2. A stray "=" stands for itself.
func decodeQ(payload string) []byte {
	data := make([]byte, 0, len(payload))
	for i := 0; i < len(payload); i++ {
		c := payload[i]
		if c == '_' {
			c = ' '
		} else if c == '=' && i+2 < len(payload) {
			if b, err := hex.DecodeString(payload[i+1 : i+3]); err == nil {
				c = b[0]
				i += 2
			}
		}
		data = append(data, c)
	}
	return data
}

// guessText reads bytes of no known charset: as UTF-8 where they are that
// (RFC 6532), and otherwise as Windows-1252, the usual source of raw 8-bit.
func guessText(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	var b strings.Builder
	for s != "" {
		r, size := utf8.DecodeRuneInString(s)
		if size == 1 {
			r = charmap.Windows1252.DecodeByte(s[0])
		}
		b.WriteRune(r)
		s = s[size:]
	}
	return b.String()
}

// encodeWords turns valid UTF-8 into encoded words of whole characters (RFC
// 2047 section 5). Unlike mime.WordEncoder it encodes plain ASCII too.
func encodeWords(text string) []string {
	const bytesPerWord = 36 // 60 once encoded, which fits beside most names
	var words []string
	for text != "" {
		n := min(len(text), bytesPerWord)
		for n < len(text) && !utf8.RuneStart(text[n]) {
			n--
		}
		words = append(words, "=?utf-8?b?"+base64.StdEncoding.EncodeToString([]byte(text[:n]))+"?=")
		text = text[n:]
	}
	return words
}
