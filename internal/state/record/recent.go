package record

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"github.com/postern/postern/internal/state"
)

// Recent is a small set whose members expire, the next to go first. It is stored
// as a line of "EXPIRES TEXT" for each.
type Recent []Member

// Member has no line break in its text.
type Member struct {
	Expires int64
	Text    string
}

// ParseRecent leaves out the members that have expired.
func ParseRecent(key, value string, now int64) (Recent, error) {
	var members Recent
	for line := range strings.Lines(value) {
		field, text, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		expires, err := strconv.ParseInt(field, 10, 64)
		if err != nil {
			return nil, Damaged(key)
		}
		if expires > now {
			members = append(members, Member{expires, text})
		}
	}
	return members, nil
}

// Index returns the place of a member, or -1.
func (r Recent) Index(text string) int {
	return slices.IndexFunc(r, func(m Member) bool { return m.Text == text })
}

// expiryOf rounds up to a sixtieth of the period, so that a member that is seen
// all the time is seldom written.
func expiryOf(now, per int64) int64 {
	width := (per + slotsPerWindow - 1) / slotsPerWindow
	return (now/width+1)*width + per
}

// Touch adds or renews a member, and drops the oldest beyond most.
func (r Recent) Touch(text string, now, per int64, most int) Recent {
	touched := Member{expiryOf(now, per), text}
	if i := r.Index(text); i < 0 {
		r = append(r, touched)
	} else if r[i].Expires < touched.Expires {
		r = append(slices.Delete(r, i, i+1), touched)
	}
	slices.SortStableFunc(r, func(a, b Member) int { return cmp.Compare(a.Expires, b.Expires) })
	return r[max(0, len(r)-most):]
}

// Expires is when the last member does.
func (r Recent) Expires() int64 {
	if len(r) == 0 {
		return 0
	}
	return r[len(r)-1].Expires
}

func (r Recent) String() string {
	var text []byte
	for _, m := range r {
		text = append(append(append(strconv.AppendInt(text, m.Expires, 10), ' '), m.Text...), '\n')
	}
	return string(text)
}

func parseDistinct(key, value string, now int64) (w window, members Recent, err error) {
	if value == "" {
		return w, nil, nil
	}
	head, lines, _ := strings.Cut(value, "\n")
	numbers, ok := parseNumbers(head)
	if !ok || len(numbers) != 2 {
		return w, nil, Damaged(key)
	}
	members, err = ParseRecent(key, lines, now)
	return window{per: numbers[0], limit: numbers[1]}, members, err
}

// distinctWindow shows a distinct counter as a plain one that took each member once.
func distinctWindow(key string, e Entry, now int64) (window, error) {
	w, members, err := parseDistinct(key, e.At(now), now)
	for _, m := range members {
		w.slots = append(w.slots, slot{first: m.Expires - w.per, last: m.Expires - w.per, amount: 1})
	}
	return w, err
}

// TakeDistinct returns what a distinct counter becomes when it sees a member. It
// keeps only a hash of the member, whose text is a client's.
func TakeDistinct(key, value string, now, most, per int64, member string) (Entry, state.Usage, error) {
	_, members, err := parseDistinct(key, value, now)
	if err != nil {
		return Entry{}, state.Usage{}, err
	}
	members = members[max(0, int64(len(members))-most):] // most may have been lowered
	for i, m := range members {
		if m.Expires > expiryOf(now+MaxSkew, per) { // the clock was set back, or per shortened
			members[i].Expires = expiryOf(now, per)
		}
	}
	sum := sha256.Sum256([]byte(member))
	hash := hex.EncodeToString(sum[:8])
	usage := state.Usage{Known: members.Index(hash) >= 0}
	usage.Allowed = usage.Known || int64(len(members)) < most
	if usage.Allowed {
		members = members.Touch(hash, now, per, len(members)+1)
	}
	usage.Used = int64(len(members))
	if len(members) == 0 {
		return Entry{}, usage, nil
	}
	return Entry{Value: decimal(per) + " " + decimal(most) + "\n" + members.String(), Expires: members.Expires()}, usage, nil
}
