package resolver

import (
	"fmt"
	"strconv"
	"strings"
)

// Limits of RFC 1035 §2.3.4, for a name written without its final dot.
const (
	maxName  = 253
	maxLabel = 63
)

// question is what is asked, in the one spelling that caches are keyed on.
type question struct {
	name  string // as canonical gives it
	qtype uint16
}

// canonical drops the final dot and lowers ASCII letters only (RFC 4343).
func canonical(name string) string {
	name = strings.TrimSuffix(name, ".")
	if !strings.ContainsFunc(name, func(r rune) bool { return 'A' <= r && r <= 'Z' }) {
		return name
	}
	lower := []byte(name)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] = c + 'a' - 'A'
		}
	}
	return string(lower)
}

// fits reports whether the DNS can hold a canonical name.
func fits(name string) bool {
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > maxLabel {
			return false
		}
	}
	return len(name) <= maxName
}

// printable writes a name in zone-file form (RFC 1035 §5.1), which is what the
// dns package takes, and is also safe to show.
func printable(name string) string {
	var b strings.Builder
	for _, c := range []byte(name) {
		if c <= ' ' || c > '~' || strings.IndexByte(`\"();@$`, c) >= 0 {
			fmt.Fprintf(&b, `\%03d`, c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

// plainName turns a name of the dns package into a canonical one.
func plainName(name string) string {
	return canonical(unescape(name))
}

// unescape undoes the \X and \DDD with which the dns package holds text.
func unescape(s string) string {
	if !strings.Contains(s, `\`) {
		return s
	}
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		if s[i] == '\\' && i+1 < len(s) {
			i++
			if n, err := strconv.ParseUint(s[i:min(i+3, len(s))], 10, 8); err == nil && i+3 <= len(s) {
				out = append(out, byte(n))
				i += 2
				continue
			}
		}
		out = append(out, s[i])
	}
	return string(out)
}
