// Package record is the stored format, and the changes that can be made to it.
// A store is one flat map from a text key to a value and the time at which it
// expires. Keys and values are the same in SQLite and in Redis:
//
//	counter:RULE:VALUE               PER MAX, then LAST SPAN AMOUNT for each slot
//	distinct:RULE:VALUE              PER MAX, then a line of EXPIRES HASH for each member
//	triplet:CLIENT SENDER RECIPIENT  the time of the first attempt, or "passed"
//	retries:CLIENT                   how many triplets the client has retried
//	open:CLIENT                      HOLDER COUNT EXPIRES for each daemon
//	value:SPACE:KEY                  any bytes
//
// Numbers are decimal, and times and periods are in milliseconds. Later
// releases must read all of this; the fixtures in package opener hold them to
// it. What an older release could misread needs a new Version.
package record

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// Version is the number of this format.
const Version = 1

// MaxNumber bounds amounts and sums, so that Redis's Lua, which has only
// floating point, adds two of them exactly.
const MaxNumber = 1 << 52

// ErrDamaged is wrapped by the error for a value that breaks the format.
var ErrDamaged = errors.New("damaged entry")

// Entry is what is stored under a key. The zero Entry stands for a missing one.
type Entry struct {
	Value   string
	Expires int64
}

// Live reports whether the entry exists at the time now.
func (e Entry) Live(now int64) bool { return e.Expires > now }

// At returns the value at the time now, which is "" once it has expired.
func (e Entry) At(now int64) string {
	if !e.Live(now) {
		return ""
	}
	return e.Value
}

// Tx is a store in the middle of an atomic step.
type Tx interface {
	// Get may return an entry that has expired.
	Get(key string) (Entry, error)
	// Put removes the key if e is the zero Entry.
	Put(key string, e Entry) error
}

// Change is one atomic step. Apply leaves the answer in the Change's fields,
// and finds any fault in a value before it writes. Package redisstore has a
// twin of each Apply in Lua.
type Change interface {
	Apply(tx Tx, now int64) error
}

// Damaged returns the error for the entry under key.
func Damaged(key string) error { return fmt.Errorf("%w %q", ErrDamaged, key) }

// parseNumbers reads fields that are not negative and that Lua holds exactly.
func parseNumbers(text string) ([]int64, bool) {
	numbers := make([]int64, 0, strings.Count(text, " ")+1)
	for field := range strings.SplitSeq(text, " ") {
		n, err := strconv.ParseUint(field, 10, 53)
		if err != nil {
			return nil, false
		}
		numbers = append(numbers, int64(n))
	}
	return numbers, true
}

func parseNumber(key, text string) (int64, error) {
	numbers, ok := parseNumbers(text)
	if !ok || len(numbers) != 1 {
		return 0, Damaged(key)
	}
	return numbers[0], nil
}

func decimal(n int64) string { return strconv.FormatInt(n, 10) }
