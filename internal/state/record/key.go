package record

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/postern/postern/internal/state"
)

const counterPrefix = "counter:"

// A part of a key never holds the character that ends it.
var (
	escapeColon   = strings.NewReplacer("%", "%25", ":", "%3A")
	unescapeColon = strings.NewReplacer("%25", "%", "%3A", ":")
	escapeSpace   = strings.NewReplacer("%", "%25", " ", "%20")
)

// CounterPrefix begins the keys of a rule's counters, or of all if rule is "".
func CounterPrefix(rule string) string {
	if rule == "" {
		return counterPrefix
	}
	return counterPrefix + escapeColon.Replace(rule) + ":"
}

// CounterKey returns the key of a counter.
func CounterKey(c state.Counter) string {
	return counterPrefix + escapeColon.Replace(c.Rule) + ":" + shorten(c.Value)
}

func counterOf(key string) state.Counter {
	rule, value, _ := strings.Cut(strings.TrimPrefix(key, counterPrefix), ":")
	return state.Counter{Rule: unescapeColon.Replace(rule), Value: value}
}

// TripletKey returns the key of a greylisting triplet.
func TripletKey(t state.Triplet) string {
	return "triplet:" + shorten(escapeSpace.Replace(t.Client)+" "+escapeSpace.Replace(t.Sender)+" "+escapeSpace.Replace(t.Recipient))
}

// RetriesKey returns the key of a client's count of good retries.
func RetriesKey(client string) string { return "retries:" + shorten(client) }

// LeasesKey returns the key of a client's open connections.
func LeasesKey(client string) string { return "open:" + shorten(client) }

// ValueKey returns the key of a value; with key "", the prefix of its space.
func ValueKey(space, key string) string { return "value:" + escapeColon.Replace(space) + ":" + key }

// shorten bounds the room that a client's text can take. Its result is short
// enough to be left as it is, so a value that Top shows can be given to Reset.
func shorten(text string) string {
	const longest, kept = 300, 200
	if len(text) <= longest {
		return text
	}
	sum := sha256.Sum256([]byte(text))
	return strings.ToValidUTF8(text[:kept], "") + "#" + hex.EncodeToString(sum[:])
}
