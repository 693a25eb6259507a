package record

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/postern/postern/internal/state"
)

const (
	counterPrefix  = "counter:"
	distinctPrefix = "distinct:"
)

// A part of a key never holds the character that ends it.
var (
	escapeColon   = strings.NewReplacer("%", "%25", ":", "%3A")
	unescapeColon = strings.NewReplacer("%25", "%", "%3A", ":")
	escapeSpace   = strings.NewReplacer("%", "%25", " ", "%20")
)

// CounterPrefixes begin the keys of a rule's counters, or of all if rule is "".
func CounterPrefixes(rule string) []string {
	if rule != "" {
		rule = escapeColon.Replace(rule) + ":"
	}
	return []string{counterPrefix + rule, distinctPrefix + rule}
}

// CounterKey returns the key of a counter.
func CounterKey(c state.Counter) string {
	return counterPrefix + escapeColon.Replace(c.Rule) + ":" + Shorten(c.Value)
}

// DistinctKey returns the key of a counter of distinct values.
func DistinctKey(c state.Counter) string {
	return distinctPrefix + strings.TrimPrefix(CounterKey(c), counterPrefix)
}

func counterOf(key string) state.Counter {
	_, rest, _ := strings.Cut(key, ":")
	rule, value, _ := strings.Cut(rest, ":")
	return state.Counter{Rule: unescapeColon.Replace(rule), Value: value}
}

// TripletKey returns the key of a greylisting triplet.
func TripletKey(t state.Triplet) string {
	return "triplet:" + Shorten(escapeSpace.Replace(t.Client)+" "+escapeSpace.Replace(t.Sender)+" "+escapeSpace.Replace(t.Recipient))
}

// RetriesKey returns the key of a client's count of good retries.
func RetriesKey(client string) string { return "retries:" + Shorten(client) }

// LeasesKey returns the key of a client's open connections.
func LeasesKey(client string) string { return "open:" + Shorten(client) }

// ValueKey returns the key of a value; with key "", the prefix of its space.
func ValueKey(space, key string) string { return "value:" + escapeColon.Replace(space) + ":" + key }

// Shorten bounds the room that a client's text can take. Its result is short
// enough to be left as it is, so a value that Top shows can be given to Reset.
func Shorten(text string) string {
	const longest, kept = 300, 200
	if len(text) <= longest {
		return text
	}
	sum := sha256.Sum256([]byte(text))
	return strings.ToValidUTF8(text[:kept], "") + "#" + hex.EncodeToString(sum[:])
}
